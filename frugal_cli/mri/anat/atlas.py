"""Structures in the template's space, read at any positions there."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array

# The threshold on the sum of all structures' probabilities, which leaves no gap where two meet.
MIN_PROBABILITY = 0.4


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
        labels = np.zeros(len(points), np.int16)
        best, total = np.zeros((2, len(points)), np.float32)
        for number, structure in self.structures.items():
            probability = structure.at(points)
            labels[probability > best] = 2 * number
            np.maximum(best, probability, out=best)
            total += probability
        labels -= points[:, 0] < 0
        labels[total <= MIN_PROBABILITY] = 0
        return labels


Atlas = LabelAtlas | ProbabilityAtlas
