"""The family-wise level of every group test on simulated null studies, and its power beside 0.1.0's.

A study has 200 elements unless its name says otherwise, and each test makes 99 draws. The target is 3 to 7%;
with 1,000 studies, a true 5% has a standard error of 0.7%. Fewer studies widen the targets accordingly.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from harness import accuracy, main, options, parser, size
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from frugal_cli.inference.permutation import exchange, neighbours
from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.clusters import ClusterStatistic
from frugal_cli.inference.permutation.procedure import Hypothesis, prepare
from frugal_cli.inference.permutation.resampling import plan_relabellings
from frugal_cli.inference.permutation.tfce import Tfce
from frugal_cli.inference.statistics import landmark_groups, spd_groups
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.linear_model import LinearModel
from tests.phantoms.groups import smooth_noise

DRAWS, ELEMENTS = 99, 200
# Large stacks take a quicker shuffle, which `as_for_images` tries on small ones.
MANY_ELEMENTS = exchange._MANY_ELEMENTS
VOLUME = neighbours.lattice(np.argwhere(np.ones((6, 6, 6))))
# The designs that docs/group-statistics.md lists as over 7%. They miss; --tiny leaves them out.
LIBERAL = {
    "6 against 24, ratio 2, covariate",
    "landmarks, 15 against 15, ratio 2",
    "landmarks, 30 against 15, ratio 3",
    "15 against 30, skewed, ratio 2",
    "15 against 30, skewed, ratio 2, covariate",
    "one sample, skewed",
}


def noise(random, spreads, skewed=False, shape=(ELEMENTS,)):
    shape_of_all = (len(spreads), *shape)
    errors = random.exponential(size=shape_of_all) - 1 if skewed else random.normal(size=shape_of_all)
    return errors * np.reshape(spreads, (-1, *[1] * len(shape)))


def model(tested, *nuisance, constant=True, **variant):
    tested = np.reshape(tested, (len(tested), -1)).astype(float)
    others = np.column_stack([np.ones((len(tested), int(constant))), *nuisance])
    return LinearModel(tested, others, f_test=tested.shape[1] > 1, **variant)


def lose(random, values, missing, first):
    if missing == "at random":
        values[random.random(values.shape[:2]) < 0.1] = np.nan
    elif missing == "by group":
        values[3:first, : values.shape[1] // 10] = np.nan
    return values


def two_groups(random, m, n, ratio=1, *, covariate=False, skewed=False, missing=None, share=1, **variant):
    """The first group has `ratio` times the SD, at a `share` of the elements."""
    group, values = (
        np.arange(m + n) < m,
        noise(random, np.ones(m + n), skewed, (variant.get("elements", ELEMENTS),)),
    )
    values[:m, : int(share * values.shape[1])] *= ratio
    values[:m, -1] += variant.get("effect", 0)
    age, robust = random.normal(size=m + n) + 0.5 * group, not variant.get("student")
    if covariate:
        return Hypothesis(model(group, age, robust=robust)), lose(random, values + age[:, None], missing, m)
    return Hypothesis(model(group, robust=robust), m), lose(random, values, missing, m)


def slope(random, widening=0.0, skewed=False, missing=None, as_for_images=False):
    age, sex, volume = random.normal(size=40), random.integers(2, size=40), random.normal(size=40)
    volume += 0.5 * age
    values = noise(random, np.exp(widening * age), skewed) + (sex + volume)[:, None]
    return Hypothesis(model(age, sex, volume)), lose(random, values, missing, 0)


def one_sample(random, covariate=False, skewed=False, missing=None):
    age = random.normal(size=(25, int(covariate)))
    values = noise(random, random.uniform(1, 3, 25), skewed) + (age - age.mean(0)).sum(axis=1, keepdims=True)
    return Hypothesis(model(np.ones(25), age - age.mean(0), constant=False)), lose(random, values, missing, 0)


def three_groups(random, spreads=(1, 1, 1), skewed=False, missing=None):
    group = np.repeat([0, 1, 2], [10, 15, 25])
    values = noise(random, np.take(spreads, group), skewed)
    hypothesis = Hypothesis(model(np.eye(3)[group, 1:], random.normal(size=50), robust=True))
    return hypothesis, lose(random, values, missing, 10)


def interaction(random, ratio):
    group, age = np.arange(50) < 20, random.normal(size=50)
    values = noise(random, np.where(group, ratio, 1)) + (age + group)[:, None]
    return Hypothesis(model(group * age, group, age, robust=True)), values


def scanners(random, ratio=1, modelled=False):
    site, group = np.repeat(np.arange(4), 15), np.arange(60) % 15 < np.repeat([3, 4, 6, 9], 15)
    values = noise(random, np.where(group, ratio, 1)) + random.normal(size=(4, ELEMENTS))[site]
    nuisance = np.eye(4)[site, 1:] if modelled else np.zeros((60, 0))
    return Hypothesis(model(group, nuisance, robust=True), blocks=Blocks(site)), values


def visits(random, test, ratio=1, missing=None):
    """Three visits each of 8 patients and 14 controls."""
    person, visit = np.divmod(np.arange(66), 3)
    group, spreads = person < 8, np.where(np.arange(22) < 8, ratio, 1)
    values = lose(random, noise(random, spreads[person]) + 2 * noise(random, spreads)[person], missing, 0)
    if test == "group":
        return Hypothesis(model(group, visit, robust=True), blocks=Blocks(person, whole=True)), values
    if test == "visit":
        return Hypothesis(
            model(np.eye(3)[visit, 1:], np.eye(22)[person, 1:], robust=True), blocks=Blocks(person)
        ), values
    return Hypothesis(model(group * visit, group, visit, robust=True), blocks=Blocks(person)), values + visit[
        :, None
    ]


def families(random):
    family = np.repeat(np.arange(24), np.resize([1, 2, 3], 24))
    values = noise(random, np.ones(48)) + noise(random, np.ones(24))[family]
    return Hypothesis(model(random.normal(size=24)[family]), blocks=Blocks(family, whole=True)), values


def lesions(random, score, volume=True):
    """Balls of unequal sizes in 60 patients, with a score that depends on their volume alone."""
    centres, radii = random.normal([7, 7, 5], [2.5, 2.5, 2], (60, 3)), np.exp(random.normal(0.9, 0.35, 60))
    places = np.argwhere(np.ones((14, 14, 10)))
    maps = 1.0 * (np.linalg.norm(places - centres[:, None], axis=2) < radii[:, None])
    sizes, errors = maps.sum(axis=1), random.normal(size=60)
    severity = (sizes - sizes.mean()) / sizes.std() + errors
    tested = {
        "random groups": np.arange(60) < 15,
        "worst quarter": severity > np.quantile(severity, 0.75),
        "with a ceiling": np.maximum(severity, 0),
        "widening": severity + errors * (np.sqrt(sizes / sizes.mean()) - 1),
    }[score]
    return Hypothesis(model(tested, sizes) if volume else model(tested), None if volume else 15), maps


def correlations(random, m, n, ratio=1, shift=0, skewed=False, missing=None):
    values = noise(random, np.repeat([ratio, 1], [m, n]), skewed, (ELEMENTS, 2))
    values[:m, :16] += shift
    return Hypothesis(CorrelationDifference(m), m), lose(random, values, missing, m)


def spatial(random, enhancer, ratio):
    hypothesis, _ = two_groups(random, 15, 30, covariate=True, elements=1)
    if enhancer.graph.junctions:
        values = np.triu(random.normal(size=(45, 16, 16)), 1)
        values = values + values.swapaxes(1, 2)
    else:
        values = smooth_noise(random, 45, (6, 6, 6), 0.8)
    return hypothesis, values.reshape(45, -1) * np.repeat([ratio, 1], [15, 30])[:, None], enhancer


def rejects(make, random, seed, shuffle="auto"):
    hypothesis, values, *enhancer = make(random)
    procedure = prepare(hypothesis, values, exchange=shuffle, permutations=DRAWS, seed=seed)
    alternative = "greater" if getattr(hypothesis.statistic, "f_test", False) else "two-sided"
    result = procedure.run(alternative, enhancer=enhancer[0] if enhancer else None)
    return (result.enhanced or result.elementwise).fwe <= 0.05, procedure.exchange.skewed


def level(make, random, seed):
    found, warned = rejects(make, random, seed)
    return {"": found.any(), "warned_of_skew": warned}


def tensors(m, n, ratio, missing, random, seed):
    logs = lose(random, 0.15 * noise(random, np.repeat([ratio, 1], [m, n]), shape=(33, 6)), missing, m)
    logs += 0.3 * random.normal(size=(33, 6))
    variant = {"shrunk": True, "permutations": DRAWS, "seed": seed}
    test = spd_groups.compare_groups(enumerate(logs), (m, n), np.nanmean(logs, axis=0), **variant)
    return {"": np.nanmin(test.element_p_fwe) <= 0.05, "overall_p": test.p_value <= 0.05}


def landmarks(m, n, ratio, random, seed):
    vectors = noise(random, np.repeat([ratio, 1], [m, n]), shape=(13, 2))
    test = landmark_groups.compare_groups(vectors, plan_relabellings(m, n, DRAWS, seed))
    return {"": test.p_fwe.min() <= 0.05, "overall_p": test.overall_p <= 0.05}


def power(variant, old, random, seed):
    """At one element with an effect, beside the same study under the statistic and shuffle of 0.1.0."""
    new, before = (
        rejects(partial(two_groups, **variant, **more), np.random.default_rng(seed), seed, shuffle)[0][-1]
        for more, shuffle in (({}, "auto"), (old, "permute"))
    )
    return {"": new, "plain_permutation": before}


def designs():
    found = {}

    def add(name, make, **variant):
        words = [key if value is True else f"{key} {value}" for key, value in variant.items()]
        found[", ".join([name, *words])] = partial(level, partial(make, **variant))

    for covariate in ({}, {"covariate": True}):
        for m, n, ratios in ((20, 20, (1, 3)), (15, 30, (1, 1.2, 2, 3)), (30, 15, (3,)), (6, 24, (2,))):
            for ratio in ratios:
                add(f"{m} against {n}", partial(two_groups, m=m, n=n), ratio=ratio, **covariate)
        for variant in (
            {"ratio": 3, "share": 0.05},
            {"ratio": 2, "elements": 1},
            {"ratio": 2, "student": True},
            {"skewed": True},
            {"missing": "at random"},
            {"missing": "by group"},
            {"missing": "by group", "skewed": True},
            {"missing": "by group", "ratio": 2},
            {"skewed": True, "ratio": 2},
        ):
            add("15 against 30", partial(two_groups, m=15, n=30), **variant, **covariate)
    for name, make, variants in (
        (
            "slope",
            slope,
            [
                {},
                {"widening": 0.4},
                {"as_for_images": True},
                {"as_for_images": True, "skewed": True},
                {"skewed": True},
                {"missing": "at random"},
            ],
        ),
        ("one sample", one_sample, [{}, {"covariate": True}, {"missing": "at random"}, {"skewed": True}]),
        (
            "F",
            three_groups,
            [{}, {"spreads": (3, 2, 1)}, {"spreads": (1, 2, 3)}, {"skewed": True}, {"missing": "by group"}],
        ),
        ("interaction", interaction, [{"ratio": 1}, {"ratio": 3}]),
        ("scanners", scanners, [{}, {"ratio": 2}, {"modelled": True}, {"ratio": 2, "modelled": True}]),
        (
            "visits",
            visits,
            [
                {"test": test, "ratio": ratio}
                for test in ("visit", "group", "group:visit")
                for ratio in (1, 2)
            ],
        ),
        ("visits", visits, [{"test": test, "missing": "at random"} for test in ("visit", "group")]),
        ("families", families, [{}]),
        ("lesions", lesions, [{"score": "random groups", "volume": False}]),
        (
            "lesions",
            lesions,
            [{"score": one} for one in ("random groups", "worst quarter", "with a ceiling", "widening")],
        ),
        (
            "correlations",
            partial(correlations, m=20, n=40),
            [{}, {"ratio": 3}, {"shift": 2}, {"skewed": True}, {"missing": "by group"}],
        ),
    ):
        for variant in variants:
            add(name, make, **variant)
    for name, enhancer in (
        ("TFCE", Tfce(VOLUME)),
        ("cluster mass", ClusterStatistic(VOLUME, 2.5, mass=True)),
        ("network mass", ClusterStatistic(neighbours.network(16, symmetric=True), 2.0, mass=True)),
    ):
        for ratio in (1, 3):
            add(name, partial(spatial, enhancer=enhancer), ratio=ratio)
    for m, n, ratio in ((15, 30, 1), (15, 30, 1.2), (15, 30, 3), (30, 15, 3), (15, 15, 2)):
        found[f"tensors, {m} against {n}, ratio {ratio}"] = partial(tensors, m, n, ratio, None)
        found[f"landmarks, {m} against {n}, ratio {ratio}"] = partial(landmarks, m, n, ratio)
    found["tensors, 15 against 30, missing by group"] = partial(tensors, 15, 30, 1, "by group")
    for m, n in ((20, 20), (15, 30)):
        sizes = {"m": m, "n": n, "effect": 1.3}
        found[f"power, {m} against {n}"] = partial(power, sizes, {})
        found[f"power, {m} against {n}, skewed"] = partial(power, sizes | {"skewed": True}, {})
        found[f"power, {m} against {n}, covariate"] = partial(
            power, sizes | {"covariate": True}, {"student": True}
        )
    return found


def measure(studies, name):
    threadpool_limits(1)
    exchange._MANY_ELEMENTS = 0 if "as_for_images" in name else MANY_ELEMENTS
    study, random = designs()[name], np.random.default_rng(zlib.crc32(name.encode()))
    outcomes = [study(random, seed) for seed in range(studies)]
    return {key: round(100 * np.mean([one[key] for one in outcomes]), 6) for key in outcomes[0]}


def level_bounds():
    """3 to 7%. With under 1,000 studies, the 99.9% binomial limits of a rate within that range."""
    if options.studies >= 1000:
        return {"at_least": 3, "at_most": 7}
    counts = binom.ppf([0.0005, 0.9995], options.studies, [0.03, 0.07])
    return dict(zip(("at_least", "at_most"), 100 * counts / options.studies, strict=True))


def levels(folder):
    names = [name for name in designs() if any(word in name for word in options.designs)]
    names = size(names, [name for name in names if name not in LIBERAL])
    # How many times wider the standard error is than with 1,000 studies.
    widening = np.sqrt(max(1000 / options.studies, 1))
    rates_at_level = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, rates in zip(names, pool.map(partial(measure, options.studies), names), strict=True):
            rate, overall = rates.pop(""), rates.pop("overall_p", None)
            if name.startswith("power"):
                accuracy(f"{name}, %", rate, at_least=rates["plain_permutation"] - 3 * widening, **rates)
                continue
            bounds = level_bounds()
            accuracy(f"{name}, %", rate, **bounds, **rates)
            if overall is not None:
                accuracy("  by the overall p, %", overall, **bounds)
            if name not in LIBERAL:
                rates_at_level.append(rate)
    # Pooled, even a tiny run has enough studies to show a level that is wrong everywhere.
    if len(rates_at_level) * options.studies >= 1000:
        accuracy(f"mean of {len(rates_at_level)} designs, %", np.mean(rates_at_level), at_least=3, at_most=7)


if __name__ == "__main__":
    parser.add_argument("--designs", nargs="+", default=[""], metavar="WORD", help="only those with a WORD")
    parser.add_argument("--studies", type=int, default=size(1000, 20))
    parser.add_argument("--jobs", type=int, default=size(2, 1))
    main(levels)
