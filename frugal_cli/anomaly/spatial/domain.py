"""The locations that a spatial reference knows, on a grid of about 2 mm, and the ways to and from them."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.voxels import subscripts, to_volume, world_positions
from frugal_cli.mri.filters import gaussian
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.jit import kernel

WORKING_MM = 2.0
# A trend may bend once in this distance: more slowly than any lesion that we look for.
_TREND_MM = 40.0
_TREND_DEGREE = 3
# Positions this close to a voxel's centre are that voxel, so a grid maps onto itself exactly.
SNAP = 1e-3


def working_grid(grid: Grid) -> Grid:
    """Blocks of the grid's voxels that come nearest to 2 mm. Pooling leaves nothing finer to find."""
    return in_blocks(grid, np.round(WORKING_MM / grid.spacing))


def in_blocks(grid: Grid, factors: Array) -> Grid:
    """The grid with this many voxels joined along each axis."""
    factors = np.clip(factors, 1, grid.shape).astype(int)
    to_fine = np.diag([*factors, 1.0])
    to_fine[:3, 3] = (factors - 1) / 2
    shape = tuple(int(size) for size in -(-np.array(grid.shape) // factors))
    return Grid(shape, grid.affine @ to_fine, grid.space)


@kernel(fast=True, allocates=False)
def _interpolate(
    ranks: Array, values: Array, to_voxel: Array, points: Array, out: Array, cover: Array
) -> None:
    nz, ny, nx = ranks.shape
    for n in range(len(points)):
        a, b, c = points[n, 0], points[n, 1], points[n, 2]
        x = to_voxel[0, 0] * a + to_voxel[0, 1] * b + to_voxel[0, 2] * c + to_voxel[0, 3]
        y = to_voxel[1, 0] * a + to_voxel[1, 1] * b + to_voxel[1, 2] * c + to_voxel[1, 3]
        z = to_voxel[2, 0] * a + to_voxel[2, 1] * b + to_voxel[2, 2] * c + to_voxel[2, 3]
        if not (-1 < x < nx and -1 < y < ny and -1 < z < nz):
            continue
        i0, j0, k0 = int(x + 1) - 1, int(y + 1) - 1, int(z + 1) - 1
        total = 0.0
        for k in range(max(k0, 0), min(k0 + 2, nz)):
            for j in range(max(j0, 0), min(j0 + 2, ny)):
                across = (1 - abs(z - k)) * (1 - abs(y - j))
                if across <= SNAP:
                    continue
                for i in range(max(i0, 0), min(i0 + 2, nx)):
                    weight, rank = across * (1 - abs(x - i)), ranks[k, j, i] - 1
                    if rank >= 0 and weight > SNAP:
                        total += weight
                        for m in range(len(values)):
                            out[m, n] += weight * values[m, rank]
        cover[n] = total
        if total > 0:
            for m in range(len(values)):
                out[m, n] /= total


def interpolate(values: Array, indices: Array, grid: Grid, points: Array) -> tuple[Array, Array]:
    """Values (features, voxels) at world points (n, 3), trilinear over the voxels that exist.

    Also returns the share of each point's weight that fell on such voxels.
    """
    ranks = to_volume(np.arange(1, len(indices) + 1, dtype=np.int32), indices, grid).T
    out, cover = np.zeros((len(values), len(points)), np.float32), np.zeros(len(points), np.float32)
    arrays = (np.ascontiguousarray(array, np.float32) for array in (values, points))
    _interpolate(ranks, next(arrays), np.linalg.inv(grid.affine), next(arrays), out, cover)
    return out, cover


@dataclass(frozen=True, eq=False)
class Domain:
    """The voxels of `grid` at the rising flat `indices`. Values on it are (..., voxels)."""

    grid: Grid
    indices: Array
    _supports: dict[float, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def cropped(cls, grid: Grid, indices: Array) -> "Domain":
        """The same voxels, in the same order, on the smallest grid that holds them."""
        places = subscripts(indices, grid)
        corner = places.min(axis=1)
        shape = tuple(int(size) for size in places.max(axis=1) - corner + 1)
        affine = grid.affine.copy()
        affine[:3, 3] = grid.to_world(corner)
        return cls(
            Grid(shape, affine, grid.space), np.ravel_multi_index(places - corner[:, None], shape, order="F")
        )

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def positions(self) -> Array:
        return world_positions(self.indices, self.grid)

    @property
    def _degrees(self) -> Array:
        return np.asarray(np.minimum(self.grid.shape * self.grid.spacing // _TREND_MM, _TREND_DEGREE))

    @property
    def trend_degree(self) -> int:
        """The highest degree of a gain field that the domain's extent can bear."""
        return int(np.median(self._degrees))

    @cached_property
    def trends(self) -> Array:
        """Polynomials of position (terms, voxels), of a degree that the domain's extent can bear."""
        x, y, z = (2 * subscripts(self.indices, self.grid) / np.array(self.grid.shape)[:, None] - 1).astype(
            "f4"
        )
        powers = itertools.product(*(range(int(degree) + 1) for degree in self._degrees))
        return np.array([x**a * y**b * z**c for a, b, c in powers if a + b + c <= _TREND_DEGREE])

    @cached_property
    def _bordered(self) -> tuple[tuple[int, ...], Array]:
        """The shape, and our flat indices, with a border of zeros that a filter can repeat outwards."""
        shape = tuple(size + 2 for size in self.grid.shape)
        return shape, np.ravel_multi_index(subscripts(self.indices, self.grid) + 1, shape, order="F")

    def pool(self, values: Array, sigma_mm: float) -> Array:
        """Gaussian-weighted sums over each voxel's neighbours in the domain."""
        shape, places = self._bordered
        volume, pooled = np.zeros(shape[::-1], np.float32), np.empty(values.shape, np.float32)
        for row in np.ndindex(values.shape[:-1]):
            volume.reshape(-1)[places] = values[row]
            pooled[row] = gaussian(volume, sigma_mm / self.grid.spacing[::-1]).take(places)
        return pooled

    def support(self, sigma_mm: float) -> Array:
        """The share of each voxel's neighbourhood that lies in the domain."""
        if sigma_mm not in self._supports:
            self._supports[sigma_mm] = self.pool(np.ones(len(self)), sigma_mm)
        return self._supports[sigma_mm]
