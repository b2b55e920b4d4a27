"""Landmarks in a NumPy or MATLAB array."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.matlab import is_matlab, read_matlab
from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.landmarks.specimen import Specimen
from frugal_cli.runtime.errors import InputError


def read_landmark_array(path: Path) -> list[Specimen]:
    """One subject, subjects × landmarks × dim, or landmarks × dim × subjects as MATLAB and R keep them."""
    points = (read_matlab(path).array() if is_matlab(path) else open_npy(path).read()).astype(float)
    if points.ndim == 2:
        points = points[None]
    elif points.ndim == 3 and points.shape[1] in (2, 3):
        if points.shape[2] not in (2, 3) or points.shape[1] == 2:
            points = np.moveaxis(points, 2, 0)
        elif is_matlab(path):
            raise InputError(
                f"{path} has the shape {points.shape}, in which any axis could be the subjects. Give a table."
            )
    if points.ndim != 3 or points.shape[2] not in (2, 3):
        raise InputError(
            f"{path} is a NumPy or MATLAB array of shape {points.shape}. Give subjects × landmarks × 2 or 3."
        )
    return [Specimen(path, shape) for shape in points]
