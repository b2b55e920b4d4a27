"""The lesion rule: small perceptrons, which `pipelines/lesions` fits to simulated lesions.

One looks at every voxel and proposes candidates. Two judge those by their surroundings, and the higher log
odds count. A judge partly learns its own people's spots by heart, so that as controls they would look too
healthy. Each therefore learnt from half of the people, and everyone is new to at least one.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.lesions.descriptors import SHELL_DESCRIPTORS, VOXEL_DESCRIPTORS, Description
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.spare_cores import each, spans

# Lower log odds than these say nothing more.
FLOOR = -6.0
# A candidate has the first probability itself, or the second on average around it.
_MIN_PROBABILITY, _MIN_NEARBY = 0.03, 0.05
# So many voxels' shells and hidden units stay in the CPU's cache.
_BLOCK = 4096
_PROPOSER_INPUTS, _JUDGE_INPUTS = VOXEL_DESCRIPTORS, VOXEL_DESCRIPTORS + SHELL_DESCRIPTORS + 3


def sigmoid(log_odds: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(log_odds / 2))


def size_weights(lesion_mm3: Array) -> Array:
    """How much a voxel of such a lesion counted in the fit. Small lesions would otherwise be ignored."""
    return np.asarray(np.clip(np.sqrt(4800 / lesion_mm3), 0.35, 8))


def perceptron(weights: Array, inputs: Array) -> Array:
    """One hidden layer of rectifiers, for `inputs` (n, descriptors).

    `weights` (descriptors + 2, units) end with each unit's bias and its weight in the output.
    """
    hidden = inputs @ weights[:-2]
    hidden += weights[-2]
    return np.asarray(np.maximum(hidden, 0, out=hidden) @ weights[-1])


@dataclass(frozen=True, eq=False)
class Candidates:
    """The proposer's `log_odds` everywhere, its candidate `voxels`, and its `support` in and around those."""

    log_odds: Array
    voxels: Array
    support: Array

    @classmethod
    def proposed(cls, proposer: Array, description: Description) -> "Candidates":
        rows = description.voxels.T
        log_odds = np.concatenate(
            each(lambda block: perceptron(proposer, rows[block]), spans(len(rows), _BLOCK))
        )
        known, smooth = ~np.isnan(description.residual), description.usual.around.domain.smooth
        probability = sigmoid(log_odds) * known
        near, nearby = smooth(probability, 2), smooth(probability, 4)
        voxels = np.flatnonzero(known & ((probability > _MIN_PROBABILITY) | (nearby > _MIN_NEARBY)))
        support = (log_odds[voxels], np.log(near[voxels] + 1e-3), np.log(nearby[voxels] + 1e-3))
        return cls(np.where(known, log_odds, FLOOR), voxels, np.column_stack(support))

    def inputs(self, description: Description, chosen: Array | slice) -> Array:
        """What the judge is told of the `chosen` candidates."""
        voxels = self.voxels[chosen]
        return np.hstack([description.voxels[:, voxels].T, description.shells(voxels), self.support[chosen]])


@dataclass(frozen=True, eq=False)
class LesionRule:
    proposer: Array
    judges: Array

    def __post_init__(self) -> None:
        for weights, inputs in ((self.proposer[None], _PROPOSER_INPUTS), (self.judges, _JUDGE_INPUTS)):
            if weights.ndim != 3 or not len(weights) or weights.shape[1] != inputs + 2:
                raise ValueError(f"expected a perceptron of {inputs} inputs")

    @classmethod
    def empty(cls) -> "LesionRule":
        return cls(np.zeros((_PROPOSER_INPUTS + 2, 1), "f4"), np.zeros((1, _JUDGE_INPUTS + 2, 1), "f4"))

    def log_odds(self, description: Description) -> Array:
        """That each voxel of the domain is in a lesion."""
        candidates = Candidates.proposed(self.proposer, description)
        log_odds = candidates.log_odds.copy()

        def judge(block: slice) -> None:
            inputs = candidates.inputs(description, block)
            log_odds[candidates.voxels[block]] = np.max(
                [perceptron(one, inputs) for one in self.judges], axis=0
            )

        each(judge, spans(len(candidates.voxels), _BLOCK))
        return np.maximum(log_odds, FLOOR)
