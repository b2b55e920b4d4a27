"""The test of the focal score: are its clusters heavier than healthy people's, at either scale?"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import Clusters, p_with_tail
from frugal_cli.anomaly.findings import LEVEL, FocalTest
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True)
class ClusterMassTest:
    """Scores have a row for the fine scale and one for the coarse."""

    # The cluster-forming threshold of each scale.
    thresholds: tuple[float, float] = (4.0, 2.0)
    # Masses are relative to the median control's plus this many mm³, since most may have no cluster.
    min_mass: float = 50.0
    # Smoothing spreads a strong lesion, so its outline is drawn no lower than this share of its peak.
    outline_share: float = 0.2

    def _clusters(self, scores: Array, domain: Domain) -> list[Clusters]:
        by_scale = zip(scores, self.thresholds, strict=True)
        return [Clusters.above(row, threshold, domain.indices, domain.grid) for row, threshold in by_scale]

    def largest_masses(self, scores: Array, domain: Domain) -> Array:
        return np.array([clusters.masses.max(initial=0) for clusters in self._clusters(scores, domain)])

    def run(
        self, scores: Array, domain: Domain, control_masses: Array, without: Callable[[Array], Array]
    ) -> FocalTest:
        """`control_masses` are (people, scales). `without` gives the scores had some voxels been normal.

        Each scale's relative masses are ranked among the controls' largest over both scales. That corrects
        p over the brain and over the scales at once (a maximum statistic).
        """
        p, outline = np.ones(len(domain), np.float32), np.zeros(len(domain), bool)
        highest = np.maximum(scores.max(axis=0), 0)
        if not len(control_masses):
            return FocalTest(highest, p, outline, None)
        usual = np.median(control_masses, axis=0) + self.min_mass
        null = (control_masses / usual).max(axis=1)
        fine, coarse = self._clusters(scores, domain)
        fine_p, coarse_p = (
            p_with_tail(fine.masses / usual[0], null),
            p_with_tail(coarse.masses / usual[1], null),
        )
        smallest_p = float(np.r_[fine_p, coarse_p, 1].min())
        if (coarse_p < LEVEL).any():
            coarse_labels = np.full(len(domain), -1)
            coarse_labels[coarse.voxels] = coarse.labels
            # The coarse cluster around each sizeable fine one, or -1.
            host = np.where(fine.masses > self.min_mass, coarse_labels[fine.peaks], -1)
            cores = np.zeros(len(domain), bool)
            cores[fine.voxels[(host >= 0)[fine.labels]]] = True
            excess = np.maximum(without(cores)[1, coarse.voxels] - self.thresholds[1], 0)
            remaining = np.bincount(coarse.labels, excess) * domain.grid.voxel_mm3
            # A coarse cluster that is only the blur of its fine ones hands its p-value to the heaviest.
            blurred = p_with_tail(remaining / usual[1], null) >= LEVEL
            inherited = np.r_[np.where(blurred, coarse_p, 1), 1][host]
            heaviest = np.zeros(len(coarse_p) + 1)
            np.maximum.at(heaviest, host, fine.masses)
            fine_p = np.where(fine.masses == heaviest[host], np.minimum(fine_p, inherited), fine_p)
            coarse_p = np.where(blurred, 1, coarse_p)
        for clusters, cluster_p in ((fine, fine_p), (coarse, coarse_p)):
            own = np.where(cluster_p < LEVEL, cluster_p, 1)[clusters.labels]
            p[clusters.voxels] = np.minimum(p[clusters.voxels], own)
            strong = clusters.scores > self.outline_share * clusters.peak_scores[clusters.labels]
            outline[clusters.voxels[strong & (own < LEVEL)]] = True
        return FocalTest(highest, p, outline, smallest_p)
