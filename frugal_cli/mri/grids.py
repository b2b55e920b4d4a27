"""Boxes within a grid, and grids made from others. Nothing here needs a compiled kernel."""

import numpy as np
from nibabel import orientations

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

Box = tuple[slice, ...]


def bounding_box(mask: Array, margin: int | Array = 0) -> Box:
    """Slices around the true voxels, of which there must be one."""
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(
        slice(max(int(span[0] - extra), 0), min(int(span[-1] + extra) + 1, size))
        for span, extra, size in zip(spans, np.broadcast_to(margin, 3), mask.shape, strict=True)
    )


def transformed(matrix: Array, points: Array) -> Array:
    """Positions (n, 3) after a (4, 4) matrix."""
    matrix = matrix.astype(points.dtype)
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


def subgrid(grid: Grid, box: Box) -> Grid:
    ranges = [range(size)[part] for size, part in zip(grid.shape, box, strict=True)]
    to_old = np.diag([*(float(part.step) for part in ranges), 1])
    to_old[:3, 3] = [part.start for part in ranges]
    return Grid(tuple(map(len, ranges)), grid.affine @ to_old, grid.space)


def upright(grid: Grid) -> Grid:
    """The same voxels, with axes in the order and sense nearest to right, anterior, superior."""
    orientation = orientations.io_orientation(grid.affine)
    shape = tuple(grid.shape[axis] for axis in np.argsort(orientation[:, 0]))
    return Grid(shape, grid.affine @ orientations.inv_ornt_aff(orientation, grid.shape), grid.space)


def isotropic(grid: Grid, mm: float) -> Grid:
    """Cubic voxels over the same field of view, with the same centre and axes."""
    steps = mm / grid.spacing
    shape = np.maximum(np.ceil(np.array(grid.shape) / steps - 1e-3), 1)
    to_old = np.diag([*steps, 1])
    to_old[:3, 3] = (np.array(grid.shape) - 1 - steps * (shape - 1)) / 2
    return Grid(tuple(map(int, shape)), grid.affine @ to_old, grid.space)
