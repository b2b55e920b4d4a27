"""Taking the scanner's gain and contrast out of a feature in arbitrary units."""

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.mri.bias import fit_around_lesions
from frugal_cli.mri.polynomials import fit_field
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import subscripts

_SAMPLE_VOXELS = 16_000
_STEPS = 3
# No voxel counts for more than this relative change.
_MAX_CHANGE = 0.5


def _robust_fit(basis: Array, target: Array, precision: Array) -> Array:
    """The coefficients of a regression that gives outlying voxels little weight."""
    error = target
    for _ in range(_STEPS):
        weights = precision / (1 + error**2 * precision / 8) ** 2
        fit = fit_field(basis, target, weights).astype(np.float32)
        error = target - fit @ basis
    return np.asarray(fit)


def _without_lesions(domain: Domain, chosen: Array, mean: Array, precision: Array, residual: Array) -> Array:
    """The residual at the `chosen` voxels, with each large lesion filled in from the brain around it."""
    powers, grid = np.array([np.ones(len(mean)), mean, mean**2]), domain.grid
    contrast = _robust_fit(powers, residual, precision) @ powers
    expected, places = mean + contrast, subscripts(domain.indices[chosen], grid)
    weights = precision * expected**2 + 1e-9
    field = fit_around_lesions(
        places,
        grid.shape,
        np.clip((residual - contrast) * expected * precision / weights, -_MAX_CHANGE, _MAX_CHANGE),
        weights,
        degree=domain.trend_degree,
        across=int(np.abs(grid.affine[0, :3]).argmax()),
    )
    filled = contrast + expected * field.on_grid(grid.shape)[tuple(places)]
    return np.asarray(field.trust * residual + (1 - field.trust) * filled)


def remove_gain(
    domain: Domain, mean: Array, variance: Array, residual: Array, *, spare_lesions: bool
) -> Array:
    """Regress out a smooth field times the controls' `mean`, and a quadratic change of contrast.

    `residual` is NaN outside the subject's mask. Unless it is to `spare_lesions`, the field bends into them.
    """
    chosen = np.flatnonzero(~np.isnan(residual))[:: max(1, len(residual) // _SAMPLE_VOXELS)]
    if not len(chosen):
        return residual
    usual, precision, target, trends = mean[chosen], 1 / variance[chosen], residual[chosen], domain.trends
    if spare_lesions:
        level = 1 + np.median(target / np.where(usual == 0, np.inf, usual))
        residual = (mean + residual) / np.float32(level if level > 0 else 1) - mean
        target = _without_lesions(domain, chosen, usual, precision, residual[chosen])
    fit = _robust_fit(
        np.vstack([trends[:, chosen] * usual, np.ones(len(chosen)), usual**2]), target, precision
    )
    return np.asarray(residual - (fit[:-2] @ trends + fit[-1] * mean) * mean - fit[-2])
