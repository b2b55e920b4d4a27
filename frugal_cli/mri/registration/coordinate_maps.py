"""Reading a volume at world positions, and transforms stored as the position that each voxel goes to."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.jit import kernel


@kernel(inline=True)
def _cell(position: float, size: int, extend: bool) -> tuple[int, int, float]:
    """The voxel below a position, the step to the one above, and the weight of that one."""
    held = min(max(position, 0.0), size - 1.0)
    low = max(min(int(held), size - 2), 0)
    return low, min(size - 1, 1), (position if extend else held) - low


@kernel(inline=True)
def _mix(low: float, high: float, weight: float) -> float:
    # Written so that a NaN neighbour of no weight stays out.
    return low if weight == 0 else high if weight == 1 else low + weight * (high - low)


@kernel(fast=True)
def _trilinear(
    volume: Array, to_voxel: Array, points: Array, extend: bool, outside: float, out: Array
) -> None:
    nx, ny, nz = volume.shape
    for n in range(len(points)):
        a, b, c = points[n, 0], points[n, 1], points[n, 2]
        x = to_voxel[0, 0] * a + to_voxel[0, 1] * b + to_voxel[0, 2] * c + to_voxel[0, 3]
        y = to_voxel[1, 0] * a + to_voxel[1, 1] * b + to_voxel[1, 2] * c + to_voxel[1, 3]
        z = to_voxel[2, 0] * a + to_voxel[2, 1] * b + to_voxel[2, 2] * c + to_voxel[2, 3]
        inside = -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5
        if not (inside or (extend and np.isfinite(x + y + z))):
            out[n] = outside
            continue
        i, di, u = _cell(x, nx, extend)
        j, dj, v = _cell(y, ny, extend)
        k, dk, w = _cell(z, nz, extend)
        near = _mix(volume[i, j, k], volume[i, j, k + dk], w)
        near = _mix(near, _mix(volume[i, j + dj, k], volume[i, j + dj, k + dk], w), v)
        far = _mix(volume[i + di, j, k], volume[i + di, j, k + dk], w)
        far = _mix(far, _mix(volume[i + di, j + dj, k], volume[i + di, j + dj, k + dk], w), v)
        out[n] = _mix(near, far, u)


def _interpolate(volume: Array, grid: Grid, points: Array, *, extend: bool, outside: float) -> Array:
    to_voxel = np.linalg.inv(grid.affine)[:3]
    points = np.ascontiguousarray(points, np.float32)
    out = np.empty((*volume.shape[3:], len(points)), np.float32)
    for channel in np.ndindex(volume.shape[3:]):
        one, rows = volume[(..., *channel)], to_voxel
        if one.flags.f_contiguous:
            one, rows = one.T, rows[::-1]
        _trilinear(np.ascontiguousarray(one, np.float32), rows.copy(), points, extend, outside, out[channel])
    return np.moveaxis(out, -1, 0)


def sample(volume: Array, grid: Grid, points: Array, *, order: int, outside: float = 0.0) -> Array:
    """The values (n, ...) of a volume (x, y, z, ...) at world positions (n, 3).

    Order 0 takes the nearest voxel and keeps the data type; order 1 is trilinear, in float32.
    Positions beyond the faces of the outermost voxels get `outside`.
    """
    if order == 1:
        return _interpolate(volume, grid, points, extend=False, outside=float(outside))
    if order != 0:
        raise ValueError("order is 0 or 1")
    to_voxel = np.linalg.inv(grid.affine).astype(np.float32)
    indices = np.floor(to_voxel[:3, :3] @ points.T + (to_voxel[:3, 3:] + 0.5))
    inside = ((indices >= 0) & (indices < np.array(grid.shape)[:, None])).all(axis=0)
    indices[:, ~inside] = 0
    values = volume[tuple(indices.astype(np.intp))]
    values[~inside] = outside
    return np.asarray(values)


def voxel_positions(grid: Grid, mask: Array | None = None) -> Array:
    """World positions (n, 3) of all voxels or of those in a mask, in the order of `volume[mask]`."""
    affine = grid.affine.astype(np.float32)
    indices = np.ogrid[tuple(map(slice, grid.shape))] if mask is None else np.nonzero(mask)
    x, y, z = (index.astype(np.float32) for index in indices)
    return np.stack([row[0] * x + row[1] * y + (row[2] * z + row[3]) for row in affine[:3]], -1).reshape(
        -1, 3
    )


@dataclass(frozen=True, eq=False)
class CoordinateMap:
    """`coordinates` (x, y, z, 3) holds, for each voxel of `grid`, its world position in another space."""

    grid: Grid
    coordinates: Array

    def at(self, points: Array) -> Array:
        """Where world positions (n, 3) go. Past the grid, the map continues linearly."""
        moved = _interpolate(self.coordinates, self.grid, points, extend=True, outside=np.nan)
        return np.ascontiguousarray(moved)
