"""Reading a volume at world positions, and transforms stored as the position that each voxel goes to."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.registration.trilinear import EXTRAPOLATE, ZERO, interpolate
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


def _interpolate(volume: Array, grid: Grid, points: Array, edge: int) -> Array:
    channels = np.moveaxis(volume.reshape(*volume.shape[:3], -1), 3, 0)
    to_voxel = np.linalg.inv(grid.affine)[:3]
    if channels[0].flags.f_contiguous:
        # NIfTI's order, which then needs no copy.
        channels, to_voxel = channels.transpose(0, 3, 2, 1), to_voxel[::-1]
    values = interpolate(channels, to_voxel, np.ascontiguousarray(points).T, edge=edge, precision=np.float64)
    return values.T.reshape(len(points), *volume.shape[3:])


def sample(volume: Array, grid: Grid, points: Array, *, order: int) -> Array:
    """The values (n, ...) of a volume (x, y, z, ...) at world positions (n, 3).

    Order 0 takes the nearest voxel and keeps the data type; order 1 is trilinear, in float32.
    Positions beyond the faces of the outermost voxels get 0.
    """
    if order == 1:
        return _interpolate(volume, grid, points, ZERO)
    if order != 0:
        raise ValueError("order is 0 or 1")
    to_voxel = np.linalg.inv(grid.affine).astype(np.float32)
    indices = np.floor(to_voxel[:3, :3] @ points.T + (to_voxel[:3, 3:] + 0.5))
    inside = ((indices >= 0) & (indices < np.array(grid.shape)[:, None])).all(axis=0)
    indices[:, ~inside] = 0
    values = volume[tuple(indices.astype(np.intp))]
    values[~inside] = 0
    return np.asarray(values)


@dataclass(frozen=True, eq=False)
class CoordinateMap:
    """`coordinates` (x, y, z, 3) holds, for each voxel of `grid`, its world position in another space."""

    grid: Grid
    coordinates: Array

    def at(self, points: Array) -> Array:
        """Where world positions (n, 3) go. Past the grid, the map continues linearly."""
        return np.ascontiguousarray(_interpolate(self.coordinates, self.grid, points, EXTRAPOLATE))
