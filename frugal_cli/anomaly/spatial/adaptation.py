"""Carrying a source reference to a new scanner: its sums become a prior for the local controls."""

from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.spatial.baseline import Baseline
from frugal_cli.runtime.arrays import Array

# The source's sums count for this many local controls at most.
_VARIANCE_WORTH = 25.0
# Scanners differ more in the mean than ten people's mean errs, so the source's mean only fills gaps.
_MEAN_WORTH = 0.1


def prior_weight(source: Baseline) -> float:
    """The factor by which each of the source's sums is weighed down."""
    return float(np.float32(min(_VARIANCE_WORTH / source.variances.counts.max(), 1)))


def in_local_contrast(
    source: Baseline, units: Array, totals: Array, counts: Array, centre: Array
) -> Baseline:
    """The source baseline, with its mean matched to that of the local controls by the gain model.

    `units` are the source's spread of each feature over the local one. The `counts` local controls add up
    to `totals`, and their mean row of covariates is `centre`.
    """
    units = np.r_[units, np.ones(len(source.means.channels.anatomy))].astype(np.float32)[:, None]
    mean, covariates = source.means.mean, source.covariates
    if covariates:
        mean = mean + covariates.slopes.shift(centre)
        slopes = replace(covariates.slopes, count=0, centre=centre, cross=covariates.slopes.cross * units)
        covariates = replace(covariates, slopes=slopes, spread_prior=covariates.spread)
    means = replace(source.means, mean=mean * units)
    local = np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).astype(np.float32)
    mean = np.where(counts > 0, local - means.residual(local), means.mean)
    means = replace(means, mean=mean, counts=np.float32(_MEAN_WORTH) * means.covered)
    return replace(source, variances=replace(source.variances, means=means), covariates=covariates)
