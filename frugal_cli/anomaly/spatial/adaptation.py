"""Carrying a reference to a new scanner: it becomes a prior, worth a few controls, for the local ones."""

from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.calibration import Healthy
from frugal_cli.anomaly.spatial.model import Covariances
from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array

# The distant controls' variances count for this many local controls at most.
_VARIANCE_WORTH = 10.0
# The difference between the scanners is measured over neighbourhoods of this σ.
_DIFFERENCE_MM = 4.0
_MIN_MEAN_WORTH = 0.1


def _mean_worth(distant: SpatialReference, difference: Array, counts: Array) -> Array:
    """How many local controls the distant mean is worth: many where people differ more than scanners."""
    domain, features = distant.domain, distant.variances.features
    # In units of the variance between people, less what the local mean's own error explains.
    squares = (np.nan_to_num(difference[:features]) ** 2 * distant.variances.precision[:features]).mean(
        axis=0
    )
    excess = (squares - 1 / np.maximum(counts, 1)) * (counts > 0)
    between = domain.pool(excess, _DIFFERENCE_MM) / domain.support(_DIFFERENCE_MM)
    worth = 1 / (np.maximum(between, 0) + 1 / np.minimum(distant.means.counts, _VARIANCE_WORTH * 2))
    return np.asarray(np.maximum(worth, _MIN_MEAN_WORTH), np.float32)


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
    means = replace(means, mean=mapped, counts=_mean_worth(distant, difference, counts))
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
