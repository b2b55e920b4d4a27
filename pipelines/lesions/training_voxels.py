"""The voxels that the lesion rule learns from, with their descriptors, labels and weights.

Each scan is compared with some of the other controls, few or many, and mostly as if from another scanner.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from examples import reference_in
from scanners import from_another_scanner

from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.lesions.descriptors import Description, UsualImage
from frugal_cli.anomaly.lesions.rule import Candidates, sigmoid, size_weights
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.residuals import learn_variances

# The controls are split this many times. The first part has these shares of them, and the second the rest.
SPLITS = (0.2, 0.3, 0.4, 0.5)
OTHER_SCANNER_SHARE, NO_WARP_SHARE, SLAB_SHARE = 0.6, 0.2, 0.08
# Of each scan, about this many voxels are drawn from the lesions and from the rest.
LESION_VOXELS, OTHER_VOXELS = 1500, 2200


@cache
def controls_in(folder, split, part):
    """The rows of one part of a split, and their variances and usual images."""
    reference, around = reference_in(folder)
    everyone, means = np.load(folder / "residuals.npy", mmap_mode="r"), reference.baseline.means
    order = np.random.default_rng(split).permutation(len(everyone))
    rows = np.sort(np.split(order, [round(SPLITS[split] * len(order))])[part])
    residuals = everyone[rows]
    counts = np.maximum(np.sum(~np.isnan(residuals), axis=0, dtype=np.float32), 1)
    shift = zero_filled(residuals).sum(axis=0) / counts
    means = replace(means, mean=means.mean + shift, counts=counts)
    from_others = ((one - shift)[None] * counts / np.maximum(counts - 1, 1) for one in residuals)
    usual = [UsualImage(around, *pair) for pair in zip(means.mean, means.covered, strict=True)]
    return rows, learn_variances(means, from_others), usual


@dataclass(frozen=True)
class Example:
    """One `feature` of one scan. `person` is its row among the controls, or beyond them."""

    file: Path
    person: int
    feature: int
    seed: int

    def described(self):
        """Its description, which of its voxels are in a lesion, and each voxel's weight."""
        rng, saved, row = np.random.default_rng(self.seed), np.load(self.file), self.feature
        split = int(rng.integers(len(SPLITS)))
        parts = (controls_in(self.file.parents[1], split, part) for part in rng.permutation(2).tolist())
        variances, usual = next((own, usual[row]) for rows, own, usual in parts if self.person not in rows)
        values, domain = saved["values"], usual.around.domain
        if row == 0 and rng.random() < OTHER_SCANNER_SHARE:
            white = np.nanquantile(values[0], 0.85)
            values[0] = white * from_another_scanner(values[0] / white, usual.around, rng)
        if rng.random() < SLAB_SHARE:
            height = domain.positions[:, 2] * rng.choice([-1, 1])
            values[:, height > np.quantile(height, rng.uniform(0.4, 0.9))] = np.nan
        residual, precision = variances.means.residual(values), variances.precision
        anatomy = (residual * np.sqrt(precision))[len(variances.means.channels.features) :]
        anatomy = anatomy[: 0 if rng.random() < NO_WARP_SHARE else None]
        lesions, weights = saved.get("lesions", np.zeros(len(domain))) > 0, np.ones(len(domain))
        pieces = label_clusters(domain.indices[lesions], domain.grid)
        weights[lesions] = size_weights(np.bincount(pieces)[pieces] * domain.grid.voxel_mm3)
        return Description(usual, residual[row], precision[row], anatomy), lesions, weights

    def _draw(self, labels, weights, interest):
        """Importance sampling: the chosen voxels, their labels, and weights that undo the choice."""
        odds = np.where(labels, weights**2, interest)
        wanted = np.array([OTHER_VOXELS, LESION_VOXELS]) / (np.bincount(labels, odds, 2) + 1e-9)
        chance = np.minimum(odds * wanted[labels.view(np.uint8)], 1)
        chosen = np.flatnonzero(np.random.default_rng(self.seed).random(len(chance)) < chance)
        return chosen, labels[chosen], weights[chosen] / chance[chosen]

    def for_proposer(self):
        description, labels, weights = self.described()
        unusual = np.minimum(np.abs(description.residual) * np.sqrt(description.precision), 4)
        smooth = description.usual.around.domain.smooth
        interest = (0.1 + smooth(zero_filled(unusual), 2) ** 3 + 4 * smooth(labels, 3)) * ~np.isnan(unusual)
        chosen, *rest = self._draw(labels & ~np.isnan(unusual), weights, interest)
        return description.voxels[:, chosen].T, *rest

    def for_judge(self, proposer):
        description, labels, weights = self.described()
        found = Candidates.proposed(proposer, description)
        interest = 0.03 + sigmoid(found.support[:, 0]) ** 1.5
        chosen, *rest = self._draw(labels[found.voxels], weights[found.voxels], interest)
        return found.inputs(description, chosen), *rest
