"""Structures in the template's space, read at any positions there."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

# The threshold on the sum of all structures' probabilities, which leaves no gap where two meet.
MIN_PROBABILITY = 0.4


def _in_view(grid: Grid, points: Array) -> Array:
    """Which of the points (3, n) lie in a box around the grid. A nucleus's holds few of a brain's."""
    corners = grid.to_world(np.array(list(product(*((-1, size) for size in grid.shape)))))
    low, high = np.array([corners.min(axis=0), corners.max(axis=0)], points.dtype)[..., None]
    return np.flatnonzero(((points >= low) & (points <= high)).all(axis=0))


@dataclass(frozen=True, eq=False)
class LabelAtlas:
    labels: Volume
    names: dict[int, str]

    def at(self, points: Array) -> Array:
        return self.labels.at(points, order=0)


@dataclass(frozen=True, eq=False)
class ProbabilityAtlas:
    """Structure k, counted from 1, has the label 2k − 1 on the left and 2k on the right."""

    structures: dict[int, Volume]
    names: dict[int, str]

    def at(self, points: Array) -> Array:
        """The likeliest structure's label, from probabilities interpolated at each position."""
        labels, along = np.zeros(len(points), np.int16), np.ascontiguousarray(points.T)
        best, total = np.zeros((2, len(points)), np.float32)
        for number, structure in self.structures.items():
            near = _in_view(structure.grid, along)
            probability = structure.at(points[near])
            labels[near[probability > best[near]]] = 2 * number
            best[near] = np.maximum(best[near], probability)
            total[near] += probability
        labels -= points[:, 0] < 0
        labels[total <= MIN_PROBABILITY] = 0
        return labels


Atlas = LabelAtlas | ProbabilityAtlas
