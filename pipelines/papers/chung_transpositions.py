"""The transposition test of Chung's lecture "Online Computation", on simulated data.

The lecture simulates 0.1 + U(0, 1) against U(0, 1) at 10 and at 100 a group, and shows its results
as pictures only, so there is no printed figure to set beside ours. The references here are
enumeration, closed forms and the nominal level. Its study of 356 brains needs data that we lack.
"""

import numpy as np
from scipy import stats

from frugal_cli.inference.permutation.engine import observe, permutation_test
from frugal_cli.inference.permutation.plans import Shuffling, make_plan
from frugal_cli.inference.statistics.correlations import CorrelationDifference, normal_p
from frugal_cli.inference.statistics.t_statistics import GroupT
from tests.phantoms.groups import correlated_pairs

NULL_STUDIES = 4000


def p_value(statistic, values, method, draws, seed=0, alternative="greater"):
    """For two groups of one size, at a single site."""
    size, values = len(values) // 2, values[:, None]
    plan = make_plan(Shuffling.of("labels", 2 * size, size), method, draws, seed)
    return permutation_test(statistic, values, observe(statistic, values), plan, alternative).elementwise.p[0]


def plain_walk(values, steps, random):
    """The first group's sum (steps + 1, studies) along the lecture's walk, from the observed labels."""
    studies, size = np.arange(len(values)), values.shape[1] // 2
    x, y = values[:, :size].copy(), values[:, size:].copy()
    sums = [x.sum(axis=1)]
    for _ in range(steps):
        i, j = random.integers(size, size=(2, len(studies)))
        sums.append(sums[-1] - x[studies, i] + y[studies, j])
        x[studies, i], y[studies, j] = y[studies, j], x[studies, i]
    return np.array(sums)


def convergence(random):
    print("One-sided p for 0.1 + U(0, 1) against U(0, 1), from 100,000 effective draws")
    for size, reference in ((10, "exact"), (100, "permutation")):
        values, statistic = random.random(2 * size) + np.repeat([0.1, 0], size), GroupT(size, size, True)
        walked, other = (
            p_value(statistic, values, method, 100_000) for method in ("transposition", reference)
        )
        parametric = stats.ttest_ind(values[:size], values[size:], alternative="greater").pvalue
        print(
            f"  {size} a group: transposition {walked:.5f}, {reference} {other:.5f}, t test {parametric:.5f}"
        )


def validity(random):
    values = random.random((NULL_STUDIES, 200))
    sums = plain_walk(values, 1000, random) - values.sum(axis=1) / 2
    lag_one = (sums[1:] * sums[:-1]).mean() / (sums**2).mean()
    expected = Shuffling.of("labels", 200, 100).step_correlation
    print(f"Correlation of successive steps, 100 a group: {lag_one:.4f}; 1 − 1/m − 1/n is {expected:.4f}")
    print(f"True nulls rejected at the 5% level (± {(0.05 * 0.95 / NULL_STUDIES) ** 0.5:.1%})")
    for name, extreme in (("one-sided", sums), ("two-sided", np.abs(sums))):
        p = (extreme[1:] >= extreme[0]).mean(axis=0)
        print(f"  the lecture's walk of 1,000 steps, {name}: {np.mean(p <= 0.05):.1%}")
    statistic = GroupT(100, 100, True)
    ours = [p_value(statistic, study, "transposition", 1, seed) for seed, study in enumerate(values)]
    print(f"  ours at its shortest, 79 draws of 99 steps: {np.mean(np.array(ours) <= 0.05):.1%}")


def correlations(random):
    values, statistic = correlated_pairs(random, np.repeat([0.5, 0.25], 100)), CorrelationDifference(100)
    observed = observe(statistic, values[:, None])
    walked, shuffled = (
        p_value(statistic, values, method, 100_000, alternative="two-sided")
        for method in ("transposition", "permutation")
    )
    print(
        f"The closing exercise: correlations that differ by {observed.stat[0]:.3f}, 100 a group, two-sided p"
    )
    fisher = normal_p(observed.extras["fisher_z"], "two-sided")[0]
    print(f"  transposition {walked:.4f}, permutation {shuffled:.4f}, Fisher's z {fisher:.4f}")


if __name__ == "__main__":
    print("Chung, Online Computation: the transposition test. All data is simulated.")
    for experiment in (convergence, validity, correlations):
        experiment(np.random.default_rng(0))
