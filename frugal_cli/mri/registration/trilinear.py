"""Trilinear interpolation of volumes.

It has two passes, because finding the cells vectorises and reading their corners does not.
"""

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each, spans

Shape = tuple[int, int, int]
# Past the outermost voxels a volume repeats them, continues linearly, or is 0 from their faces on.
REPEAT, EXTRAPOLATE, ZERO = range(3)
# The points in one pass, and in one thread's piece of work.
_CHUNK, _PIECE = 1024, 65_536


@kernel(fast=True, allocates=False)
def locate(
    to_voxel: Array, points: Array, first: int, shape: Shape, edge: int, cells: Array, weights: Array
) -> None:
    """For points (3, n) from `first` on: the flat index of each cell's first corner, and the offsets from it.

    With REPEAT, an offset is below 0 or equal to 1 only where the point was moved onto a face of the
    volume. With ZERO, it is NaN outside the volume.
    """
    start, before = np.uint64(first), np.float32(-1e-7 if edge == REPEAT else 0)
    for axis in range(3):
        a, b, c, d = to_voxel[axis, 0], to_voxel[axis, 1], to_voxel[axis, 2], to_voxel[axis, 3]
        end, last = np.float32(shape[axis] - 1), np.int32(shape[axis] - 1 - (shape[axis] > 1))
        size = shape[axis] if axis else 0
        for n in range(np.uint64(len(cells))):
            x = a * points[0, start + n] + b * points[1, start + n] + c * points[2, start + n] + d
            clamped = x if x > before else before
            clamped = clamped if clamped < end else end
            low = np.int32(clamped) if np.int32(clamped) < last else last
            if edge == ZERO and not abs(x - clamped) <= 0.5:
                clamped = np.float32(np.nan)
            weights[axis, n] = (x if edge == EXTRAPOLATE else clamped) - np.float32(low)
            cells[n] = cells[n] * size + low


@kernel(fast=True, allocates=False)
def blend(
    flat: Array, shape: Shape, cell: int, u: float, v: float, w: float
) -> tuple[float, float, float, float]:
    """The value and the gradient of a flattened volume at offsets u, v and w from a cell's first corner."""
    nx, ny, nz = shape
    dx, dy, dz = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    at = np.uint64(cell)
    c00, c01, c10, c11 = flat[at], flat[at + dy], flat[at + dx], flat[at + dx + dy]
    at += dz
    d00, d01, d10, d11 = flat[at] - c00, flat[at + dy] - c01, flat[at + dx] - c10, flat[at + dx + dy] - c11
    near, far = c00 + w * d00, c10 + w * d10
    near_y, far_y = c01 + w * d01 - near, c11 + w * d11 - far
    near, far = near + v * near_y, far + v * far_y
    near_z, far_z = d00 + v * (d01 - d00), d10 + v * (d11 - d10)
    return near + u * (far - near), far - near, near_y + u * (far_y - near_y), near_z + u * (far_z - near_z)


@kernel(fast=True, allocates=False)
def _mix(low: float, high: float, weight: float) -> float:
    return low if weight == 0 else high if weight == 1 else low + weight * (high - low)


@kernel(fast=True, allocates=False)
def _value(flat: Array, shape: Shape, cell: int, u: float, v: float, w: float) -> float:
    """As `blend`'s value, for images with gaps: a NaN corner that has no weight stays out of it."""
    nx, ny, nz = shape
    dx, dy, dz = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    a, b = np.uint64(cell), np.uint64(cell) + dx
    near = _mix(_mix(flat[a], flat[a + dz], w), _mix(flat[a + dy], flat[a + dy + dz], w), v)
    far = _mix(_mix(flat[b], flat[b + dz], w), _mix(flat[b + dy], flat[b + dy + dz], w), v)
    return _mix(near, far, u)


@kernel(fast=True, allocates=False)
def _interpolate(
    volumes: Array,
    shape: Shape,
    to_voxel: Array,
    points: Array,
    span: tuple[int, int],
    edge: int,
    scratch: tuple[Array, Array],
    out: Array,
) -> None:
    for first in range(span[0], span[1], _CHUNK):
        cells, weights = scratch[0][: span[1] - first], scratch[1]
        locate(to_voxel, points, first, shape, edge, cells, weights)
        for channel in range(len(volumes)):
            flat, values = volumes[channel], out[channel, first:]
            for n in range(np.uint64(len(cells))):
                u, v, w = weights[0, n], weights[1, n], weights[2, n]
                if edge == REPEAT:
                    values[n] = blend(flat, shape, cells[n], u, v, w)[0]
                else:
                    outside = edge == ZERO and np.isnan(u + v + w)
                    values[n] = 0 if outside else _value(flat, shape, cells[n], u, v, w)


def interpolate(
    volumes: Array, to_voxel: Array, points: Array, *, edge: int = REPEAT, precision: type = np.float32
) -> Array:
    """The values (c, n) of volumes (c, x, y, z) at points (3, n), which a matrix takes to voxel indices.

    The values are float32. `precision` is that of the indices and of the arithmetic.
    """
    channels, nx, ny, nz = volumes.shape
    out = np.empty((channels, points.shape[1]), np.float32)
    flat, points = np.ascontiguousarray(volumes, "f4").reshape(channels, -1), np.asarray(points, "f4")
    matrix: Array = np.ascontiguousarray(to_voxel[:3], precision)

    def fill(piece: slice) -> None:
        scratch = np.zeros(_CHUNK, np.uint32), np.empty((3, _CHUNK), matrix.dtype)
        _interpolate(flat, (nx, ny, nz), matrix, points, (piece.start, piece.stop), edge, scratch, out)

    each(fill, spans(points.shape[1], _PIECE))
    return out
