"""Lesions that are bright in a contrast that the controls lack, such as FLAIR, on the subject's own grid.

Each voxel is compared with the subject's other voxels of the same tissue, going by the controls' mean
there. No control has this contrast, so p-values come from the subject's own lesser clusters.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import Clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL, FocalTest
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import SD_PER_MAD, Array

_MIN_P = 1e-4


@dataclass(frozen=True)
class WithinSubjectParameters:
    tissue_bins: int = 16
    # The subject's own structural image can predict a higher value, as CSF does in a T2w. That prediction
    # starts to count at this many SDs, and counts fully at twice as many.
    other_tissue_sd: float = 2.0
    z_range: tuple[float, float] = (-2.0, 8.0)
    # Pairs are for the fine and the coarse scale.
    smoothing_mm: tuple[float, float] = (0.45, 3.0)
    # The focal scores against the controls add this much each, up to a limit.
    focal_weights: tuple[float, float] = (0.15, 0.5)
    focal_limits: tuple[float, float] = (8.0, 6.0)
    # Vessels and what is left of the scalp are bright in a rim of the mask.
    rim_mm: float = 3.0
    # Clusters above `threshold` are tested against those above the lower one.
    threshold: float = 2.2
    background_threshold: float = 1.5
    min_background_clusters: int = 20
    # A finding's outline: bright voxels with this share of its peak, or a coarse score above this level.
    outline_share: float = 0.4
    coarse_outline: float = 2.8


def _by_tissue(values: Array, tissue: Array, bins: int) -> tuple[Array, Array]:
    """For each voxel, the median and the robust SD of the values among voxels of about the same `tissue`."""
    known = np.isfinite(values) & np.isfinite(tissue)
    some, keys = subsample(values[known]), subsample(tissue[known])
    if not len(keys):
        return np.full_like(values, np.nan), np.full_like(values, np.nan)
    groups = np.array_split(np.argsort(keys, kind="stable"), min(bins, len(keys)))
    centres = [np.median(keys[members]) for members in groups]
    medians, upper = np.array([np.quantile(some[members], [0.5, 0.75]) for members in groups]).T
    spreads = np.maximum(SD_PER_MAD * (upper - medians), 1e-3 * some.std() + 1e-30)
    return np.interp(tissue, centres, medians).astype("f4"), np.interp(tissue, centres, spreads).astype("f4")


def _background_p(masses: Array, background: Array) -> Array:
    """The chance that any background cluster is as heavy.

    Above its median, the cube root of their mass is taken to be exponential.
    """
    median, upper = np.quantile(np.cbrt(background), [0.5, 0.9])
    scale = max((upper - median) / np.log(5), median / 4)
    expected = len(background) / 2 * np.exp(-(np.cbrt(masses) - median) / scale)
    return np.asarray(np.maximum(-np.expm1(-expected), _MIN_P))


def compare_within(
    values: Array, own: Array, usual: Array, focal: Array, domain: Domain, p: WithinSubjectParameters
) -> tuple[Array, FocalTest]:
    """The z map and the test of a contrast's `values`, which are NaN where it has none.

    `own` and `usual` are the structural feature in the subject and in the controls, and `focal`
    (scales, voxels) the focal scores against them.
    """
    expected, spread = _by_tissue(values, usual, p.tissue_bins)
    excess = np.fmax(_by_tissue(values, own, p.tissue_bins)[0] - expected, 0)
    expected += np.clip(2 * (excess - p.other_tissue_sd * spread), 0, excess)
    z = zero_filled((values - expected) / spread)
    limited = np.clip(z, *p.z_range)
    fine, coarse = (
        domain.pool(limited, mm) / domain.support(mm) + weight * np.clip(row, 0, limit)
        for mm, row, weight, limit in zip(p.smoothing_mm, focal, p.focal_weights, p.focal_limits, strict=True)
    )
    fine *= domain.support(p.rim_mm) ** 2
    scores = np.maximum(np.maximum(fine, coarse), 0)
    background = Clusters.above(scores, p.background_threshold, domain.indices, domain.grid).masses
    clusters = Clusters.above(scores, p.threshold, domain.indices, domain.grid)
    # A smooth or noiseless image has too few clusters of its own; single voxels stand in for the rest.
    missing = max(p.min_background_clusters - len(background), 0)
    cluster_p = _background_p(clusters.masses, np.r_[background, np.full(missing, domain.grid.voxel_mm3)])
    voxels, peaks = clusters.voxels, clusters.peak_scores[clusters.labels]
    voxel_p, outline = np.ones(len(domain), np.float32), np.zeros(len(domain), bool)
    voxel_p[voxels] = np.where(cluster_p < LEVEL, cluster_p, 1)[clusters.labels]
    bright = values[voxels] > np.nanmedian(subsample(values)) + np.median(subsample(spread))
    outline[voxels] = (bright & (fine[voxels] > p.outline_share * peaks)) | (
        coarse[voxels] > p.coarse_outline
    )
    return z, FocalTest(scores, voxel_p, outline & (voxel_p < LEVEL), float(cluster_p.min(initial=1)))


class WithinSubject(SpatialEvidence[WithinSubjectParameters]):
    """Adds a test for each of a scan's contrasts. It comes after the focal model, whose scores it uses."""

    name = "within-subject"
    parameter_type = WithinSubjectParameters

    def score(self, case: Case, result: Result) -> None:
        scan, placement, scored = case.scan, case.placed, result.scored
        names = [
            name
            for name in scan.channels.contrasts
            if name in scan.coverage and scan.coverage[name][scored].any()
        ]
        if not names:
            return
        mean = self.variances.means.mean[self.channels.names.index(self.channels.structural)]
        maps = np.vstack(
            [np.where(placement.present, mean, np.float32(np.nan)), result.on_domain["focal_scores"]]
        )
        usual, *focal = (values for values, _ in placement.carry(maps))
        own, domain = scan[scan.channels.structural], Domain.cropped(scan.grid, scan.indices)
        for name in names:
            values = np.where(scored, scan[name], np.float32(np.nan))
            result.maps[f"z_{name}"], test = compare_within(
                values, own, usual, np.array(focal), domain, self.parameters
            )
            result.tests.append(test)
            result.examined[name] = examined = scored & scan.coverage[name]
            result.coverage[name] = float(examined.sum() / scored.sum() * placement.present.mean())

    def maps(self, channels: Channels) -> list[str]:
        return [f"z_{name}" for name in channels.contrasts]

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        return [
            f"Bright lesions were also sought in {', '.join(channels.contrasts)}, which the controls lack: "
            "each voxel was compared with the subject's other voxels of the same tissue, and each cluster "
            "with the subject's own lesser clusters. The tests shared the significance level equally "
            "(Bonferroni)."
        ] * bool(channels.contrasts)
