"""Principal geodesic analysis on a product of spheres, in batch and one point at a time.

A point is (elements, k). Where it is missing, a zero vector, it counts as lying at the mean.
No matrix is ever dimension by dimension, unless there are more points than dimensions.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere import kernels as sphere_kernels
from frugal_cli.geometry.sphere.means import RunningMean, mean_of
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

# iPGA keeps these beyond the components wanted, so that truncation hardly affects the leading ones.
SPARE_COMPONENTS = 20
# A variance below this share of the largest is rounding, as is any below the square of rounding itself.
_NULL_SHARE, _NULL_VARIANCE = 1e-12, 1e-28


@dataclass(frozen=True)
class PgaFit:
    """Orthonormal `components` (r, elements, k), tangent at `mean` unless `flat`, with `variances` (r,)."""

    mean: Array
    components: Array
    variances: Array
    total_variance: float
    axial: bool = False
    flat: bool = False

    def scores(self, points: Array) -> Array:
        """The coordinates (n, r) of points (n, elements, k) along the components."""
        offsets = (_flat_offsets if self.flat else sphere.log)(self.mean, points, axial=self.axial)
        return np.asarray(offsets.reshape(len(points), -1) @ self.components.reshape(-1, self.mean.size).T)

    def modes(self, deviations: float) -> Array:
        """The points (r, elements, k) that lie so many standard deviations along each component."""
        steps = deviations * np.sqrt(self.variances)[:, None, None] * self.components
        return sphere.normalize(self.mean + steps) if self.flat else sphere.exp(self.mean, steps)


def _leading(scatter: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` eigenvalues that are not rounding, largest first, and their eigenvectors as rows."""
    values, vectors = np.linalg.eigh(scatter)
    real = np.count_nonzero(values > max(_NULL_SHARE * values.max(initial=0), _NULL_VARIANCE))
    return values[::-1][: min(count, real)], np.ascontiguousarray(vectors.T[::-1][: min(count, real)])


def _signed(components: Array, shape: tuple[int, ...]) -> Array:
    """Components (r, dimensions) with their largest entry positive, so that every method agrees in sign."""
    for component in components:
        if component.max() < -component.min():
            component *= -1
    return components.reshape(len(components), *shape)


def _decompose(mean: Array, offsets: Array, count: int, *, axial: bool, flat: bool) -> PgaFit:
    rows = offsets.reshape(len(offsets), -1)
    wide = len(rows) < rows.shape[1]
    scatter = rows @ rows.T if wide else rows.T @ rows
    values, vectors = _leading(scatter, min(count, len(rows) - 1))
    components = _signed((vectors / np.sqrt(values)[:, None]) @ rows if wide else vectors, mean.shape)
    dof = max(len(rows) - 1, 1)
    return PgaFit(mean, components, values / dof, float(np.trace(scatter)) / dof, axial, flat)


def _intrinsic_mean(points: Array, axial: bool) -> Array:
    descent = mean_of(points, axial=axial)
    if descent.unconverged:
        warn(
            "not-converged",
            "The batch mean did not converge at every element: the points may cover the whole sphere.",
        )
    return sphere.upright(descent.fit.mean) if axial else descent.fit.mean


def batch_pga(points: Array, count: int, *, axial: bool = False) -> PgaFit:
    """PCA of the logarithms of points (n, elements, k) at their Fréchet mean (Fletcher et al. 2004)."""
    mean = _intrinsic_mean(points, axial)
    return _decompose(mean, sphere.log(mean, points, axial=axial), count, axial=axial, flat=False)


def _facing(mean: Array, points: Array) -> Array:
    return np.where(sphere.dot(points, mean) < 0, -points, points)


def _flat_offsets(mean: Array, points: Array, *, axial: bool) -> Array:
    offsets = (_facing(mean, points) if axial else points) - mean
    offsets *= sphere.dot(points, points) * sphere.dot(mean, mean) > 0
    return np.asarray(offsets)


