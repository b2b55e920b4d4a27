"""Taking the scanner's gain and contrast out of a feature in arbitrary units.

Each function takes the `residual` from the controls' `mean`, with NaN outside the subject's mask.
"""

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.voxels import subscripts
from frugal_cli.mri.bias import fit_around_lesions
from frugal_cli.runtime.arrays import Array

_SAMPLE_VOXELS = 16_000
_STEPS = 3
# The field is kept within this factor, where the fit has little to go by.
_MAX_GAIN = 3.0


def _sample(residual: Array) -> Array:
    return np.flatnonzero(~np.isnan(residual))[:: max(1, len(residual) // _SAMPLE_VOXELS)]


def _robust_fit(
    basis: Array, target: Array, precision: Array, trust: Array | float = 1.0
) -> tuple[Array, Array]:
    """The coefficients and the errors of a regression that gives outlying voxels little weight."""
    error = target
    for _ in range(_STEPS):
        weighted = basis * (trust * precision / (1 + error**2 * precision / 8) ** 2)
        fit = np.linalg.lstsq(weighted @ basis.T, weighted @ target, rcond=1e-10)[0].astype(np.float32)
        error = target - fit @ basis
    return fit, error


def remove_gain_in_one_fit(domain: Domain, mean: Array, variance: Array, residual: Array) -> Array:
    """The method of format 1 models. Its field bends into a large lesion."""
    chosen = _sample(residual)
    if not len(chosen):
        return residual
    trends = domain.trends
    basis = np.vstack([trends[:, chosen] * mean[chosen], np.ones(len(chosen)), mean[chosen] ** 2])
    fit, _ = _robust_fit(basis, residual[chosen], 1 / variance[chosen])
    return np.asarray(residual - (fit[:-2] @ trends + fit[-1] * mean) * mean - fit[-2])


def remove_gain(domain: Domain, mean: Array, variance: Array, residual: Array) -> Array:
    """Remove a quadratic change of contrast and a smooth gain field, both fitted around large lesions."""
    chosen = _sample(residual)
    if not len(chosen):
        return residual
    usual, precision, grid = mean[chosen], 1 / variance[chosen], domain.grid
    values, powers = usual + residual[chosen], np.array([np.ones(len(chosen)), usual, usual**2])
    level = np.median(values / np.where(usual == 0, np.inf, usual))
    level = np.float32(level if level > 0 else 1)
    values /= level
    expected = values - _robust_fit(powers, values - usual, precision)[1]
    weights = precision * expected**2 + 1e-9
    ratios = np.clip((values - expected) * expected * precision / weights, -0.5, 0.5)
    field = fit_around_lesions(
        subscripts(domain.indices[chosen], grid),
        grid.shape,
        ratios,
        weights,
        degree=domain.trend_degree,
        across=int(np.abs(grid.affine[0, :3]).argmax()),
    )
    gain = np.clip(1 + field.on_grid(grid.shape).ravel(order="F")[domain.indices], 1 / _MAX_GAIN, _MAX_GAIN)
    residual = (mean + residual) / (gain * level) - mean
    fit, _ = _robust_fit(powers, residual[chosen], precision, field.trust)
    return np.asarray(residual - (fit[2] * mean + fit[1]) * mean - fit[0])
