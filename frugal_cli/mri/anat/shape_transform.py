"""A structure's shape as a point on a sphere: the Schrödinger distance transform (Deng et al. 2014)."""

import itertools

import numpy as np
from scipy import fft

from frugal_cli.mri.filters import gaussian
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box


def boundary_of(mask: Array, grid: Grid) -> tuple[Array, Array]:
    """The world positions (n, 3) of the faces between a mask and its outside, and the area (n,) of each.

    A slanted surface has more voxel faces than a level one. Each face therefore counts by its cosine
    with the smoothed surface, which makes the areas add up to the true one whatever the head's pose.
    """
    box, margin = bounding_box(mask), 3
    inside = np.pad(mask[box], margin)
    corner = np.array([part.start - margin for part in box])
    gradients = np.array(np.gradient(gaussian(inside, 1.0), *grid.spacing))
    positions, areas = [], []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        below = np.argwhere(np.diff(inside, axis=axis))
        normals = gradients[:, *below.T] + gradients[:, *(below + step).T]
        sizes = np.linalg.norm(normals, axis=0)
        cosines = np.divide(np.abs(normals[axis]), sizes, out=np.ones(len(below)), where=sizes > 1e-6)
        positions.append(grid.to_world(below + corner + step / 2))
        areas.append(cosines * grid.voxel_mm3 / grid.spacing[axis])
    return np.concatenate(positions), np.concatenate(areas)


def schrodinger_transform(points: Array, weights: Array, grid: Grid, tau: float) -> Array:
    """ψ(x) ∝ Σ_k w_k exp(−‖x − y_k‖ / τ) on a grid, with unit sum of squares, from world positions y_k.

    The points are shared among their eight nearest voxels, and the sum is a convolution.
    """
    indices = (points - grid.affine[:3, 3]) @ np.linalg.inv(grid.affine[:3, :3]).T
    low = np.floor(indices).astype(int)
    start = np.minimum(low.min(axis=0), 0)
    extent = np.maximum(low.max(axis=0) + 2, grid.shape) - start
    # Twice the extent, so that the convolution does not wrap around.
    shape = tuple(fft.next_fast_len(2 * int(size), real=True) for size in extent)
    sources = np.zeros(shape)
    for corner in itertools.product((0, 1), repeat=3):
        shares = (1 - np.abs(indices - low - corner)).prod(axis=1)
        np.add.at(sources, tuple((low + corner - start).T), weights * shares)
    steps = [fft.fftfreq(size) * size * mm for size, mm in zip(shape, grid.spacing, strict=True)]
    x, y, z = np.ix_(*steps)
    spectrum = fft.rfftn(sources) * fft.rfftn(np.exp(-np.sqrt(x**2 + y**2 + z**2) / tau))
    window = tuple(slice(-first, size - first) for first, size in zip(start, grid.shape, strict=True))
    field = np.maximum(fft.irfftn(spectrum, shape)[window], 0)
    return np.asarray(field / np.linalg.norm(field))
