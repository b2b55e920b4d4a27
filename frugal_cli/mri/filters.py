"""Separable filters of 3-D images. Edge voxels repeat outwards."""

from collections.abc import Sequence

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# Filtering this many voxels along all three axes before going on keeps them in the CPU's cache.
_SLAB_VOXELS = 60_000


@kernel(fast=True, allocates=False)
def _filter_rows(source: Array, offsets: Array, taps: Array, count: int, start: int, out: Array) -> None:
    """out[row, start + n] = Σ taps[t] · source[offsets[row, t] + n] for n < count, with symmetric taps."""
    # Unsigned indices spare the test for negative ones, so that the loops vectorise.
    rows, size = offsets.shape
    at, length = np.uint64(start), np.uint64(count)
    for row in range(rows):
        centre, weight = offsets[row, size // 2], taps[size // 2]
        for n in range(length):
            out[row, at + n] = weight * source[centre + n]
        for t in range(size // 2):
            below, above, weight = offsets[row, t], offsets[row, size - 1 - t], taps[t]
            for n in range(length):
                out[row, at + n] += weight * (source[below + n] + source[above + n])


def _filter_volumes(volumes: Array, taps: Sequence[Array], steps: Sequence[int], out: Array) -> None:
    """Each pass runs over whole planes as flat arrays, padded so that no row reads from the next."""
    _, nx, ny, nz = volumes.shape
    along_x, along_y, along_z = (np.array(one, np.float32) for one in taps)
    rx, ry, rz = (len(one) // 2 for one in taps)
    area, width, depth = ny * nz, nz + 2 * rz, max(_SLAB_VOXELS // (ny * nz), 1)
    tall, wide = np.empty((depth, ny + 2 * ry, nz), np.float32), np.empty((depth, ny, width), np.float32)
    planes, slab = np.empty((depth, ny * width), np.float32), np.arange(depth)[:, None]
    neighbours = np.arange(0, nx, steps[0])[:, None] + np.arange(-rx, rx + 1)
    in_x = (np.clip(neighbours, 0, nx - 1) * area).astype("u8")
    in_y = (slab * tall[0].size + np.arange(2 * ry + 1) * nz).astype("u8")
    in_z = (slab * wide[0].size + np.arange(2 * rz + 1)).astype("u8")
    for volume, filtered in zip(volumes, out, strict=True):
        for first in range(0, len(in_x), depth):
            offsets = in_x[first : first + depth]
            n = len(offsets)
            _filter_rows(volume.ravel(), offsets, along_x, area, ry * nz, tall.reshape(depth, -1))
            tall[:n, :ry], tall[:n, ry + ny :] = tall[:n, ry, None], tall[:n, ry + ny - 1, None]
            _filter_rows(tall.ravel(), in_y[:n], along_y, area, 0, planes)
            rows = planes[:n, :area].reshape(n, ny, nz)
            wide[:n, :, rz : rz + nz] = rows
            for k in range(rz):
                wide[:n, :, k], wide[:n, :, -1 - k] = rows[..., 0], rows[..., -1]
            _filter_rows(wide.ravel(), in_z[:n], along_z, ny * width - 2 * rz, 0, planes)
            filtered[first : first + n] = planes[:n].reshape(n, ny, width)[:, :: steps[1], : nz : steps[2]]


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
