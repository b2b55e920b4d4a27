"""Taking the scanner's gain and contrast out of a feature in arbitrary units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.mri.bias import fit_around_lesions
from frugal_cli.mri.polynomials import PolynomialBasis, fit_field, powers
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import subscripts


@dataclass(frozen=True, eq=False)
class GainModel:
    """A smooth field times the controls' mean, plus a quadratic change of contrast."""

    domain: Domain
    parameters: BaselineParameters

    @property
    def _degrees(self) -> Array:
        """Along each axis, the highest degree that the domain's extent can bear."""
        extent = np.multiply(self.domain.grid.shape, self.domain.grid.spacing)
        return np.asarray(np.minimum(extent // self.parameters.gain_mm, self.parameters.gain_degree))

    @cached_property
    def _trends(self) -> Array:
        """Polynomials of position (terms, voxels)."""
        grid = self.domain.grid
        coordinates = 2 * subscripts(self.domain.indices, grid) / np.array(grid.shape)[:, None] - 1
        basis = PolynomialBasis(self.parameters.gain_degree, powers, self._degrees)
        return basis.at(coordinates.astype(np.float32))

    def _robust_fit(self, basis: Array, target: Array, precision: Array) -> Array:
        """Iteratively reweighted least squares (Geman-McClure), so that outlying voxels count little."""
        error = target
        for _ in range(self.parameters.gain_steps):
            weights = precision / (1 + error**2 * precision / self.parameters.gain_outlier) ** 2
            fit = fit_field(basis, target, weights).astype(np.float32)
            error = target - fit @ basis
        return np.asarray(fit)

    def _without_lesions(self, chosen: Array, mean: Array, precision: Array, residual: Array) -> Array:
        """The residual at the `chosen` voxels, with each large lesion filled in from the brain around it."""
        quadratic, grid = np.array([np.ones(len(mean)), mean, mean**2]), self.domain.grid
        contrast = self._robust_fit(quadratic, residual, precision) @ quadratic
        expected, places = mean + contrast, subscripts(self.domain.indices[chosen], grid)
        weights, limit = precision * expected**2 + 1e-9, self.parameters.max_gain_change
        field = fit_around_lesions(
            places,
            grid.shape,
            np.clip((residual - contrast) * expected * precision / weights, -limit, limit),
            weights,
            degree=int(np.median(self._degrees)),
            across=int(np.abs(grid.affine[0, :3]).argmax()),
        )
        filled = contrast + expected * field.on_grid(grid.shape)[tuple(places)]
        return np.asarray(field.trust * residual + (1 - field.trust) * filled)

    def remove(self, mean: Array, variance: Array, residual: Array) -> Array:
        """The `residual` from the controls' `mean`, with the gain regressed out. NaN stays NaN."""
        known = np.flatnonzero(~np.isnan(residual))
        step = max(1, len(residual) // self.parameters.gain_voxels)
        chosen = known[known % step == 0] if self.parameters.gain_fixed_sample else known[::step]
        if not len(chosen):
            return residual
        usual, precision, target, trends = mean[chosen], 1 / variance[chosen], residual[chosen], self._trends
        if self.parameters.gain_spares_lesions:
            level = 1 + np.median(target / np.where(usual == 0, np.inf, usual))
            residual = (mean + residual) / np.float32(level if level > 0 else 1) - mean
            target = self._without_lesions(chosen, usual, precision, residual[chosen])
        basis = np.vstack([trends[:, chosen] * usual, np.ones(len(chosen)), usual**2])
        fit = self._robust_fit(basis, target, precision)
        return np.asarray(residual - (fit[:-2] @ trends + fit[-1] * mean) * mean - fit[-2])
