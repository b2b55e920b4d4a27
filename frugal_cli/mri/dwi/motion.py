"""Head movement between the volumes of a diffusion series.

A b0 is registered to the first b0. A weighted volume has a contrast of its own, so it is registered
to what the other volumes of its shell predict for its direction (after Andersson and Sotiropoulos
2016), and the shell's mean to the first b0.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from frugal_cli.mri.anat.foreground import foreground, levelled, scanned
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.grids import bounding_box, transformed
from frugal_cli.mri.registration.coordinate_maps import voxel_positions
from frugal_cli.mri.registration.linear import RIGID, Blocks, Match, distance, refine
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

# A smaller movement is left alone: interpolation would blur more than it mends.
STILL_VOXELS = 0.25
_SPACING_MM = 4.0
_BLUR_MM = 4.0
_BLOCK_MM = 36.0
_CONTRAST_BLOCK_MM = 12.0
# How much of a volume its neighbours in direction cannot predict, as a share of the variance.
_UNPREDICTABLE = 0.3
# With less than these to go by, as in a uniform phantom, a movement would be made of noise.
_MIN_CONTRAST, _MIN_GAIN = 0.5, 0.004


def _prediction_weights(directions: Array) -> Array:
    """Row i predicts volume i from the others: kriging with covariance (gᵢ·gⱼ)² and a free mean."""
    precision = np.linalg.inv(
        10 + (directions @ directions.T) ** 2 + _UNPREDICTABLE * np.eye(len(directions))
    )
    return np.asarray(np.eye(len(directions)) - precision / np.diag(precision)[:, None], np.float32)


class _Aligner:
    """Registers volumes to targets that are given at the points of the first b0's head."""

    def __init__(self, reference: Volume) -> None:
        region = reference.holding(foreground(levelled(reference)).grown(4) & scanned(reference))
        self.region = region.coarsened(_SPACING_MM, blur=1e-3)
        self.mask = self.region.data > 0
        self.points = voxel_positions(self.region.grid, self.mask)

    def read(self, volume: Volume, matrix: Array) -> Array:
        """Past the field of view the edge is repeated, as it is in registration."""
        voxels = transformed(np.linalg.solve(volume.grid.affine, matrix), self.points)
        held = np.clip(voxels, 0, np.array(volume.grid.shape) - 1)
        return Volume(volume.data, Grid(volume.grid.shape, np.eye(4))).at(held)

    def align(self, target: Array, volume: Volume, start: Array, *, alike: bool = True) -> Array:
        data = np.zeros(self.mask.shape, np.float32)
        data[self.mask] = target
        width = _BLOCK_MM if alike else _CONTRAST_BLOCK_MM
        blocks = Blocks.of(self.region.holding(data), self.mask, spacing=_SPACING_MM, width=width)
        if blocks.contrast < _MIN_CONTRAST:
            return start
        match = Match(blocks, volume, signed=alike)
        matrix, score = refine([match], start, RIGID)
        return matrix if score > match.score(np.eye(4)) + _MIN_GAIN else np.eye(4)


def _align_shell(aligner: _Aligner, volumes: Sequence[Volume], directions: Array, b0: Volume) -> list[Array]:
    def read_all(matrices: Sequence[Array]) -> Array:
        return np.array(
            [aligner.read(volume, matrix) for volume, matrix in zip(volumes, matrices, strict=True)]
        )

    matrices = [np.eye(4)] * len(volumes)
    if len(volumes) > 1:
        median = np.median(read_all(matrices), axis=0)
        matrices = [aligner.align(median, volume, np.eye(4)) for volume in volumes]
        targets = _prediction_weights(directions) @ read_all(matrices)
        matrices = [aligner.align(*one) for one in zip(targets, volumes, matrices, strict=True)]
    from_b0 = np.linalg.inv(aligner.align(read_all(matrices).mean(axis=0), b0, np.eye(4), alike=False))
    return [matrix @ from_b0 for matrix in matrices]


def estimate_motion(volumes: Sequence[Volume], gradients: Gradients) -> tuple[Array, Array]:
    """Matrices (n, 4, 4) from the head's positions in the first b0 to those in each volume.

    Also each one's root mean square displacement (n,) in mm.
    """
    first, *others = np.flatnonzero(gradients.b0).tolist()
    aligner = _Aligner(volumes[first])
    matrices = np.tile(np.eye(4), (len(volumes), 1, 1))
    if not len(aligner.points):
        return matrices, np.zeros(len(volumes))
    b0 = volumes[first].blurred(_BLUR_MM)
    for index in others:
        target = aligner.read(b0, np.eye(4))
        matrices[index] = aligner.align(target, volumes[index].blurred(_BLUR_MM), np.eye(4))
    shells = gradients.shells
    for shell in np.unique(shells[shells > 0]):
        members = np.flatnonzero(shells == shell).tolist()
        blurred = [volumes[index].coarsened(_BLUR_MM / 2, blur=_BLUR_MM) for index in members]
        matrices[members] = _align_shell(aligner, blurred, gradients.directions[members], b0)
    return matrices, np.array([distance(matrix, np.eye(4), aligner.points) for matrix in matrices])


def resample(volume: Volume, matrix: Array, grid: Grid) -> tuple[Array, Array]:
    """The volume moved back onto `grid` by cubic splines, and the voxels that it has measured."""
    to_voxel = np.linalg.solve(volume.grid.affine, matrix @ grid.affine)
    data = ndimage.affine_transform(volume.data, to_voxel, output_shape=grid.shape, mode="nearest")
    indices, seen = np.ogrid[tuple(map(slice, grid.shape))], np.ones(grid.shape, bool)
    for row, span in zip(to_voxel, bounding_box(volume.data != 0), strict=False):
        position = row[0] * indices[0] + row[1] * indices[1] + (row[2] * indices[2] + row[3])
        seen &= (position > span.start - 1) & (position < span.stop)
    return np.maximum(data, 0), seen
