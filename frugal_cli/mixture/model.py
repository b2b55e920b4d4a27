"""A mixture of Gaussian or multiple-scale t (MST) components: its density, proximity and samples.

Oudoumanessah, Lartizien, Dojat and Forbes (2023), equations 1 and 2. Voxels are (features, n).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from frugal_cli.mixture import kernels
from frugal_cli.mixture.simd import WIDTH, aligned_zeros
from frugal_cli.mixture.special import student_log_peaks
from frugal_cli.runtime.arrays import Array

FAMILIES = ("mst", "gmm")
LN2 = math.log(2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """K components in M features.

    `weights` (K,) are π, `means` (K, M) μ, the columns of `axes` (K, M, M) D, `scales` (K, M) A, largest
    first, and `dof` (K, M) ν. Gaussians have no `dof`, and covariance D A Dᵀ.
    """

    weights: Array
    means: Array
    axes: Array
    scales: Array
    dof: Array | None = None

    @property
    def family(self) -> str:
        return "gmm" if self.dof is None else "mst"

    @property
    def components(self) -> int:
        return len(self.weights)

    @property
    def features(self) -> int:
        return int(self.means.shape[1])

    @property
    def free_parameters(self) -> int:
        m = self.features
        return self.components * (1 + m + m * (m + 1) // 2 + (0 if self.dof is None else m)) - 1

    @property
    def scale_matrices(self) -> Array:
        return np.asarray((self.axes * self.scales[:, None, :]) @ self.axes.swapaxes(1, 2))

    @cached_property
    def log_peaks(self) -> Array:
        """log π_k f_k(μ_k)."""
        standard = -math.log(2 * math.pi) / 2 if self.dof is None else student_log_peaks(self.dof)
        return np.asarray(np.log(self.weights) + (standard - np.log(self.scales) / 2).sum(axis=1))

    def take(self, components: Array) -> "Mixture":
        weights = self.weights[components]
        dof = None if self.dof is None else self.dof[components]
        parts = self.means[components], self.axes[components], self.scales[components]
        return Mixture(weights / weights.sum(), *parts, dof)

    def packed(self, voxels: Array, *, keep_squares: bool = False) -> tuple[Any, ...]:
        """The arguments that the kernels share: voxels, parameters in float32, and scratch space."""
        if voxels.ndim != 2 or len(voxels) != self.features:
            raise ValueError(f"expected voxels of shape ({self.features}, n), not {voxels.shape}")
        spread = self.scales * (2 * LN2 if self.dof is None else self.dof)
        whitening = self.axes.swapaxes(1, 2) / np.sqrt(spread)[:, :, None]
        tails = None if self.dof is None else ((self.dof + 1) / 2).astype(np.float32)
        axes = self.scales.size if keep_squares or self.dof is not None else 0
        rows = (2 + self.features, self.components, axes, axes)
        ends = [count * kernels.TILE for count in accumulate(rows, initial=0)]
        scratch = aligned_zeros(ends[-1] // WIDTH)
        return (
            np.ascontiguousarray(voxels, np.float32),
            (0,) * self.features,
            self.means.astype(np.float32, order="C"),
            whitening.astype(np.float32, order="C"),
            (self.log_peaks / LN2).astype(np.float32),
            tails,
            *(scratch[start:stop] for start, stop in pairwise(ends)),
        )

    def _evaluate(self, voxels: Array, *, proximity: bool) -> tuple[Array, Array]:
        n = voxels.shape[1]
        log_densities = np.empty(n + WIDTH, np.float32)
        proximities = np.empty(n + WIDTH if proximity else 0, np.float32)
        gains = np.full(self.scales.shape, 1 / (2 * LN2)) if self.dof is None else 1 + 1 / self.dof
        packed = self.packed(voxels, keep_squares=proximity)
        arguments: tuple[Any, ...] = (*packed, gains.astype(np.float32), log_densities, proximities)
        kernels.evaluate(*arguments)
        return log_densities[:n], proximities[:n]

    def log_density(self, voxels: Array) -> Array:
        return self._evaluate(voxels, proximity=False)[0] * LN2

    def proximity(self, voxels: Array) -> Array:
        """max over m of Σ_k t_k(y) (ν_km + 1) / (ν_km + δ_km²), with ν = 0 for Gaussians."""
        return self._evaluate(voxels, proximity=True)[1]

    def responsibilities(self, voxels: Array) -> Array:
        """t_k(y), of shape (components, n), in float64."""
        joint = np.empty((self.components, voxels.shape[1]))
        for k, (mean, axes, scales) in enumerate(zip(self.means, self.axes, self.scales, strict=True)):
            squares = ((axes / np.sqrt(scales)).T @ (voxels - mean[:, None])) ** 2
            if self.dof is not None:
                squares = (self.dof[k, :, None] + 1) * np.log1p(squares / self.dof[k, :, None])
            joint[k] = self.log_peaks[k] - squares.sum(axis=0) / 2
        shares = np.exp(joint - joint.max(axis=0))
        return np.asarray(shares / shares.sum(axis=0))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.sample_from(rng.choice(self.components, count, p=self.weights), rng)

    def sample_from(self, chosen: Array, rng: np.random.Generator) -> Array:
        """One voxel from each of the `chosen` components."""
        shape = (len(chosen), self.features)
        standard = rng.standard_normal(shape) if self.dof is None else rng.standard_t(self.dof[chosen])
        along_axes = standard * np.sqrt(self.scales)[chosen]
        return np.asarray(self.means[chosen] + np.einsum("nij,nj->ni", self.axes[chosen], along_axes)).T
