"""Under the null hypothesis, a test rejects 5% of the time at the 5% level."""

import numpy as np
import pytest
from scipy import stats

from frugal_cli.inference.permutation.neighbours import lattice
from frugal_cli.inference.permutation.tfce import Tfce
from tests.inference.studies import run_test

# A short run, and one after which p = 0.05 can be met exactly, doubled or not.
DRAWS = 79
ELEMENTS = 12
SIZES = {"100 against 100": (100, 100), "12 against 40": (12, 40), "4 against 7": (4, 7), "8 pairs": (8, 8)}


def null_study(name, m, n, kind, random):
    """Skewed values with something shared by all sites, and the options to test them with."""
    trailing = {"correlation": (2,), "wasserstein": (5,)}.get(name, ())
    values = random.gamma(2, size=(m + n, ELEMENTS, *trailing)) + random.normal(
        size=(m + n, 1, *[1] * len(trailing))
    )
    options = {"alternative": "greater" if name == "wasserstein" else "two-sided"}
    if name == "paired":
        values += np.tile(3 * random.normal(size=(m, ELEMENTS)), (2, 1))
    if "covariate" in kind:
        options["covariates"] = age = random.normal(size=(m + n, 1)) + (np.arange(m + n) < m)[:, None]
        values += 2 * age
    if kind == "tfce":
        options["enhancer"] = Tfce(lattice(np.argwhere(np.ones((3, 2, 2)))))
    if "missing" in kind:
        values[random.random(values.shape) < 0.1] = np.nan
    return values - np.nanmean(values, axis=0), options


def rejection_rates(name, size, method, kind, studies):
    """The share of sites with p ≤ 0.05, and of studies with any p_fwe ≤ 0.05."""
    (m, n), rates = SIZES[size], np.zeros(2)
    random = np.random.default_rng(CASES.index((name, size, method, kind)))
    for seed in range(studies):
        values, options = null_study(name, m, n, kind, random)
        result = run_test(name, values, m, method, DRAWS, seed=seed, **options)[1]
        found = result.enhanced or result.elementwise
        rates += np.mean(found.p <= 0.05), np.any(found.fwe <= 0.05)
    return rates / studies


UNPAIRED = ("welch", "student", "correlation", "wasserstein")
SAMPLED = ("permutation", "transposition")
LARGE = ("100 against 100", "12 against 40")
CASES = [
    *((name, size, method, "plain") for name in UNPAIRED for size in LARGE for method in SAMPLED),
    *((name, "4 against 7", "exact", "plain") for name in UNPAIRED),
    *(("paired", LARGE[0], method, kind) for method in SAMPLED for kind in ("plain", "covariate")),
    ("paired", "8 pairs", "exact", "plain"),
    *((name, size, method, "covariate") for name in UNPAIRED[:2] for size in LARGE for method in SAMPLED),
    *(("welch", LARGE[1], method, kind) for method in SAMPLED for kind in ("missing", "tfce")),
    ("student", LARGE[1], "permutation", "missing, covariate"),
]


def check(case, studies):
    # The bounds hold a true 5% in all but one run of 2,000; sites, being many, get narrower ones.
    low, high = stats.binom.interval(0.9995, studies, 0.05)
    elementwise, familywise = rejection_rates(*case, studies)
    print(f"{', '.join(case)}: site-wise {elementwise:.3f}, family-wise {familywise:.3f}")
    assert abs(elementwise - 0.05) < 0.005 + 0.4 / studies**0.5
    assert low <= round(familywise * studies) <= high


@pytest.mark.parametrize("kind", ["plain", "covariate"])
def test_a_short_walk_holds_its_level(kind):
    check(("student", "100 against 100", "transposition", kind), 500)


def test_welch_nearly_holds_its_level_when_the_smaller_group_varies_more():
    values = np.random.default_rng(0).normal(size=(100, 20_000)) * np.repeat([3, 1], [20, 80])[:, None]
    rates = [
        np.mean(run_test(name, values, 20, "permutation", 999, two_sided=how)[1].elementwise.p <= 0.05)
        for name, how in (("welch", "auto"), ("welch", "doubled"), ("student", "auto"))
    ]
    print(f"Welch {rates[0]:.3f}, Welch doubled {rates[1]:.3f}, Student {rates[2]:.3f}")
    assert 0.04 < rates[0] < 0.06 < rates[1] < rates[2]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_every_method_and_statistic_holds_its_level(case):
    check(case, 1000)
