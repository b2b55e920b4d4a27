"""Separable filters of 3-D images. Edge voxels repeat outwards."""

from collections.abc import Sequence

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each, spans

# The voxels in one thread's piece of work.
_PIECE_VOXELS = 200_000


@kernel(fast=True, allocates=False)
def _filter_line(source: Array, offsets: Array, taps: Array, count: int, start: int, out: Array) -> None:
    """out[start + n] = Σ taps[t] · source[offsets[t] + n] for n < count, with symmetric taps."""
    # Unsigned indices spare the test for negative ones, so that the loops vectorise.
    at, length, last, radius = np.uint64(start), np.uint64(count), len(taps) - 1, len(taps) // 2
    # A pass adds two pairs of taps. The first has the centre, and the odd pair if there is one.
    odd = radius % 2
    centre, a, b, inner, outer = offsets[radius], offsets[0], offsets[last], taps[radius], taps[0]
    for n in range(length):
        value = inner * source[centre + n]
        out[at + n] = value + outer * (source[a + n] + source[b + n]) if odd else value
    for t in range(odd, radius, 2):
        a, b, c, d = offsets[t], offsets[last - t], offsets[t + 1], offsets[last - t - 1]
        outer, inner = taps[t], taps[t + 1]
        for n in range(length):
            out[at + n] += outer * (source[a + n] + source[b + n]) + inner * (source[c + n] + source[d + n])


@kernel(fast=True, allocates=False)
def _filter_planes(
    source: Array,
    shape: tuple[int, int, int, int],
    offsets: tuple[Array, Array, Array],
    taps: tuple[Array, Array, Array],
    scratch: Array,
    out: Array,
) -> None:
    """One plane at a time stays in the CPU's cache. Each pass runs over it as a flat, padded array."""
    (ny, nz, step_y, step_z), padded, plane = shape, scratch[0], scratch[1]
    ry, rz = len(taps[1]) // 2, len(taps[2]) // 2
    width, length = nz + 2 * rz, np.uint64(nz)
    for x in range(len(out)):
        _filter_line(source, offsets[0][x], taps[0], ny * nz, ry * nz, padded)
        for y in range(ry):
            for z in range(nz):
                padded[y * nz + z] = padded[ry * nz + z]
                padded[(ry + ny + y) * nz + z] = padded[(ry + ny - 1) * nz + z]
        _filter_line(padded, offsets[1], taps[1], ny * nz, 0, plane)
        for y in range(out.shape[1]):
            row, at = np.uint64(y * step_y * nz), np.uint64(y * width + rz)
            for n in range(length):
                padded[at + n] = plane[row + n]
            for z in range(rz):
                padded[y * width + z] = plane[row]
                padded[y * width + rz + nz + z] = plane[row + length - np.uint64(1)]
        _filter_line(padded, offsets[2], taps[2], out.shape[1] * width - 2 * rz, 0, plane)
        for y in range(out.shape[1]):
            row = np.uint64(y * width)
            if step_z == 1:
                for n in range(length):
                    out[x, y, n] = plane[row + n]
            else:
                for z in range(out.shape[2]):
                    out[x, y, z] = plane[y * width + z * step_z]


def _filter_volumes(volumes: Array, taps: Sequence[Array], steps: Sequence[int], out: Array) -> None:
    count, nx, ny, nz = volumes.shape
    along_x, along_y, along_z = (np.array(one, np.float32) for one in taps)
    rx, ry, rz = (len(one) // 2 for one in taps)
    neighbours = np.clip(np.arange(0, nx, steps[0])[:, None] + np.arange(-rx, rx + 1), 0, nx - 1)
    in_x = (
        ((neighbours + nx * np.arange(count)[:, None, None]) * (ny * nz)).reshape(-1, 2 * rx + 1).astype("u8")
    )
    in_y, in_z = np.arange(2 * ry + 1, dtype="u8") * np.uint64(nz), np.arange(2 * rz + 1, dtype="u8")
    shape, planes = (ny, nz, int(steps[1]), int(steps[2])), out.reshape(-1, *out.shape[2:])

    def filter_piece(piece: slice) -> None:
        scratch, offsets = np.empty((2, (ny + 2 * ry) * (nz + 2 * rz)), np.float32), (in_x[piece], in_y, in_z)
        _filter_planes(volumes.ravel(), shape, offsets, (along_x, along_y, along_z), scratch, planes[piece])

    each(filter_piece, spans(len(planes), _PIECE_VOXELS // (ny * nz) + 1))


def convolve(
    data: Array, taps: Sequence[Array], *, steps: Sequence[int] = (1, 1, 1), out: Array | None = None
) -> Array:
    """Symmetric filters along the last three axes, in float32, keeping the voxels that are `steps` apart.

    `out`, a C-ordered float32 array other than `data`, saves allocating the result.
    """
    kept = data[..., :: steps[0], :: steps[1], :: steps[2]]
    if out is None:
        if not data.size or all(len(one) == 1 for one in taps):
            return np.ascontiguousarray(kept, np.float32)
        if data.ndim == 3 and np.isfortran(data):
            # NIfTI's order. Reordering the result is cheaper than reordering the input, if it is smaller.
            return np.ascontiguousarray(convolve(data.T, taps[::-1], steps=steps[::-1]).T)
        out = np.empty(kept.shape, np.float32)
    volumes = np.require(data, np.float32, ("C", "W")).reshape(-1, *data.shape[-3:])
    _filter_volumes(volumes, taps, steps, out.reshape(-1, *out.shape[-3:]))
    return out


def _gaussian_taps(sigma: float) -> Array:
    radius = int(2.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return np.asarray(taps / taps.sum())


def gaussian(
    data: Array, sigma: float | Array, *, steps: Sequence[int] = (1, 1, 1), out: Array | None = None
) -> Array:
    """Smooth the last three axes, with `sigma` in voxels. `steps` and `out` are those of `convolve`."""
    return convolve(data, [_gaussian_taps(one) for one in np.broadcast_to(sigma, 3)], steps=steps, out=out)


def box_mean(data: Array, radius: int | Array, *, out: Array | None = None) -> Array:
    taps = [np.full(2 * one + 1, 1 / (2 * one + 1)) for one in np.broadcast_to(radius, 3)]
    return convolve(data, taps, out=out)
