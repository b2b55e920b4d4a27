"""An image with its grid, and the filters that registration is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.mri.grids import Box, subgrid
from frugal_cli.mri.registration.coordinate_maps import sample, voxel_positions
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.jit import kernel

FWHM_PER_SIGMA = 2.355


@kernel(fast=True)
def _filter_across(source: Array, taps: Array, out: Array) -> None:
    """Along the middle axis of (a, n, b)."""
    size, radius = source.shape[1], len(taps) // 2
    for a in range(len(source)):
        for i in range(size):
            row, centre, weight = out[a, i], source[a, i], taps[radius]
            for b in range(len(row)):
                row[b] = weight * centre[b]
            for t in range(1, radius + 1):
                below, above = source[a, max(i - t, 0)], source[a, min(i + t, size - 1)]
                weight = taps[radius + t]
                for b in range(len(row)):
                    row[b] += weight * (below[b] + above[b])


def convolve(data: Array, taps: Sequence[Array]) -> Array:
    """Symmetric filters along the last three axes, in float32. Edge voxels repeat outwards."""
    data = np.ascontiguousarray(data, np.float32)
    for axis, weights in zip((-3, -2, -1), taps, strict=True):
        if len(weights) > 1:
            # The kernel is fast only across rows, so the last axis changes places with its neighbour.
            source = np.ascontiguousarray(data.swapaxes(-1, -2)) if axis == -1 else data
            folded = (-1, source.shape[-2], source.shape[-1])
            if axis == -3:
                folded = (-1, source.shape[-3], source.shape[-2] * source.shape[-1])
            data = np.empty_like(source)
            _filter_across(source.reshape(folded), weights.astype(np.float32), data.reshape(folded))
            data = np.ascontiguousarray(data.swapaxes(-1, -2)) if axis == -1 else data
    return data


def _gaussian_taps(sigma: float) -> Array:
    radius = int(2.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return np.asarray(taps / taps.sum())


def gaussian(data: Array, sigma: float | Array) -> Array:
    """Smooth the last three axes, with `sigma` in voxels."""
    return convolve(data, [_gaussian_taps(one) for one in np.broadcast_to(sigma, 3)])


def box_mean(data: Array, radius: int | Array) -> Array:
    return convolve(data, [np.full(2 * one + 1, 1 / (2 * one + 1)) for one in np.broadcast_to(radius, 3)])


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    grid: Grid

    def holding(self, data: Array) -> "Volume":
        return replace(self, data=data)

    def cropped(self, box: Box) -> "Volume":
        return Volume(np.ascontiguousarray(self.data[box]), subgrid(self.grid, box))

    def blurred(self, mm: float) -> "Volume":
        """Smoothed to the resolution of voxels of this size, along the axes where it is finer."""
        spacing = self.grid.spacing
        sigma = np.sqrt(np.maximum(mm**2 - spacing**2, 0)) / FWHM_PER_SIGMA / spacing
        return self.holding(gaussian(self.data, sigma))

    def coarsened(self, mm: float, *, blur: float | None = None) -> "Volume":
        """Blurred, then thinned to voxels of at most about this size."""
        strides = np.maximum(mm / self.grid.spacing + 0.2, 1).astype(int)
        return self.blurred(blur or mm).cropped(tuple(slice(None, None, int(step)) for step in strides))

    def at(self, points: Array, *, order: int = 1) -> Array:
        return sample(self.data, self.grid, points, order=order)

    def onto(self, grid: Grid) -> "Volume":
        """Trilinear resampling, after the blur that coarser voxels call for."""
        values = self.blurred(grid.spacing.min()).at(voxel_positions(grid))
        return Volume(values.reshape(grid.shape), grid)

    def grown(self, mm: float) -> Array:
        """A mask widened by about this distance, or narrowed if it is negative."""
        # A straight edge smoothed by σ falls to 0.16 at a distance of σ.
        share = gaussian(self.data, abs(mm) / self.grid.spacing)
        return np.asarray(share > (0.16 if mm > 0 else 0.84))
