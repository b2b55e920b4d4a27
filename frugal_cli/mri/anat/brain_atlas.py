"""The probabilistic atlas behind the segmentation, which `pipelines/atlas` fits.

It is symmetric, so it holds only the right half of the template's space. Each voxel lists its likeliest
classes, each with its probability and its mean intensity there, as in Fischl et al. (2002). So the atlas
knows that the thalamus brightens towards its side, and that a voxel at a border is a mixture.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.mri.anat.nomenclature import (
    CLASSES,
    CORTEX,
    CSF,
    GYRI,
    LOBES,
    PLACES,
    VENTRICLES,
    WHITE_MATTER,
    Structure,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed

# Probabilities and intensities are stored as bytes, in these steps. White matter's intensity is 1.
PROBABILITY_STEP, INTENSITY_STEP = 1 / 255, 1 / 100
_CSF, _CORTEX, _WHITE_MATTER = map(CLASSES.index, (CSF, CORTEX, WHITE_MATTER))
# Tissue names a place better than the fluid beside it does.
_FLUID, _FLUID_VOTE = [label for one in (CSF, *VENTRICLES) for label in one.names()], 0.25
# White matter's lobes are far larger than the gyri, and would outvote them in a smooth map of grey matter.
_WHITE, _WHITE_VOTE = [label for one in LOBES for label in one.names()], 0.01
# A place is bilateral if each side has this share of it.
_MIN_SIDE_SHARE = 0.25


def mirrored(points: Array) -> Array:
    """Positions (n, 3) in the template's space, with those on the left taken to the right."""
    return np.column_stack([np.abs(points[:, 0]), points[:, 1:]])


def _numbers(structures: tuple[Structure, ...], places: Array, left: Array) -> Array:
    table = np.array([(one.right, one.left) for one in structures], np.int16)
    return np.asarray(table[places, left.view(np.uint8)])


@dataclass(frozen=True, eq=False)
class BrainAtlas:
    """`entries` (x, y, z, candidates, 3) are a class, its probability and its intensity, likeliest first.

    `gyri` and `lobes` give the nearest parcel of the cortex and of the white matter at every voxel.
    A class's log odds rise by its `ventricle_slopes` times the log of the ventricles' relative size.
    """

    grid: Grid
    entries: Array
    gyri: Array
    lobes: Array
    ventricle_slopes: Array

    @cached_property
    def mean_intensities(self) -> Array:
        weights = self.entries[..., 1].astype(np.float32)
        mean = np.einsum("...k,...k->...", weights, self.entries[..., 2]) / weights.sum(axis=-1)
        return np.asarray(mean * np.float32(INTENSITY_STEP))

    def voxels(self, points: Array) -> Array:
        """The fractional voxel indices of positions in the template, kept within the grid."""
        voxels = transformed(np.linalg.inv(self.grid.affine), mirrored(points.astype(np.float32)))
        return np.clip(np.nan_to_num(voxels), 0, np.array(self.grid.shape, np.float32) - 1.001, out=voxels)

    def _nearest(self, points: Array) -> tuple[Array, ...]:
        return tuple(np.rint(self.voxels(points)).astype(np.intp).T)

    def labels(self, points: Array, classes: Array) -> tuple[Array, Array]:
        """The points' labels, with the cortex in gyri; and their lobes, or 0 outside the white matter."""
        left, nearest = points[:, 0] < 0, self._nearest(points)
        gyri, lobes = _numbers(GYRI, self.gyri[nearest], left), _numbers(LOBES, self.lobes[nearest], left)
        labels = np.where(classes == _CORTEX, gyri, _numbers(CLASSES, classes, left))
        return labels, np.where(classes == _WHITE_MATTER, lobes, np.int16(0))

    def likeliest(self, points: Array) -> Array:
        """The finest label at each point, going by the atlas alone."""
        labels, lobes = self.labels(points, self.entries[..., 0, 0][self._nearest(points)])
        return np.where(lobes > 0, lobes, labels)

    @property
    def tissue_mm3(self) -> float:
        """The volume of all but the CSF around the brain, on both sides."""
        return 2 * np.count_nonzero(self.entries[..., 0, 0] != _CSF) * self.grid.voxel_mm3

    def share_in_tissue(self, points: Array) -> float:
        return float(np.mean(self.entries[..., 0, 0][self._nearest(points)] != _CSF))

    def places(self, points: Array, groups: Array, *, grey: bool = False) -> list[str]:
        """The words for the structure that holds most of each group of points. Groups count from 0.

        With `grey`, the points are from a map of grey matter.
        """
        labels, members = np.unique(self.likeliest(points), return_inverse=True)
        weights = np.where(np.isin(labels, _FLUID), _FLUID_VOTE, 1)
        if grey:
            weights[np.isin(labels, _WHITE + _FLUID)] *= _WHITE_VOTE
        votes = np.bincount(
            groups * len(labels) + members, weights[members], (groups.max() + 1) * len(labels)
        )
        left = np.bincount(groups, points[:, 0] < 0) / np.bincount(groups)
        words = [(PLACES[label], re.sub("^(left|right)", "bilateral", PLACES[label])) for label in labels]
        bilateral = (np.minimum(left, 1 - left) > _MIN_SIDE_SHARE).astype(int)
        return list(np.array(words, object)[votes.reshape(-1, len(labels)).argmax(axis=1), bilateral])
