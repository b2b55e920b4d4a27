"""Foreground masks and a rough bias correction, which need no registration."""

import numpy as np
from scipy import ndimage

from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, voxel_positions

# Clipping keeps fat and vessels from outweighing the brain.
_MAX_INTENSITY = 1.4
# The ratio of white matter's intensity in a T1w to the head's local mean.
_WHITE_TO_HEAD = 1.3


def otsu_threshold(values: Array) -> float:
    """The cut that leaves the least variance within the two classes (Otsu 1979)."""
    counts, edges = np.histogram(values, 256, (0, float(values.max()) or 1))
    below, sums = np.cumsum(counts, dtype=float), np.cumsum(counts * edges[:-1].astype(float))
    between = (sums[-1] * below - sums * below[-1]) ** 2 / np.maximum(below * (below[-1] - below), 1)
    return float(edges[1 + between.argmax()])


def foreground(image: Volume, *, blur: float = 8) -> Volume:
    """Otsu's threshold on the square root of the image, which keeps the dim side of a bias field."""
    smooth = np.maximum(image.blurred(blur).data, 0)
    if not smooth.any():
        return image.with_data(smooth > 0)
    root = np.sqrt(np.minimum(smooth, np.quantile(smooth[smooth > 0], 0.99)))
    return image.with_data(root > otsu_threshold(root))


def remove_shading(image: Volume, sigma_mm: float = 25.0) -> Volume:
    """A rough bias correction: the image over its local mean, scaled so that white matter is near 1."""
    coarse = image.downsampled(4)
    head = foreground(coarse, blur=4).data
    if not head.any():
        return image
    sigma, median = sigma_mm / coarse.grid.spacing, np.median(coarse.data[head])
    clipped = np.minimum(coarse.data, np.quantile(coarse.data[head], 0.98)) * head
    level = (gaussian(clipped, sigma) + 1e-3 * median) / (gaussian(head, sigma) + 1e-3)
    field = CoordinateMap(coarse.grid, level[..., None]).at(voxel_positions(image.grid))
    field = _WHITE_TO_HEAD * np.maximum(field.reshape(image.grid.shape), 0.02 * median)
    return image.with_data(np.clip(image.data / field, 0, _MAX_INTENSITY))


def head_mask(image: Volume) -> Volume:
    """The foreground of a scan that may be shaded."""
    return foreground(remove_shading(image))


def fill_holes_by_slice(mask: Array, slice_axis: int) -> Array:
    """A mask with the holes filled in each of its slices, which are stacked along the axis `slice_axis`."""
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane.swapaxes(0, slice_axis)[1] = ndimage.generate_binary_structure(2, 1)
    gaps, count = ndimage.label(~mask, in_plane)
    reaches_edge = np.zeros(count + 1, bool)
    for axis in {0, 1, 2} - {slice_axis}:
        reaches_edge[gaps.take([0, -1], axis)] = True
    return np.asarray(mask | ~reaches_edge[gaps])


def field_of_view(image: Volume) -> Array:
    """The bounding box of the signal, without its outer slices, which head motion empties."""
    inner = np.zeros(image.grid.shape, bool)
    if image.data.any():
        box = bounding_box(image.data != 0)
        inner[tuple(slice(p.start + 1, p.stop - 1) if p.stop - p.start > 4 else p for p in box)] = True
    return inner
