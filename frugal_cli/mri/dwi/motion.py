"""Head motion and eddy currents between the volumes of one phase direction.

A b0 is registered to the first b0. A weighted volume has a contrast of its own, so it is registered
to what the other volumes of its shell predict for its direction (after Andersson and Sotiropoulos
2016), and the shell's mean to the first b0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.foreground import field_of_view, head_mask
from frugal_cli.mri.dwi import eddy
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.registration.linear import RIGID, BlockCorrelation, FixedBlocks, refine, rms_displacement
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions

# A smaller movement is left alone: interpolation would blur more than the movement does.
STILL_VOXELS = 0.25
_SPACING_MM = 4.0
_BLUR_MM = 4.0
_BLOCK_MM = 36.0
_CONTRAST_BLOCK_MM = 12.0
# The noise variance of the Gaussian process that predicts a volume from the others of its shell.
_NOISE_VARIANCE = 0.3
# With less structure or gain in score, as in a uniform phantom, an estimate of motion would be noise.
_MIN_STRUCTURE, _MIN_GAIN = 0.5, 0.004
_EDDY_ROUNDS = 4
# Anisotropy that the prediction misses would pass for distortion, so the eddy step assumes less noise.
_EDDY_NOISE_VARIANCE = 0.03
# The share of the prediction's error that eddy currents must explain, at first and in each later round.
_MIN_EDDY_GAIN, _MIN_LATER_GAIN = 0.01, 0.002


@dataclass(frozen=True, eq=False)
class Motion:
    """For each volume, matrices (n, 4, 4) and the root mean square displacement (n,) that each causes.

    `rigid` leads from the head's positions in the first b0 to those in the volume, and `eddy` on to
    where eddy currents put them.
    """

    rigid: Array
    eddy: Array
    rigid_mm: Array
    eddy_mm: Array

    @classmethod
    def none(cls, count: int) -> "Motion":
        still = np.tile(np.eye(4), (count, 1, 1))
        return cls(still, still.copy(), np.zeros(count), np.zeros(count))

    @property
    def matrices(self) -> Array:
        return np.asarray(self.eddy @ self.rigid)


def prediction_weights(directions: Array, noise_variance: float = _NOISE_VARIANCE) -> Array:
    """Row i predicts volume i from the others: a Gaussian process, with a free mean and kernel (gᵢ·gⱼ)²."""
    count = len(directions)
    precision = np.linalg.inv(10 + (directions @ directions.T) ** 2 + noise_variance * np.eye(count))
    weights = np.eye(count) - precision / np.diag(precision)[:, None]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def sample_transformed(volume: Volume, matrix: Array, points: Array) -> Array:
    """The values at the transformed points. Past the field of view, the edge is repeated."""
    voxels = transformed(np.linalg.solve(volume.grid.affine, matrix), points)
    clamped = np.clip(voxels, 0, np.array(volume.grid.shape, np.float32) - 1)
    return Volume(volume.data, Grid(volume.grid.shape, np.eye(4))).at(clamped)


def sample_all(volumes: Sequence[Volume], matrices: Array | Sequence[Array], points: Array) -> Array:
    return np.array([sample_transformed(*one, points) for one in zip(volumes, matrices, strict=True)])


class _Aligner:
    """Registers volumes to targets that are given at the points of the first b0's head."""

    def __init__(self, reference: Volume) -> None:
        region = head_mask(reference).dilated(4) & field_of_view(reference)
        self.region = reference.with_data(region).downsampled(_SPACING_MM, blur=1e-3)
        self.mask = self.region.data > 0
        self.points = voxel_positions(self.region.grid, self.mask)

    def align(self, target: Array, volume: Volume, start: Array, *, same_contrast: bool = True) -> Array:
        data = np.zeros(self.mask.shape, np.float32)
        data[self.mask] = target
        width = _BLOCK_MM if same_contrast else _CONTRAST_BLOCK_MM
        blocks = FixedBlocks.of(self.region.with_data(data), self.mask, spacing=_SPACING_MM, width=width)
        if blocks.max_score < _MIN_STRUCTURE:
            return start
        match = BlockCorrelation(blocks, volume, signed=same_contrast)
        matrix, score = refine([match], start, RIGID)
        return matrix if score > match.score(np.eye(4)) + _MIN_GAIN else np.eye(4)

    def align_to_predictions(self, volumes: Sequence[Volume], starts: Array, directions: Array) -> Array:
        targets = prediction_weights(directions) @ sample_all(volumes, starts, self.points)
        return np.array([self.align(*one) for one in zip(targets, volumes, starts, strict=True)])


