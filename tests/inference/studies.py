"""A permutation test on arrays, in one call, for the tests of its parts."""

import numpy as np

from frugal_cli.inference.permutation.engine import observe, permutation_test
from frugal_cli.inference.permutation.plans import make_plan
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.t_statistics import GroupT, RegressionT
from frugal_cli.inference.statistics.wasserstein import WassersteinRatio


def make_statistic(name, m, n, covariates=None):
    """The statistic and its scheme."""
    if name == "paired":
        nuisance = np.zeros((m + n, 0)) if covariates is None else covariates
        return RegressionT(m, n, nuisance, paired=True), "pairs"
    if covariates is not None:
        return RegressionT(m, n, covariates, welch=name == "welch"), "residuals"
    if name in ("welch", "student"):
        return GroupT(m, n, name == "welch"), "labels"
    return CorrelationDifference(m) if name == "correlation" else WassersteinRatio(m, n), "labels"


def run_test(
    name, values, m, method, draws=1000, alternative="two-sided", covariates=None, seed=0, **options
):
    n = len(values) - m
    statistic, scheme = make_statistic(name, m, n, covariates)
    observed = observe(statistic, values)
    plan = make_plan(scheme, m, n, method, draws, seed)
    return observed, permutation_test(statistic, values, observed, plan, alternative, **options)
