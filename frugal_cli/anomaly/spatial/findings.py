"""Focal findings: clusters of the focal score that are heavier than healthy people's, at any scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import Clusters, corrected_p
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.focal import FocalScores
from frugal_cli.runtime.arrays import Array

LEVEL = 0.05
# Clusters form above these scores, at the fine and at the coarse scale.
THRESHOLDS = (4.0, 2.0)
# Smoothing spreads a strong lesion, so its outline is drawn no lower than this share of its peak.
_OUTLINE_SHARE = 0.2
# Where most controls have no cluster, masses are measured against this many mm³.
_MIN_USUAL_MASS = 50.0
# Beyond the heaviest control, p follows the tail of the others, down to this share of the smallest rank.
MIN_FOR_TAIL, _TAIL_FLOOR = 10, 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    """`p` is that of each voxel's significant cluster, or 1. `outline` marks the part of it that is lesion.

    `smallest_p` is None where there are no p-values.
    """

    p: Array
    outline: Array
    smallest_p: float | None


def _clusters(focal: FocalScores, domain: Domain) -> list[Clusters]:
    pairs = zip(focal.by_scale, THRESHOLDS, strict=True)
    return [Clusters.above(scores, threshold, domain.indices, domain.grid) for scores, threshold in pairs]


def heaviest_masses(focal: FocalScores, domain: Domain) -> Array:
    return np.array([clusters.masses.max(initial=0) for clusters in _clusters(focal, domain)])


def p_with_tail(masses: Array, null: Array) -> Array:
    """`corrected_p`, continued past the heaviest control by an exponential tail in the log of the mass."""
    p, logs = corrected_p(masses, null), np.log1p(np.sort(null))
    if len(null) < MIN_FOR_TAIL:
        return p
    count = len(null) // 2
    total = max((logs[-count:] - logs[-count - 1]).sum(), 1e-6)
    # This is the predictive tail, which allows for the error of its own scale.
    tail = (1 + np.maximum(np.log1p(masses) - logs[-1], 0) / total) ** -count
    return np.asarray(p * np.maximum(tail, _TAIL_FLOOR))


def find(
    focal: FocalScores, domain: Domain, control_masses: Array, without: Callable[[Array], FocalScores]
) -> Findings:
    """`control_masses` are (controls, scales). `without` scores the subject as if some voxels' features were
    normal.

    Each scale's masses are taken relative to the median control's, and ranked among the controls' largest
    over both scales. That corrects p over the brain and over the scales at once.
    """
    p, outline = np.ones(len(domain), np.float32), np.zeros(len(domain), bool)
    if not len(control_masses):
        return Findings(p, outline, None)
    usual = np.median(control_masses, axis=0) + _MIN_USUAL_MASS
    null = (control_masses / usual).max(axis=1)
    fine, coarse = _clusters(focal, domain)
    fine_p, coarse_p = (
        p_with_tail(one.masses / mass, null) for one, mass in zip((fine, coarse), usual, strict=True)
    )
    smallest = float(np.r_[fine_p, coarse_p, 1].min())
    if (coarse_p < LEVEL).any():
        host = np.full(len(domain), -1)
        host[coarse.voxels] = coarse.labels
        host = np.where(fine.masses > _MIN_USUAL_MASS, host[fine.peaks], -1)
        cores = np.zeros(len(domain), bool)
        cores[fine.voxels[(host >= 0)[fine.labels]]] = True
        rest = np.maximum(without(cores).by_scale[1, coarse.voxels] - THRESHOLDS[1], 0)
        remaining = np.bincount(coarse.labels, rest) * domain.grid.voxel_mm3
        blurred = p_with_tail(remaining / usual[1], null) >= LEVEL
        # Such a cluster is only the blur of the fine ones in it. The heaviest of those takes its p-value
        # over.
        inherited = np.r_[np.where(blurred, coarse_p, 1), 1][host]
        heaviest = np.zeros(len(coarse_p) + 1)
        np.maximum.at(heaviest, host, fine.masses)
        fine_p = np.where(fine.masses == heaviest[host], np.minimum(fine_p, inherited), fine_p)
        coarse_p = np.where(blurred, 1, coarse_p)
    for clusters, cluster_p in ((fine, fine_p), (coarse, coarse_p)):
        own = np.where(cluster_p < LEVEL, cluster_p, 1)[clusters.labels]
        p[clusters.voxels] = np.minimum(p[clusters.voxels], own)
        strong = clusters.scores > _OUTLINE_SHARE * clusters.peak_scores[clusters.labels]
        outline[clusters.voxels[strong & (own < LEVEL)]] = True
    return Findings(p, outline, smallest)