def _estimate_eddy(
    aligner: _Aligner, volumes: Sequence[Volume], rigid: Array, directions: Array, phase: Array
) -> tuple[Array, Array]:
    """Each volume's rigid matrix and eddy-current matrix, estimated in alternation."""
    points, coefficients = eddy.subsample(aligner.points), np.zeros((3, 3))
    centre, prediction = points.mean(axis=0), prediction_weights(directions, _EDDY_NOISE_VARIANCE)
    matrices = eddy.eddy_matrices(directions @ coefficients, phase, centre)
    for attempt in range(_EDDY_ROUNDS):
        whole, jacobians = matrices @ rigid, np.linalg.det(matrices).astype(np.float32)[:, None]
        steps = np.eye(3, dtype=np.float32) * (_BLUR_MM / 2)
        slopes = [
            sample_all(volumes, whole, points + one) - sample_all(volumes, whole, points - one)
            for one in steps
        ]
        values = sample_all(volumes, whole, points) * jacobians
        change, gain = eddy.eddy_step(
            values, np.stack(slopes, axis=2) / _BLUR_MM, points - centre, directions, phase, prediction
        )
        if gain < (_MIN_LATER_GAIN if attempt else _MIN_EDDY_GAIN):
            break
        coefficients += change
        matrices = eddy.eddy_matrices(directions @ coefficients, phase, centre)
        rigid = aligner.align_to_predictions(
            list(map(Volume.pulled_back, volumes, matrices)), rigid, directions
        )
    return rigid, matrices


def _align_shell(
    aligner: _Aligner, volumes: Sequence[Volume], directions: Array, b0: Volume, phase: Array | None
) -> tuple[Array, Array]:
    rigid = currents = Motion.none(len(volumes)).rigid
    if len(volumes) > 1:
        median = np.median(sample_all(volumes, rigid, aligner.points), axis=0)
        rigid = np.array([aligner.align(median, volume, np.eye(4)) for volume in volumes])
        rigid = aligner.align_to_predictions(volumes, rigid, directions)
    if phase is not None and len(volumes) >= eddy.MIN_DIRECTIONS:
        rigid, currents = _estimate_eddy(aligner, volumes, rigid, directions, phase)
    mean = sample_all(volumes, currents @ rigid, aligner.points).mean(axis=0)
    to_b0 = aligner.align(mean, b0, np.eye(4), same_contrast=False)
    # Between two contrasts, so small a translation is as likely to be an artefact of interpolation.
    if rms_displacement(to_b0, np.eye(4), aligner.points) < STILL_VOXELS * b0.grid.spacing.min():
        return rigid, currents
    return rigid @ np.linalg.inv(to_b0), currents


def estimate_motion(volumes: Sequence[Volume], gradients: Gradients, phase: Array | None = None) -> Motion:
    """Eddy currents are estimated too if `phase`, the world's unit vector along the phase axis, is given."""
    first, *others = np.flatnonzero(gradients.b0).tolist()
    aligner, still = _Aligner(volumes[first]), Motion.none(len(volumes))
    if not len(aligner.points):
        return still
    rigid, currents, b0 = still.rigid, still.eddy, volumes[first].blurred(_BLUR_MM)
    for index in others:
        target = sample_transformed(b0, np.eye(4), aligner.points)
        rigid[index] = aligner.align(target, volumes[index].blurred(_BLUR_MM), np.eye(4))
    shells = gradients.shells
    for shell in np.unique(shells[shells > 0]):
        members = np.flatnonzero(shells == shell).tolist()
        blurred = [volumes[index].downsampled(_BLUR_MM / 2, blur=_BLUR_MM) for index in members]
        rigid[members], currents[members] = _align_shell(
            aligner, blurred, gradients.directions[members], b0, phase
        )
    rigid_mm, eddy_mm = (
        np.array([rms_displacement(matrix, np.eye(4), aligner.points) for matrix in kind])
        for kind in (rigid, currents)
    )
    return Motion(rigid, currents, rigid_mm, eddy_mm)
