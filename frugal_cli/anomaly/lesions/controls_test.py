"""The test against the controls: are a subject's clusters heavier than those of healthy people?

Clusters come from several maps. Each mass is divided by the median control's heaviest in its map, and ranked
among the controls' largest such ratio. That corrects p over the brain and over the maps at once.
"""

from collections.abc import Sequence

import numpy as np

from frugal_cli.anomaly.clusters import Clusters, p_with_tail
from frugal_cli.anomaly.findings import CONTROLS, LEVEL, FocalTest, with_false_discovery_rate
from frugal_cli.anomaly.spatial.placement import Placement
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import to_volume


def heaviest(maps: Sequence[Clusters], count: int) -> Array:
    """(maps, `count`): the largest masses, with zeros where there are too few."""
    return np.array(
        [np.sort(np.r_[clusters.masses, np.zeros(count)])[: -count - 1 : -1] for clusters in maps]
    )


def usual_masses(null: Array, min_mass: float) -> Array:
    """`null` is (people, maps, heaviest first). `min_mass` is added, since most may have no cluster."""
    return np.asarray(np.median(null[..., 0], axis=0) + min_mass)


def cluster_p(masses: Sequence[Array], null: Array, min_mass: float) -> Array:
    """The corrected and the family-wise p of the clusters of all maps."""
    usual = usual_masses(null, min_mass)
    own = np.concatenate([row / scale for row, scale in zip(masses, usual, strict=True)])
    null = null / usual[:, None]
    family_wise = p_with_tail(own, null.max(axis=(1, 2)))
    if null.shape[2] == 1:
        # The heaviest clusters alone do not tell how many others chance gives.
        return np.array([family_wise, family_wise])
    as_heavy = null.size - np.searchsorted(np.sort(null, axis=None), own)
    expected = np.maximum((as_heavy + 1) / (len(null) + 1), family_wise)
    return np.array([with_false_discovery_rate(family_wise, expected), family_wise])


def has_enough_controls(null: Array) -> bool:
    return bool(p_with_tail(np.array([1e30]), np.arange(len(null)))[0] < LEVEL)


def against_controls(
    maps: Sequence[Clusters], null: Array, min_mass: float, on_domain: Array, placement: Placement
) -> FocalTest:
    """The test, carried to the scan's own voxels. `on_domain` has the score and the probability of lesion."""
    domain = placement.domain
    (scores, _), (probability, _) = placement.carry(
        np.where(placement.present, on_domain, np.float32(np.nan))
    )
    p = np.ones((2, len(scores)), np.float32)
    if not len(null):
        return FocalTest(CONTROLS, scores, probability, p, None)
    of_clusters = cluster_p([clusters.masses for clusters in maps], null, min_mass)
    first, near = 0, np.flatnonzero(probability > 0.02)
    for clusters in maps:
        own = of_clusters[:, first + clusters.labels].astype(np.float32)
        first += len(clusters.masses)
        if (passed := own[0] < LEVEL).any():
            for row, values in zip(p, own[:, passed], strict=True):
                volume = to_volume(values, domain.indices[clusters.voxels[passed]], domain.grid)
                there = sample(volume, domain.grid, placement.points[near], order=0)
                row[near] = np.minimum(row[near], np.where(there > 0, there, 1))
    return FocalTest(CONTROLS, scores, probability, p, float(of_clusters.min(initial=1)))
