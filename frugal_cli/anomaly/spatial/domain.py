"""The locations that a spatial reference knows, on a grid of about 2 mm, and the ways to and from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.polynomials import PolynomialBasis, powers
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, in_blocks, subscripts, to_volume, world_positions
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


@kernel(fast=True, allocates=False)
def _interpolate(ranks: Array, values: Array, places: Array, out: Array, cover: Array) -> None:
    """`ranks` has a border of zeros, and `places` are in its voxels.

    Unlike `trilinear.interpolate`, it drops corners of a weight under SNAP, as saved models expect.
    """
    nz, ny, nx = ranks.shape
    for n in range(places.shape[1]):
        x, y, z = places[0, n], places[1, n], places[2, n]
        if not (0 < x < nx - 1 and 0 < y < ny - 1 and 0 < z < nz - 1):
            continue
        i, j, k = np.int64(x), np.int64(y), np.int64(z)
        total = 0.0
        for corner in range(8):
            a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
            weight = (x - i if a else i + 1 - x) * (y - j if b else j + 1 - y) * (z - k if c else k + 1 - z)
            rank = ranks[k + c, j + b, i + a] - 1
            if rank >= 0 and weight > SNAP:
                total += weight
                for m in range(values.shape[1]):
                    out[m, n] += weight * values[rank, m]
        cover[n] = total


def interpolate(values: Array, indices: Array, grid: Grid, points: Array) -> tuple[Array, Array]:
    """Values (features, voxels) at world points (n, 3), trilinear over the voxels that exist.

    Also returns the share of each point's weight that fell on such voxels.
    """
    ranks = np.pad(to_volume(np.arange(1, len(indices) + 1, dtype=np.int32), indices, grid).T, 1)
    to_voxel = np.linalg.inv(grid.affine).astype(np.float32)
    places = to_voxel[:3, :3] @ points.astype(np.float32, copy=False).T
    places += to_voxel[:3, 3:] + 1
    out, cover = np.zeros((len(values), len(points)), np.float32), np.zeros(len(points), np.float32)
    _interpolate(np.ascontiguousarray(ranks), np.ascontiguousarray(values.T, np.float32), places, out, cover)
    out /= np.maximum(cover, np.float32(SNAP))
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
        return np.asarray(
            np.minimum(np.multiply(self.grid.shape, self.grid.spacing) // _TREND_MM, _TREND_DEGREE)
        )

    @property
    def trend_degree(self) -> int:
        """The highest degree of a gain field that the domain's extent can bear."""
        return int(np.median(self._degrees))

    @cached_property
    def trends(self) -> Array:
        """Polynomials of position (terms, voxels), of a degree that the domain's extent can bear."""
        coordinates = 2 * subscripts(self.indices, self.grid) / np.array(self.grid.shape)[:, None] - 1
        return PolynomialBasis(_TREND_DEGREE, powers, self._degrees).at(coordinates.astype(np.float32))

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
