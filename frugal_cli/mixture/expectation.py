"""The E-step: a mixture's expected sufficient statistics (Oudoumanessah et al. 2023, equations 4 and 9)."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from frugal_cli.mixture import kernels
from frugal_cli.mixture.model import LN2, Mixture
from frugal_cli.mixture.simd import aligned_zeros
from frugal_cli.mixture.special import central_log_weights
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """Sums over `count` voxels, with responsibilities t and expected scale weights w (1 for Gaussians).

    `mass` (K,) is Σ t; `moments` (K, R, M + 1, M + 1) is Σ t w [1, y][1, y]ᵀ; `log_weights` (K, R) is
    Σ t E[log W]. R is M for MST, with a weight for each axis, and 1 for Gaussians.
    """

    count: float
    log_likelihood: float
    mass: Array
    moments: Array
    log_weights: Array

    def __add__(self, other: "SufficientStatistics") -> "SufficientStatistics":
        return SufficientStatistics(
            self.count + other.count,
            self.log_likelihood + other.log_likelihood,
            self.mass + other.mass,
            self.moments + other.moments,
            self.log_weights + other.log_weights,
        )

    def scaled_to(self, count: float) -> "SufficientStatistics":
        factor = count / self.count
        sums = self.mass * factor, self.moments * factor, self.log_weights * factor
        return SufficientStatistics(count, self.log_likelihood * factor, *sums)

    @property
    def mean_log_likelihood(self) -> float:
        return self.log_likelihood / self.count


@cache
def _triangle_slots(size: int) -> Array:
    """Where each entry of a symmetric matrix stands in its lower triangle, packed row by row."""
    row, column = np.sort(np.indices((size, size)), axis=0)[::-1]
    return np.asarray(row * (row + 1) // 2 + column)


def _about_origin(triangles: Array, means: Array) -> Array:
    """Full moment matrices about 0, from the kernel's lower triangles about each mean."""
    moments = triangles.take(_triangle_slots(means.shape[1] + 1), axis=2)
    moments[:, :, 1:, :] += means[:, None, :, None] * moments[:, :, :1, :]
    moments[:, :, :, 1:] += means[:, None, None, :] * moments[:, :, :, :1]
    return moments


def expect(mixture: Mixture, voxels: Array) -> SufficientStatistics:
    """The statistics of voxels (features, n) under the mixture."""
    components, features = mixture.means.shape
    triangle = (features + 1) * (features + 2) // 2
    axes = 1 if mixture.dof is None else features
    packed = mixture.packed(voxels)
    totals = np.zeros(1 + components * axes * (2 + triangle))
    arguments: tuple[Any, ...] = (*packed, aligned_zeros(len(totals)), totals)
    kernels.accumulate(*arguments)
    sums = totals[1:].reshape(components, axes, 2 + triangle)
    mass, triangles, log_weights = sums[:, 0, 0], sums[:, :, 2:], sums[:, :, 1]
    if mixture.dof is not None:
        triangles = triangles * (1 + 1 / mixture.dof)[:, :, None]
        log_weights = mass[:, None] * central_log_weights(mixture.dof) - LN2 * log_weights
    # The kernel centred on the means as rounded to float32.
    moments = _about_origin(triangles, packed[2])
    return SufficientStatistics(voxels.shape[1], float(totals[0]) * LN2, mass.copy(), moments, log_weights)