def plain_pca(points: Array, count: int, *, axial: bool = False) -> PgaFit:
    """PCA of the vectors themselves, about their arithmetic mean. Axes are first flipped to one side."""
    vectors = _facing(_intrinsic_mean(points, axial), points) if axial else points
    mean = vectors.sum(axis=0) / np.maximum(np.count_nonzero(sphere.dot(points, points), axis=0), 1)
    return _decompose(mean, _flat_offsets(mean, points, axial=axial), count, axial=axial, flat=True)


@dataclass
class IncrementalPGA:
    """iPGA (Salehian et al. 2015), with the decomposition updated instead of redone.

    The scatter of the tangent vectors is Bᵀ S B, for the orthonormal rows B of `basis` in use and the small
    matrix S in `scatter`. When the mean moves, B is parallel-transported with it, and the point adds
    n / (n + 1) y yᵀ, with y its transported logarithm. A full basis is truncated to its leading half.
    """

    running: RunningMean
    basis: Array
    scatter: Array
    points: int = 0

    @classmethod
    def empty(cls, elements: int, dimension: int, rank: int, *, axial: bool = False) -> Self:
        capacity = 2 * min(rank, elements * dimension)
        running = RunningMean.empty(elements, dimension, axial=axial)
        return cls(running, np.zeros((capacity, elements, dimension)), np.zeros((0, 0)))

    @property
    def rank(self) -> int:
        """The number of components that survive truncation."""
        return len(self.basis) // 2

    @property
    def _rows(self) -> Array:
        return self.basis.reshape(len(self.basis), -1)[: len(self.scatter)]

    def add(self, point: Array) -> None:
        if len(self.scatter) == len(self.basis):
            values, vectors = _leading(self.scatter, self.rank)
            self._rows[: len(values)] = vectors @ self._rows
            self.scatter = np.diag(values)
        mean, earlier = self.running.mean, self.running.totals[0][:, None]
        heading = sphere.log(mean, point, axial=self.running.axial)
        theta = sphere.length(heading)
        heading /= np.where(theta > 0, theta, 1)
        step = theta / (earlier + 1)
        bend = (np.cos(step) - 1) * heading - np.sin(step) * mean
        offset = (heading + bend) * (theta * np.sqrt(earlier / (earlier + 1)))
        inside, outside = np.empty(len(self.scatter)), offset.copy()
        sphere_kernels.transport(self.basis[: len(inside)], heading, bend, offset, inside, outside)
        self.running.add(point)
        self._absorb(inside, outside.ravel(), float(np.linalg.norm(offset)))
        self.points += 1

    def _absorb(self, inside: Array, outside: Array, size: float) -> None:
        """Add y yᵀ to the scatter, given y's coordinates in the basis, its residual, and its length."""
        rows = self._rows
        if np.linalg.norm(outside) < 0.5 * size:
            # Reorthogonalise: after much cancellation, one projection is not enough.
            outside -= (rows @ outside) @ rows
        if (remainder := np.linalg.norm(outside)) > max(1e-9 * size, 1e-14):
            self.basis[len(rows)] = (outside / remainder).reshape(self.basis.shape[1:])
            inside = np.append(inside, remainder)
        scatter = np.outer(inside, inside)
        scatter[: len(rows), : len(rows)] += self.scatter
        self.scatter = scatter

    def analysis(self, count: int) -> PgaFit:
        values, vectors = _leading(self.scatter, count)
        mean, axial, dof = self.running.mean.copy(), self.running.axial, max(self.points - 1, 1)
        components = vectors @ self._rows
        if axial:
            signs = np.where(sphere.dot(sphere.upright(mean), mean) < 0, -1, 1)
            mean, components = mean * signs, components * np.repeat(signs, mean.shape[1])
        total = float(self.running.totals[2].sum()) / dof
        return PgaFit(mean, _signed(components, mean.shape), values / dof, total, axial)


def incremental_pga(points: Array, count: int, *, axial: bool = False) -> PgaFit:
    """iPGA of points (n, elements, k), taken in order."""
    model = IncrementalPGA.empty(points.shape[1], points.shape[2], count + SPARE_COMPONENTS, axial=axial)
    for point in points:
        model.add(point)
    return model.analysis(count)


METHODS = {"ipga": incremental_pga, "pga": batch_pga, "pca": plain_pca}
