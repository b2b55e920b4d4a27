"""Carrying any image through a warp, and the change of volume that the warp makes."""

import numpy as np

from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array

# In a label image, at least this share of the labelled voxels equal their neighbour.
_MIN_SAME = 0.5


def holds_labels(data: Array) -> bool:
    """Whole numbers that form regions. A scan that is stored as integers changes from voxel to voxel."""
    values = data[np.isfinite(data) & (data != 0)]
    if (values != np.rint(values)).any():
        return False
    both = (data[1:] != 0) & (data[:-1] != 0) & np.isfinite(data[1:])
    return not both.any() or bool(np.mean(data[1:][both] == data[:-1][both]) >= _MIN_SAME)


def carried(image: Volume, points: Array, mm: float, known: Array | None = None) -> Array:
    """The values at `points` that are `mm` apart, blurred to match, and NaN where they are mostly unknown.

    Only the `known` voxels count, by default the finite ones, so the edge of a mask is not darkened.
    """
    known = np.isfinite(image.data) if known is None else known
    share, sums = (
        image.with_data(one).blurred(mm).at(points) for one in (known, np.where(known, image.data, 0))
    )
    return np.asarray(sums / np.where(share > 0.5, share, np.float32(np.nan)))


def volume_ratios(warp: CoordinateMap) -> Array:
    """The Jacobian determinant: at each voxel of the warp's grid, the volume that it goes to over its own."""
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(warp.coordinates[..., n].copy()) for n in range(3))
    volume = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return np.asarray(np.abs(volume) / np.float32(warp.grid.voxel_mm3))
