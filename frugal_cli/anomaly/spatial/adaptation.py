"""Carrying a reference to a new scanner: its variances become a prior for the local controls."""

from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.calibration import Healthy
from frugal_cli.anomaly.spatial.model import Covariances
from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array

# The distant controls' variances count for this many local controls at most.
_VARIANCE_WORTH = 25.0
# Scanners differ more in the mean than ten people's mean errs, so the distant one only fills gaps.
_MEAN_WORTH = 0.1


def as_prior(
    reference: Reference, scaling: Scaling, totals: Array, counts: Array, rows: Array
) -> SpatialReference:
    """The distant `reference`, in the contrast of the local controls, and with its sums weighed down.

    `totals` are those of `counts` local controls, in units of `scaling`; `rows` are their covariates.
    """
    distant = reference.spatial
    assert distant and distant.focal
    units = np.ones((len(totals), 1), np.float32)
    units[: len(scaling.spread), 0] = reference.scaling.spread / scaling.spread
    mean, covariates = distant.means.mean, distant.covariates
    if covariates:
        centre = rows.mean(axis=0)
        mean = mean + covariates.slopes.shift(centre)
        slopes = replace(covariates.slopes, count=0, centre=centre, cross=covariates.slopes.cross * units)
        covariates = replace(covariates, rows=rows[:0], slopes=slopes, spread_prior=covariates.spread)
    means = replace(distant.means, mean=mean * units)
    local = np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).astype(np.float32)
    difference = means.residual(local)
    mapped = np.where(counts > 0, local - difference, means.mean)
    means = replace(means, mean=mapped, counts=np.full(len(counts), _MEAN_WORTH, np.float32))
    share = np.float32(min(_VARIANCE_WORTH / distant.variances.counts.max(), 1))
    variances = replace(
        distant.variances,
        means=means,
        counts=distant.variances.counts * share,
        squares=distant.variances.squares * share,
    )
    return replace(
        distant,
        covariances=Covariances(variances, distant.covariances.products * share),
        focal=replace(distant.focal, sizes=distant.focal.sizes * share),
        covariates=covariates,
        # Focal scores are relative to each brain's own background, so they carry over between scanners.
        healthy=replace(Healthy.nobody(), focal_masses=distant.healthy.focal_masses),
    )
