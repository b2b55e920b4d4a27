"""Checks of a raw diffusion run: corrupt volumes, misordered b-values, and flipped or swapped bvec axes."""

import itertools
from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.foreground import head_mask
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.tensors import design_matrix, scalar_maps
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.grid import transformed, voxel_positions

_COARSE_MM = 6.0
# A volume contradicts its b-value if its log intensity is this far from its shell's, and this many of
# the shell's standard deviations.
_MIN_GAP, _MIN_DEVIATIONS = 0.25, 6.0
# From this b-value on, tissue is darker than on a b0 by at least this much.
_CLEARLY_WEIGHTED, _MIN_DECAY = 500, 0.15
# The correlation with the run's median image, below which a volume shows no head.
_MIN_CORRELATION = 0.5
# One order of the gradient table must leave this share of another's error to be preferred.
_CLEARLY_BETTER = 0.8
_MIN_FA, _STEP_MM, _MAX_SEEDS, _MIN_SEEDS = 0.25, 4.0, 20_000, 300
# Other axes must remove this share of the discontinuity, and this much of it in all.
_MIN_SHARE, _MIN_GAIN = 0.1, 0.002


@dataclass(frozen=True, eq=False)
class VolumeFaults:
    """Indices of a run's volumes. `gradients` has the `misplaced` b0s put where the images have them."""

    gradients: Gradients
    corrupt: Array
    contradicting: Array
    misplaced: Array


def _contradictions(levels: Array, gradients: Gradients, valid: Array) -> tuple[Array, Array, Array]:
    """The volumes that are unlike their shell; among them, the dark b0s and the bright weighted ones."""
    shells, outliers = gradients.shells, np.zeros(len(levels), bool)
    bright, dark, weighted_level = outliers.copy(), outliers.copy(), -np.inf
    for shell in np.unique(shells[valid])[::-1]:
        members = valid & (shells == shell)
        if shell == 0:
            dark = members & (levels < weighted_level + _MIN_DECAY)
            # With no brighter volume at all, the fault is not one volume's.
            dark &= bright.any() or (members & ~dark).any()
            members &= ~dark
        if members.sum() < 3:
            continue
        gaps = levels - (median := np.median(levels[members]))
        limit = max(_MIN_GAP, _MIN_DEVIATIONS * SD_PER_MAD * np.median(np.abs(gaps[members])))
        outliers |= members & (np.abs(gaps) > limit)
        if shell >= _CLEARLY_WEIGHTED:
            weighted_level = median
            bright |= members & (gaps > limit)
    return outliers | dark, dark, bright & (levels > weighted_level + _MIN_GAP)


def _tensor_fit_error(logs: Array, gradients: Gradients) -> float:
    design = design_matrix(gradients)
    return float(np.mean((logs - design @ np.linalg.pinv(design) @ logs) ** 2))


def _reordered(
    logs: Array, gradients: Gradients, dark: Array, bright: Array, valid: Array
) -> tuple[Array, Array]:
    """The table's rows in the order of the images, and the volumes whose row cannot be told.

    Either each b0 changed places with a weighted volume, or the rows in between moved up by one.
    """
    rows = np.arange(len(dark))
    swapped, shifted = rows.copy(), rows.copy()
    swapped[bright], swapped[dark] = rows[dark], rows[bright]
    b0 = gradients.b0 & ~dark | bright
    shifted[b0], shifted[~b0] = rows[gradients.b0], rows[~gradients.b0]
    errors = [_tensor_fit_error(logs[valid], gradients.take(order[valid])) for order in (swapped, shifted)]
    best = (swapped, shifted)[int(np.argmin(errors))]
    decided = min(errors) < _CLEARLY_BETTER * max(errors) and valid.sum() > 8
    return best, (swapped != shifted) & ~b0 & (not decided)


