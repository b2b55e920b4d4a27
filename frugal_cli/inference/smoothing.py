"""Gaussian smoothing within a mask."""

import math

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box

_FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
_RADIUS_IN_SIGMAS = 4


def _gaussian_matrix(size: int, sigma: float) -> Array:
    apart = np.abs(np.arange(size) - np.arange(size)[:, None])
    near = apart <= _RADIUS_IN_SIGMAS * sigma + 0.5
    return np.where(near, np.exp(-0.5 * (apart * near / sigma) ** 2), 0).astype(np.float32)


class MaskedSmoother:
    """Each voxel becomes the Gaussian-weighted mean of the mask's voxels (normalised convolution).

    Nothing leaks in from outside the mask, and its edge does not darken. A matrix product for each axis is
    as quick as a compiled filter, and spares `permtest` the start of numba.
    """

    def __init__(self, grid: Grid, mask: Array, fwhm_mm: float) -> None:
        inside = mask[bounding_box(mask)].T
        self._shape, self._places = inside.shape, np.flatnonzero(inside)
        sigmas = fwhm_mm / _FWHM_IN_SIGMAS / grid.spacing[::-1]
        self._filters = list(map(_gaussian_matrix, self._shape, sigmas))
        self._coverage = self._filter(np.ones(len(self._places)))

    def _filter(self, values: Array) -> Array:
        volume, (along_z, along_y, along_x) = np.zeros(math.prod(self._shape), np.float32), self._filters
        volume[self._places] = values
        volume = along_y @ (volume.reshape(-1, len(along_x)) @ along_x).reshape(self._shape)
        return np.asarray((along_z @ volume.reshape(len(along_z), -1)).ravel()[self._places])

    def __call__(self, values: Array) -> Array:
        """`values` are (the mask's voxels in Fortran order, ...). A missing one stays missing."""
        if values.ndim > 1:
            return np.stack([self(measure) for measure in np.moveaxis(values, -1, 0)], axis=-1)
        if (present := np.isfinite(values)).all():
            return np.asarray(self._filter(values) / self._coverage)
        return np.asarray(
            self._filter(np.where(present, values, 0)) / np.where(present, self._filter(present), np.nan)
        )
