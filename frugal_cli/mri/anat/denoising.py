"""Non-local means (Buades et al. 2005; Coupé et al. 2008) for a 3-D image."""

import itertools

import numpy as np

from frugal_cli.mri.filters import convolve
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each

SEARCH_RADIUS = 2
_SLAB = 24


def noise_level(image: Array, uniform: Array) -> float:
    """The noise's standard deviation, from second differences within one tissue. 0 if there is none."""
    residuals = convolve(image, [np.array([-1, 2, -1]) / np.sqrt(6)] * 3)[uniform]
    return SD_PER_MAD * float(np.median(np.abs(residuals))) if residuals.size else 0.0


@kernel(fast=True)
def _sum_of_three(source: Array, stride: int, out: Array) -> None:
    below, centre, above, target = source, source[stride:], source[2 * stride :], out[stride:]
    for i in range(len(above)):
        target[i] = below[i] + centre[i] + above[i]


@kernel(fast=True)
def _average_similar(flat: Array, shifts: Array, strides: Array, sums: Array, weights: Array) -> None:
    """On a flattened image in units of the noise, a neighbour is a fixed shift, so every loop vectorises."""
    first, second = np.zeros_like(flat), np.zeros_like(flat)
    for shift in shifts:
        other, other_sums, other_weights = flat[shift:], sums[shift:], weights[shift:]
        for i in range(len(other)):
            first[i] = (flat[i] - other[i]) * (flat[i] - other[i])
        _sum_of_three(first, strides[0], second)
        _sum_of_three(second, strides[1], first)
        _sum_of_three(first, strides[2], second)
        for i in range(len(other)):
            excess = max(second[i] * np.float32(1 / 54) - np.float32(1), np.float32(0))
            root = max(np.float32(1) - np.float32(0.5) * excess, np.float32(0))
            second[i] = (root * root) * (root * root)
            sums[i] += second[i] * other[i]
            weights[i] += second[i]
        for i in range(len(other)):
            other_sums[i] += second[i] * flat[i]
            other_weights[i] += second[i]


def non_local_means(image: Array, sigma: float) -> Array:
    """Each voxel averaged with those within two voxels whose 3×3×3 patches differ by noise alone.

    A neighbour weighs (1 − e/2)⁴ for 0 ≤ e ≤ 2, where e = max(d²/2σ² − 1, 0) and d² is the mean
    squared difference of the patches. This is close to exp(−2e), and far quicker.
    """
    if not sigma > 1e-6 * np.abs(image).max():
        return image
    rim = SEARCH_RADIUS + 1
    padded = np.pad((image / sigma).astype(np.float32), rim, "reflect")
    strides = np.array([padded[0].size, padded.shape[2], 1])
    shifts = np.array(list(itertools.product(range(1 - rim, rim), repeat=3))) @ strides
    out = np.empty(image.shape, np.float32)

    def denoise(start: int) -> None:
        slab = np.ascontiguousarray(padded[start : start + _SLAB + 2 * rim])
        sums, weights = slab.copy(), np.ones_like(slab)
        _average_similar(slab.ravel(), shifts[shifts > 0], strides, sums.ravel(), weights.ravel())
        out[start : start + _SLAB] = sigma * (sums / weights)[rim:-rim, rim:-rim, rim:-rim]

    each(denoise, range(0, len(image), _SLAB))
    return out
