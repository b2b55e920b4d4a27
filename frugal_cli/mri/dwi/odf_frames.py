"""How a map from a common frame into a subject rotates directions."""

import numpy as np

from frugal_cli.mri.dwi.gradients import nearest_orthogonal
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import subgrid, voxel_positions


def local_rotations(to_subject: CoordinateMap, points: Array) -> Array:
    """The rotation (n, 3, 3) in the map's Jacobian at each point: finite strain (Alexander et al. 2001)."""
    steps = to_subject.grid.spacing.min() * np.eye(3)
    columns = [to_subject.at(points + step) - to_subject.at(points - step) for step in steps]
    return nearest_orthogonal(np.stack(columns, axis=-1))


def nearest_affine(to_subject: CoordinateMap) -> Array:
    """The (4, 4) matrix that best fits the map over the middle half of each axis, where the brain is."""
    middle = tuple(slice(size // 4, size - size // 4) for size in to_subject.grid.shape)
    points = voxel_positions(subgrid(to_subject.grid, middle)).astype(float)
    reached = to_subject.coordinates[middle].reshape(-1, 3).astype(float)
    solution = np.linalg.lstsq(np.c_[points, np.ones(len(points))], reached)[0]
    return np.vstack([solution.T, [0, 0, 0, 1]])
