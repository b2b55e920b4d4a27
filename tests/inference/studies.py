"""A permutation test on arrays with a given shuffle, in one call, for the tests of its parts."""

import numpy as np

from frugal_cli.inference.permutation.engine import observe, permutation_test
from frugal_cli.inference.permutation.plans import Shuffling, make_plan
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.t_statistics import GroupT
from frugal_cli.inference.statistics.wasserstein import WassersteinRatio


def make_statistic(name, m, n, covariates=None):
    """The statistic and what it exchanges."""
    if name == "paired":
        change = np.zeros((m, 0)) if covariates is None else covariates[:m] - covariates[m:]
        return LinearModel(np.ones((m, 1)), change, paired=True), Shuffling.of("signs", m)
    if covariates is not None:
        group, nuisance = 1.0 * (np.arange(m + n) < m), np.column_stack([np.ones(m + n), covariates])
        return LinearModel(group[:, None], nuisance, name == "welch"), Shuffling.of("residuals", m + n)
    labels = Shuffling.of("labels", m + n, m)
    if name in ("welch", "student"):
        return GroupT(m, n, name == "welch"), labels
    return CorrelationDifference(m, False) if name == "correlation" else WassersteinRatio(m, n), labels


def run_test(
    name, values, m, method, draws=1000, alternative="two-sided", covariates=None, seed=0, **options
):
    statistic, shuffling = make_statistic(name, m, len(values) - m, covariates)
    observed = observe(statistic, values)
    plan = make_plan(shuffling, method, draws, seed)
    return observed, permutation_test(statistic, values, observed, plan, alternative, **options)
