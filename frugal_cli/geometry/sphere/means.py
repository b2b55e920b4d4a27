"""Means on a product of spheres. A point is (elements, k), and a zero vector is missing at its element.

With `axial`, x and −x are one point. The incremental mean is that of Salehian et al. (2015).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere import kernels as sphere_kernels
from frugal_cli.runtime.arrays import Array

# Each call is one pass over the data, in blocks of points (n, elements, k) with their weights (n,).
Passes: TypeAlias = Callable[[], Iterable[tuple[Array, Array]]]
TOLERANCE = 1e-10
MAX_ITERATIONS = 500
_MIN_RESULTANT = 1e-9
_LARGEST_AXIAL_START = 64


@dataclass
class RunningMean:
    """iFME: the mean moves w / W of the way along the geodesic to each point, with W all the weight so far.

    The scatter grows by w · d(x, old mean) · d(x, new mean), which is Welford's update on a sphere.
    """

    mean: Array
    totals: Array
    axial: bool = False

    @classmethod
    def empty(cls, elements: int, dimension: int, *, axial: bool = False) -> Self:
        return cls(np.zeros((elements, dimension)), np.zeros((4, elements)), axial)

    def add(self, point: Array, weight: float = 1.0) -> None:
        element = sphere_kernels.advance(self.mean, self.totals, point, weight, self.axial)
        if element >= 0:
            raise sphere.AntipodalError(element=element)

    @property
    def count(self) -> Array:
        return np.asarray(self.totals[0].astype(np.int32))

    @property
    def dispersion(self) -> Array:
        """The root mean square angle to the mean, in radians; NaN at an element with no points."""
        return np.asarray(np.sqrt(self.totals[2] / np.where(self.totals[1] > 0, self.totals[1], np.nan)))

    @property
    def radius(self) -> Array:
        """No point is farther from the mean than this."""
        return np.asarray(self.totals[3])


@dataclass
class Resultant:
    """The extrinsic mean: the direction of Σ w x, or for axes the leading eigenvector of Σ w x xᵀ."""

    sums: Array
    totals: Array

    @classmethod
    def empty(cls, elements: int, dimension: int, *, axial: bool = False) -> Self:
        return cls(
            np.zeros((elements, dimension, dimension) if axial else (elements, dimension)),
            np.zeros((2, elements)),
        )

    def add(self, point: Array, weight: float = 1.0) -> None:
        self.sums += weight * (point[:, :, None] * point[:, None] if self.sums.ndim == 3 else point)
        self.totals += np.outer([1, weight], point.any(axis=1))

    @property
    def count(self) -> Array:
        return np.asarray(self.totals[0].astype(np.int32))

    def solve(self) -> tuple[Array, Array]:
        """The mean, zero where no direction is preferred, and the angle whose cosine is the mean cosine.

        For axes that is the root mean square cosine.
        """
        weight = np.where(self.totals[1] > 0, self.totals[1], np.nan)
        if self.sums.ndim == 3:
            values, vectors = np.linalg.eigh(self.sums)
            mean, preference = vectors[..., -1], (values[:, -1] - values[:, -2]) / weight
            cosine = np.sqrt(values[:, -1] / weight)
        else:
            mean = sphere.normalize(self.sums)
            preference = cosine = sphere.length(self.sums)[:, 0] / weight
        return np.where(preference[:, None] > _MIN_RESULTANT, mean, 0.0), np.arccos(np.minimum(cosine, 1))


@dataclass(frozen=True)
class BatchMean:
    """`fit` has the exact dispersion and radius; `gradient` (elements,) is the length of the last step."""

    fit: RunningMean
    iterations: int
    gradient: Array

    @property
    def unconverged(self) -> int:
        return int(np.count_nonzero(self.gradient > TOLERANCE))


def measure(passes: Passes, mean: Array, *, axial: bool = False) -> tuple[RunningMean, Array]:
    """The points' exact totals about a mean, and the weighted mean of their logarithms there."""
    fit, gradient = RunningMean(mean, np.zeros((4, len(mean))), axial), np.zeros(mean.shape)
    seen = 0
    for points, weights in passes():
        if (position := sphere_kernels.add_gradient(mean, points, weights, axial, gradient, fit.totals)) >= 0:
            raise sphere.AntipodalError(seen + position // len(mean), position % len(mean))
        seen += len(points)
    return fit, gradient / np.where(fit.totals[1] > 0, fit.totals[1], 1)[:, None]


def _starting_point(passes: Passes, axial: bool) -> Array:
    """The extrinsic mean, which does not depend on order; where there is none, the first point."""
    sums: Array | float = 0.0
    first: Array | None = None
    for points, weights in passes():
        first = np.zeros(points.shape[1:]) if first is None else first
        for point in points:
            if not (unseen := ~first.any(axis=1)).any():
                break
            first[unseen] = point[unseen]
        if not axial:
            sums += np.tensordot(weights, points, 1)
        elif points.shape[2] <= _LARGEST_AXIAL_START:
            sums += np.einsum("n,nsi,nsj->sij", weights, points, points)
        else:
            sums += np.einsum("n,nsk->sk", weights, np.where(sphere.dot(points, first) < 0, -points, points))
    assert first is not None and isinstance(sums, np.ndarray)
    start = sphere.normalize(np.linalg.eigh(sums)[1][..., -1] if sums.ndim == 3 else sums)
    return np.ascontiguousarray(np.where(sphere.length(start) * sphere.length(first) > 0, start, first))


def batch_mean(passes: Passes, *, axial: bool = False, start: Array | None = None) -> BatchMean:
    """The Fréchet mean by gradient descent, m ← exp_m(mean log_m x), with one pass for each step."""
    mean = _starting_point(passes, axial) if start is None else start
    iterations = 0
    while True:
        fit, gradient = measure(passes, mean, axial=axial)
        step, iterations = sphere.length(gradient)[:, 0], iterations + 1
        if step.max() <= TOLERANCE or iterations == MAX_ITERATIONS:
            return BatchMean(fit, iterations, step)
        mean = sphere.exp(mean, gradient)


def mean_of(points: Array, *, axial: bool = False, start: Array | None = None) -> BatchMean:
    """`batch_mean` of points (n, elements, k) in memory, with equal weights."""
    return batch_mean(lambda: [(points, np.ones(len(points)))], axial=axial, start=start)
