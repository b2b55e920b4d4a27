"""Telling a head from the air around it, before anything is registered."""

import numpy as np
from scipy import ndimage

from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, voxel_positions

# Clipping keeps fat and vessels from outweighing the brain.
_BRIGHTEST = 1.4
# White matter in a T1w, against the head around it.
_WHITE_TO_HEAD = 1.3


def otsu_threshold(values: Array) -> float:
    """The cut that leaves the least variance within the two classes (Otsu 1979)."""
    counts, edges = np.histogram(values, 256, (0, float(values.max()) or 1))
    below, sums = np.cumsum(counts, dtype=float), np.cumsum(counts * edges[:-1].astype(float))
    between = (sums[-1] * below - sums * below[-1]) ** 2 / np.maximum(below * (below[-1] - below), 1)
    return float(edges[1 + between.argmax()])


def foreground(image: Volume, *, blur: float = 8) -> Volume:
    """The voxels that are bright. The square root keeps the dim side of a bias field among them."""
    smooth = np.maximum(image.blurred(blur).data, 0)
    if not smooth.any():
        return image.with_data(smooth > 0)
    root = np.sqrt(np.minimum(smooth, np.quantile(smooth[smooth > 0], 0.99)))
    return image.with_data(root > otsu_threshold(root))


def levelled(image: Volume, sigma_mm: float = 25.0) -> Volume:
    """The image with its slow changes of intensity divided out, so that a T1w's white matter is near 1."""
    coarse = image.coarsened(4)
    head = foreground(coarse, blur=4).data
    if not head.any():
        return image
    sigma, usual = sigma_mm / coarse.grid.spacing, np.median(coarse.data[head])
    held = np.minimum(coarse.data, np.quantile(coarse.data[head], 0.98)) * head
    level = (gaussian(held, sigma) + 1e-3 * usual) / (gaussian(head, sigma) + 1e-3)
    field = CoordinateMap(coarse.grid, level[..., None]).at(voxel_positions(image.grid))
    field = _WHITE_TO_HEAD * np.maximum(field.reshape(image.grid.shape), 0.02 * usual)
    return image.with_data(np.clip(image.data / field, 0, _BRIGHTEST))


def filled_in_slices(mask: Array, across: int) -> Array:
    """A mask with the holes filled in each of its slices, which are stacked along the axis `across`."""
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane.swapaxes(0, across)[1] = ndimage.generate_binary_structure(2, 1)
    gaps, count = ndimage.label(~mask, in_plane)
    reaches_edge = np.zeros(count + 1, bool)
    for axis in {0, 1, 2} - {across}:
        reaches_edge[gaps.take([0, -1], axis)] = True
    return np.asarray(mask | ~reaches_edge[gaps])


def scanned(image: Volume) -> Array:
    """The voxels of the box that holds any signal, less the faces, which movement empties."""
    inner = np.zeros(image.grid.shape, bool)
    if image.data.any():
        box = bounding_box(image.data != 0)
        inner[tuple(slice(p.start + 1, p.stop - 1) if p.stop - p.start > 4 else p for p in box)] = True
    return inner