def check_volumes(volumes: list[Volume], gradients: Gradients) -> VolumeFaults:
    """Find the volumes that are corrupt or contradict their b-value. Trace images are ignored."""
    coarse = [volume.downsampled(_COARSE_MM) for volume in volumes]
    stack = np.array([one.data.ravel() for one in coarse], float)
    valid = gradients.usable & (stack.max(axis=1) > 0)
    valid &= [volume.data.max() > volume.data.min() for volume in volumes]
    outliers = misplaced = np.zeros(len(volumes), bool)
    if valid.sum() >= 3:
        median = np.median(stack[valid] / stack[valid].mean(axis=1, keepdims=True), axis=0)
        centred = stack - stack.mean(axis=1, keepdims=True)
        correlation = (
            centred @ (median - median.mean()) / (centred.std(axis=1) * median.std() * median.size + 1e-30)
        )
        valid &= correlation >= _MIN_CORRELATION * np.median(correlation[valid]) ** 2
        image = coarse[0].with_data(median.reshape(coarse[0].grid.shape))
        head = head_mask(image).data.ravel() | (median == median.max())
        tissue = stack[:, head]
        levels = np.log(np.maximum(tissue.mean(axis=1), 1e-30))
        outliers, dark, bright = _contradictions(levels, gradients, valid)
        if dark.any() and dark.sum() == bright.sum():
            logs = np.log(np.maximum(tissue, 0.01 * tissue[valid].mean()))
            order, undecided = _reordered(logs, gradients, dark, bright, valid)
            gradients, misplaced = gradients.take(order), dark | bright
            outliers = _contradictions(levels, gradients, valid)[0] | undecided
    return VolumeFaults(gradients, *map(np.flatnonzero, (gradients.usable & ~valid, outliers, misplaced)))


def signed_permutations() -> list[Array]:
    """The 24 ways to flip and swap three axes of a direction that has no sign. The first is none."""
    signs = [np.ones(3), *(1 - 2 * np.eye(3))]
    return [
        np.eye(3)[list(order)] * sign[:, None] for order in itertools.permutations(range(3)) for sign in signs
    ]


def discontinuities(signals: Array, gradients: Gradients, mask: Volume, frame: Array) -> Array:
    """For each signed permutation of the frame's axes, how much fibres bend in a step along themselves.

    Tracts are smooth, so the right gradients give the least. `signals`
    (n, volumes) are those of the mask's voxels. All are 0 if too few voxels are anisotropic.
    """
    logs = np.log(np.maximum(signals, 1e-3 * signals.mean() + 1e-30))
    tensors = (logs @ np.linalg.pinv(design_matrix(gradients)).T.astype(np.float32))[:, :6]
    maps = scalar_maps(tensors)
    anisotropic = (maps["fa"] > _MIN_FA) & (maps["fa"] < 0.95) & (maps["md"] > 0)
    if anisotropic.sum() < _MIN_SEEDS:
        return np.zeros(24)
    axes = np.linalg.eigh(tensors[anisotropic][:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]])[1][..., 2]
    fibres = np.zeros(mask.grid.shape, bool)
    fibres[mask.data] = anisotropic
    rows = np.full(mask.grid.shape, -1, np.int32)
    rows[fibres] = np.arange(len(axes))
    every = len(axes) // _MAX_SEEDS + 1
    seeds, along = voxel_positions(mask.grid, fibres)[::every], axes[::every]
    step, scores = max(_STEP_MM, 1.5 * mask.grid.spacing.max()), []
    for permutation in signed_permutations():
        matrix = np.eye(4)
        matrix[:3, :3] = step * frame @ permutation @ frame.T
        steps = transformed(matrix, along)
        reached = mask.with_data(rows + 1).at(np.vstack([seeds + steps, seeds - steps]), order=0) - 1
        cosines = (np.vstack([along, along]) * axes[reached]).sum(axis=1)[reached >= 0]
        scores.append(np.mean(1 - cosines**2) if cosines.size else 1)
    return np.array(scores)


def better_axes(scores: Array) -> Array | None:
    """The signed permutation that clearly improves fibre continuity, if there is one."""
    gain = scores[0] - scores.min()
    return signed_permutations()[scores.argmin()] if gain > max(_MIN_SHARE * scores[0], _MIN_GAIN) else None
