"""Slice dropout: detecting and replacing slices that lost their signal to head motion, as eddy --repol does.

A slice is lost if it is far darker than the rest of its shell predicts, and the prediction replaces it.
This happens in the scan's own slices, before any interpolation spreads the loss.
"""

import numpy as np
from scipy import ndimage

from frugal_cli.mri.anat.foreground import head_mask
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.motion import prediction_weights, sample_all
from frugal_cli.mri.dwi.susceptibility import voxel_axis
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.grid import subgrid, transformed, voxel_positions

_SAMPLE_MM = 5.0
_MIN_AREA_MM2 = 1500.0
# A lost slice lacks this much of its signal (in log units), and this many of the shell's standard deviations.
_MIN_LOSS, _MIN_DEVIATIONS = 0.2, 5.0
# This loss is a dropout whatever the SD, which is inflated when many volumes lost the same slice.
_SURE_LOSS = 0.7
# A volume that is alone in its shell can be judged only by its neighbouring slices, which is rougher.
_MIN_LONE_LOSS = 0.35
_NOISE_VARIANCE = 0.05


def _along(axis: int, part: slice, others: list[slice] | None = None) -> tuple[slice, ...]:
    box = others or [slice(None)] * 3
    return tuple(part if one == axis else box[one] for one in range(3))


def _sampled(volume: Volume, axis: int) -> Volume:
    """Every slice, subsampled in plane."""
    strides = [slice(None, None, max(1, round(_SAMPLE_MM / step))) for step in volume.grid.spacing]
    return volume.cropped(_along(axis, slice(None), strides))


def _log_ratios(volume: Volume, matrix: Array, expected: Volume, head: Volume, axis: int) -> Array:
    """Each slice's mean over that of an image in the first b0's frame. NaN where it holds too little head."""
    own = _sampled(volume, axis)
    points = transformed(np.linalg.inv(matrix), voxel_positions(own.grid))
    inside = head.at(points, order=0).reshape(own.grid.shape)
    plane = tuple(one for one in range(3) if one != axis)
    observed, predicted = (
        (data * inside).sum(plane) for data in (own.data, expected.at(points).reshape(inside.shape))
    )
    area = inside.sum(plane) * own.grid.voxel_mm3 / own.grid.spacing[axis]
    area[[0, -1]] = 0
    ratios = np.maximum(observed, 0) / np.maximum(predicted, 1e-30)
    return np.where((area >= _MIN_AREA_MM2) & (predicted > 0), np.log(np.maximum(ratios, 1e-3)), np.nan)


def _darker_than_neighbours(ratios: Array) -> Array:
    """Slices in a narrow dip of the profile."""
    measured = np.flatnonzero(np.isfinite(ratios))
    if not measured.size:
        return measured
    closed = ndimage.grey_closing(ratios[measured], 5, mode="constant", cval=ratios[measured].min())
    return np.asarray(measured[closed - ratios[measured] > _MIN_LONE_LOSS])


def _darker_than_predicted(ratios: list[Array]) -> list[Array]:
    """Each slice has its own SD, since noise and pulsation make the lowest ones hard to predict."""
    size = max(map(len, ratios))
    table = np.array([np.pad(one, (0, size - len(one)), constant_values=np.nan) for one in ratios])
    for row in table:
        # A whole volume that is a little dark has lost no slice.
        row -= min(np.nanquantile(row, 0.75), 0) if np.isfinite(row).any() else 0
    table[:, np.isnan(table).all(axis=0)] = 0
    sds = SD_PER_MAD * np.nanmedian(np.abs(table - np.nanmedian(table, axis=0)), axis=0)
    limits = np.clip(_MIN_DEVIATIONS * sds, _MIN_LOSS, _SURE_LOSS)
    return [np.flatnonzero(row < -limits) for row in table]


