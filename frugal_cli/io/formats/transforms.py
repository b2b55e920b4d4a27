"""Coordinate maps: NIfTI images (x, y, z, 3) whose voxels hold world positions in another space."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike

_DISPLACEMENT_INTENTS = (1006, 1007, 2006)


def read_coordinate_map(path: PathLike) -> CoordinateMap:
    image = open_image(path)
    if image.extra != (3,) or image.intent in _DISPLACEMENT_INTENTS:
        raise InputError(
            f"{image.path} is not a coordinate map: three volumes that hold positions, not displacements, "
            "in RAS+ millimetres. Give the file that `frugal preprocess` wrote."
        )
    coordinates = image.read()
    if not np.isfinite(coordinates).all():
        raise InputError(f"{image.path} holds positions that are not finite. Run `frugal preprocess` again.")
    return CoordinateMap(image.grid, coordinates)


def write_coordinate_map(path: Path, coordinate_map: CoordinateMap) -> None:
    write_image(path, coordinate_map.coordinates.astype(np.float32, copy=False), coordinate_map.grid)
