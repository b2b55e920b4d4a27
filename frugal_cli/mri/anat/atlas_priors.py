"""The brain atlas, interpolated at any positions. Naming a place needs none of this, and so no numba."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.brain_atlas import INTENSITY_STEP, PROBABILITY_STEP, BrainAtlas
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class Priors:
    """For each point (candidates, n): the likeliest `classes`, their `probabilities` and `intensities`."""

    classes: Array
    probabilities: Array
    intensities: Array


@kernel(fast=True, allocates=False)
def _interpolate(entries: Array, voxels: Array, sums: Array, classes: Array, out: Array) -> None:
    """The classes of the nearest voxel, with trilinear sums of p and of p · intensity for each."""
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        i, j, k = int(x), int(y), int(z)
        nearest = entries[int(x + 0.5), int(y + 0.5), int(z + 0.5)]
        for place in range(len(nearest)):
            sums[nearest[place, 0], 0] = sums[nearest[place, 0], 1] = 0
        for a, along_x in ((i, i + 1 - x), (i + 1, x - i)):
            for b, along_y in ((j, j + 1 - y), (j + 1, y - j)):
                for c, along_z in ((k, k + 1 - z), (k + 1, z - k)):
                    for place in range(len(nearest)):
                        if not entries[a, b, c, place, 1]:
                            break
                        weight = along_x * along_y * along_z * entries[a, b, c, place, 1]
                        sums[entries[a, b, c, place, 0], 0] += weight
                        sums[entries[a, b, c, place, 0], 1] += weight * entries[a, b, c, place, 2]
        for place in range(len(nearest)):
            classes[place, n], listed = nearest[place, 0], nearest[place, 1] > 0
            out[0, place, n] = sums[nearest[place, 0], 0] * listed
            out[1, place, n] = sums[nearest[place, 0], 1] * listed


def priors_at(atlas: BrainAtlas, points: Array) -> Priors:
    shape = atlas.entries.shape[3], len(points)
    classes, sums = np.empty(shape, np.uint8), np.empty((2, *shape), np.float32)
    _interpolate(atlas.entries, atlas.voxels(points), np.zeros((256, 2), np.float32), classes, sums)
    intensities = sums[1] / np.maximum(sums[0], np.float32(1e-6)) * np.float32(INTENSITY_STEP)
    return Priors(classes, sums[0] * np.float32(PROBABILITY_STEP), intensities)
