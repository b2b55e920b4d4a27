"""The locations that a spatial reference knows, on a grid of about 2 mm, and the ways to and from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frugal_cli.mri.filters import gaussian
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, subscripts, to_volume, world_positions
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each, spans

# Positions this close to a voxel's centre are that voxel, so a grid maps onto itself exactly.
SNAP = 1e-3
_ONE, _PIECE = np.uint64(1), 100_000


@kernel(fast=True, allocates=False)
def _interpolate(
    ranks: Array, values: Array, places: Array, start: int, stop: int, out: Array, cover: Array
) -> None:
    """`ranks` has a border of zeros, and `places` are in its voxels.

    Unlike `trilinear.interpolate`, it drops corners of a weight under SNAP, as saved models expect.
    """
    nz, ny, nx = ranks.shape
    for n in range(np.uint64(start), np.uint64(stop)):
        x, y, z = places[0, n], places[1, n], places[2, n]
        if not (0 < x < nx - 1 and 0 < y < ny - 1 and 0 < z < nz - 1):
            continue
        # Unsigned indices spare numba its check for negative ones.
        i, j, k = np.uint64(x), np.uint64(y), np.uint64(z)
        total = 0.0
        for plane, along_z in ((k, k + 1.0 - z), (k + _ONE, z - np.float64(k))):
            for line, along_y in ((j, j + 1.0 - y), (j + _ONE, y - np.float64(j))):
                if along_y * along_z <= SNAP:
                    continue
                for voxel, along_x in ((i, i + 1.0 - x), (i + _ONE, x - np.float64(i))):
                    weight, rank = along_x * along_y * along_z, ranks[plane, line, voxel]
                    if rank > 0 and weight > SNAP:
                        total += weight
                        for m in range(values.shape[1]):
                            out[m, n] += weight * values[np.uint64(rank - 1), m]
        cover[n] = total


class Interpolator:
    """Trilinear interpolation at world points (n, 3), over those voxels of a grid that have values."""

    def __init__(self, grid: Grid, points: Array) -> None:
        to_voxel = np.linalg.inv(grid.affine).astype(np.float32)
        self._grid, self._places = grid, to_voxel[:3, :3] @ points.astype(np.float32, copy=False).T
        self._places += to_voxel[:3, 3:] + 1

    def __call__(self, values: Array, indices: Array) -> tuple[Array, Array]:
        """`values` (rows, voxels) at the points, and the share of each point's weight that fell on them."""
        ranks = to_volume(np.arange(1, len(indices) + 1, dtype=np.int32), indices, self._grid)
        ranks, count = np.ascontiguousarray(np.pad(ranks.T, 1)), self._places.shape[1]
        out, cover = np.zeros((len(values), count), np.float32), np.zeros(count, np.float32)
        by_voxel = np.ascontiguousarray(values.T, np.float32)
        each(
            lambda piece: _interpolate(ranks, by_voxel, self._places, piece.start, piece.stop, out, cover),
            spans(count, _PIECE),
        )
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

    def smooth(self, values: Array, sigma_mm: float) -> Array:
        """Gaussian-weighted means over each voxel's neighbours in the domain."""
        return np.asarray(self.pool(values, sigma_mm) / self.support(sigma_mm))

    def support(self, sigma_mm: float) -> Array:
        """The share of each voxel's neighbourhood that lies in the domain."""
        if sigma_mm not in self._supports:
            self._supports[sigma_mm] = self.pool(np.ones(len(self)), sigma_mm)
        return self._supports[sigma_mm]
