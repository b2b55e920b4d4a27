"""Warps as NIfTI images.

A coordinate map (x, y, z, 3) holds each voxel's RAS+ position in another space; frugal reads these.
A displacement field (x, y, z, 1, 3) holds the LPS vector that leads there; ANTs and ITK read those.
"""

import itertools
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.grid import Grid, transformed

_VECTOR_INTENT = 1007
_FOREIGN_INTENTS = (1006, _VECTOR_INTENT, *range(2006, 2010))
# How much larger or smaller than the template a brain can be.
_SCALES = (0.3, 3.3)
# Displacements are rounded to this many steps per millimetre, which halves the file.
_STEPS_PER_MM = 1024


def _maps_one_head_to_another(coordinates: Array, grid: Grid) -> bool:
    """Displacements shrink all space to a point, FSL's coordinates mirror it, and LPS rotates it by 180°."""
    if min(grid.shape) < 2:
        return True
    along = (np.moveaxis(coordinates, axis, 0) for axis in range(3))
    steps = [(one[-1] - one[0]).mean(axis=(0, 1), dtype=float) / (len(one) - 1) for one in along]
    linear = np.column_stack(steps) @ np.linalg.inv(grid.affine[:3, :3])
    left, scales, right = np.linalg.svd(linear)
    rotation = left @ right
    plausible = _SCALES[0] < scales.min() and scales.max() < _SCALES[1]
    return bool(plausible and np.linalg.det(rotation) > 0 and np.trace(rotation) > -0.7)


def read_coordinate_map(path: PathLike) -> CoordinateMap:
    image = open_image(path)
    foreign = InputError(
        f"{image.path} is not a coordinate map: three volumes that hold positions, not displacements, in "
        "RAS+ millimetres. Warps of FSL or ANTs cannot be used. "
        "Give the mode-points file that `frugal preprocess` wrote."
    )
    if image.extra != (3,) or image.intent in _FOREIGN_INTENTS:
        raise foreign
    coordinates = image.read()
    if not np.isfinite(coordinates).all():
        raise InputError(
            f"{image.path} holds positions that are not finite. Run `frugal preprocess` again, with --force."
        )
    if not _maps_one_head_to_another(coordinates, image.grid):
        raise foreign
    return CoordinateMap(image.grid, coordinates)


def write_coordinate_map(path: Path, coordinate_map: CoordinateMap) -> None:
    write_image(path, coordinate_map.coordinates.astype(np.float32, copy=False), coordinate_map.grid)


def _padding(grid: Grid, other: Grid) -> Array:
    """The voxels (3, 2) to add on each side, for the grid to reach over another."""
    corners = np.array(list(itertools.product(*((0, size - 1) for size in other.shape))), float)
    voxels = transformed(np.linalg.solve(grid.affine, other.affine), corners)
    return np.asarray(np.ceil(np.c_[-voxels.min(axis=0), voxels.max(axis=0) + 1 - grid.shape].clip(0)), int)


def write_displacement_field(
    path: Path, coordinate_map: CoordinateMap, *, also_covering: Grid | None = None
) -> None:
    """ITK displaces nothing outside a field, so it could find the source's brain there a second time.

    The field is therefore continued over `also_covering`, the box of that brain.
    """
    grid = coordinate_map.grid
    padding = np.zeros((3, 2), int) if also_covering is None else _padding(grid, also_covering)
    # A head that far from the template's origin leaves the template's box outside its scan.
    padding = np.minimum(padding, np.array(grid.shape)[:, None])
    shape = tuple((grid.shape + padding.sum(axis=1)).tolist())
    field = np.empty((*shape, 1, 3), np.float32, order="F")
    x, y, z = (index.astype(np.float32) for index in np.ogrid[tuple(map(slice, grid.shape))])
    for axis, (row, sign) in enumerate(zip(grid.affine[:3].astype(np.float32), (-1, -1, 1), strict=True)):
        shift = coordinate_map.coordinates[..., axis] - (row[0] * x + row[1] * y + (row[2] * z + row[3]))
        field[..., 0, axis] = np.pad(np.rint(shift * (sign * _STEPS_PER_MM)) / _STEPS_PER_MM, padding, "edge")
    affine = grid.affine.copy()
    affine[:3, 3] = grid.to_world(-padding[:, 0])
    write_image(path, field, Grid(shape, affine, grid.space), intent=_VECTOR_INTENT)
