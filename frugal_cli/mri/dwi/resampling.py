"""Undoing motion, eddy currents and susceptibility together, with one interpolation of each volume."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from frugal_cli.mri.anat.foreground import head_mask
from frugal_cli.mri.dwi.motion import STILL_VOXELS, Motion, sample_transformed
from frugal_cli.mri.dwi.susceptibility import DistortionField
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box, subgrid, transformed, voxel_positions

_MARGIN_MM = 12.0
# Where signal has piled up or folded over, this share of it is kept, so that a tensor can be fitted.
_MIN_JACOBIAN = 0.1


@dataclass(frozen=True, eq=False)
class VolumeTransform:
    """The signal from x lies at eddy · (rigid · x + shift(x) · `displacement`) in the volume.

    `displacement` is the world vector by which 1 mm of the field moves this volume, and `polarity`
    its component along the field's direction.
    """

    rigid: Array
    eddy: Array
    displacement: Array
    polarity: float


def volume_transforms(
    motion: Motion, grid: Grid, before: Array, displacement: Array, polarity: float
) -> list[VolumeTransform]:
    """`before` leads from the output's frame to the first b0 of these volumes."""
    moved = (motion.rigid_mm > STILL_VOXELS * grid.spacing.min()) | (motion.eddy_mm > 0) | bool(polarity)
    return [
        VolumeTransform(rigid @ before if applies else before, eddy, displacement, polarity)
        for rigid, eddy, applies in zip(motion.rigid, motion.eddy, moved, strict=True)
    ]


def head_grid(b0: Volume) -> Grid:
    """The voxels of a box around the head."""
    head = head_mask(b0).data | (b0.data == b0.data.max())
    return subgrid(b0.grid, bounding_box(head, np.ceil(_MARGIN_MM / b0.grid.spacing)))


def mean_on(grid: Grid, volumes: list[Volume], matrices: Array) -> Volume:
    points = voxel_positions(grid)
    total = sum(sample_transformed(*one, points) for one in zip(volumes, matrices, strict=True))
    return Volume(np.reshape(total, grid.shape) / len(volumes), grid)


class Resampler:
    """Brings volumes onto `grid`, which is also that of the field."""

    def __init__(self, grid: Grid, field: DistortionField | None = None) -> None:
        self.grid = grid
        self._points = voxel_positions(grid)
        self._field = None if field is None else (field.shift.data.reshape(-1, 1), field.slope)

    def __call__(self, volume: Volume, transform: VolumeTransform) -> tuple[Array, Array]:
        """The corrected volume, by cubic splines, and the voxels that it has measured."""
        to_voxel = np.linalg.solve(volume.grid.affine, transform.eddy)
        voxels = transformed(to_voxel @ transform.rigid, self._points)
        jacobian: Array | float = float(np.linalg.det(transform.eddy))
        if self._field is not None:
            shift, slope = self._field
            voxels += shift * (to_voxel[:3, :3] @ transform.displacement).astype(np.float32)
            jacobian = jacobian * np.maximum(1 + transform.polarity * slope, _MIN_JACOBIAN)
        nearest = np.rint(voxels)
        on_voxels = np.abs(voxels - nearest).max() < 2e-3
        if on_voxels and nearest.min() >= 0 and (nearest < volume.grid.shape).all():
            data = volume.data[tuple(nearest.astype(np.intp).T)].reshape(self.grid.shape)
            return data, np.ones(self.grid.shape, bool)
        data = ndimage.map_coordinates(volume.data, voxels.T, mode="nearest").reshape(self.grid.shape)
        seen = np.ones(len(voxels), bool)
        for position, span in zip(voxels.T, bounding_box(volume.data != 0), strict=True):
            seen &= (position > span.start - 1) & (position < span.stop)
        return np.maximum(data, 0) * jacobian, seen.reshape(self.grid.shape)