def _predictions(stack: Array, weights: Array, head: Volume, axis: int) -> Array:
    """A lost slice would spoil the others' predictions, so the darkest are first replaced, one by one."""
    planes = stack.reshape(len(stack), *head.grid.shape).swapaxes(1, axis + 1)
    sums = np.einsum("npij,pij->np", planes, head.data.swapaxes(0, axis)).astype(float) + 1e-30
    for plane, column in enumerate(sums.T):
        suspect = np.zeros(len(stack), bool)
        for _ in range(len(stack) // 3):
            shares = column / np.maximum(weights @ column, 1e-30)
            if shares.min() >= np.exp(-_MIN_LOSS / 2):
                break
            suspect[shares.argmin()] = True
            # The suspects' values at which each equals its own prediction.
            among = np.eye(suspect.sum()) - weights[suspect][:, suspect]
            from_intact = np.linalg.solve(among, weights[suspect][:, ~suspect])
            planes[suspect, plane] = np.tensordot(from_intact, planes[~suspect, plane], 1)
            column[suspect] = from_intact @ column[~suspect]
    return np.asarray(weights @ stack)


def find_lost_slices(
    volumes: list[Volume], gradients: Gradients, matrices: Array, normal: Array
) -> dict[int, Array]:
    """The lost slices of each volume that has any, counted along the axis nearest to `normal`."""
    first = volumes[int(gradients.b0.argmax())]
    axis = voxel_axis(first.grid, normal)[0]
    grid = _sampled(first, axis).grid
    points, shells = voxel_positions(grid), gradients.shells
    aligned = sample_all(volumes, matrices, points)
    overall = Volume(aligned.mean(axis=0).reshape(grid.shape), grid)
    head = head_mask(overall)
    # Motion carries the outermost slices out of view, which is no loss of signal.
    head.data.swapaxes(0, axis)[[0, -1]] = False

    def ratios_to(expected: Array, index: int) -> Array:
        return _log_ratios(
            volumes[index], matrices[index], Volume(expected.reshape(grid.shape), grid), head, axis
        )

    lost: dict[int, Array] = {}
    for shell in np.unique(shells):
        members = np.flatnonzero(shells == shell).tolist()
        if len(members) < 3:
            lost |= {index: _darker_than_neighbours(ratios_to(overall.data, index)) for index in members}
            continue
        weights = prediction_weights(gradients.directions[members], _NOISE_VARIANCE)
        predictions = _predictions(aligned[members], weights, head, axis)
        ratios = [ratios_to(*one) for one in zip(predictions, members, strict=True)]
        lost |= dict(zip(members, _darker_than_predicted(ratios), strict=True))
    return {index: slices for index, slices in sorted(lost.items()) if slices.size}


def replace_slices(
    volumes: list[Volume], gradients: Gradients, matrices: Array, normal: Array, lost: dict[int, Array]
) -> None:
    """In place: by the shell's prediction or, if no other volume has the slice, from the nearest slices."""
    shells = gradients.shells
    for index, slices in lost.items():
        volume, back = volumes[index], np.linalg.inv(matrices[index])
        axis = voxel_axis(volume.grid, normal)[0]
        planes = volume.data.swapaxes(0, axis)
        intact = np.setdiff1d(np.arange(len(planes)), slices)
        shell = np.flatnonzero(shells == shells[index]).tolist()
        for position in slices.tolist():
            box = _along(axis, slice(position, position + 1))
            others = [one for one in shell if position not in lost.get(one, ())]
            if not others:
                nearest = np.abs(intact - position)
                planes[position] = planes[intact[nearest == nearest.min()]].mean(axis=0)
                continue
            points = transformed(back, voxel_positions(subgrid(volume.grid, box)))
            values = sample_all([volumes[one] for one in others], matrices[others], points)
            weights = prediction_weights(gradients.directions[[index, *others]], _NOISE_VARIANCE)[0, 1:]
            logs = np.log(np.maximum(values, 0.1 * values.mean(axis=0)).clip(1e-30))
            predicted = np.minimum(np.exp(weights @ logs), 1.5 * values.max(axis=0))
            volume.data[box] = predicted.reshape(volume.data[box].shape)
