"""Lesions that are bright in a contrast that the controls lack, such as FLAIR, on the subject's own grid.

Each voxel is compared with the subject's other voxels of the same tissue, going by the controls' mean
there. No control has this contrast, so p-values come from the subject's own lesser clusters.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import Clusters
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.findings import LEVEL, Findings
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import SD_PER_MAD, Array

_TISSUE_BINS = 16
# The subject's own first feature can predict a higher value, as CSF does in a T2w. That prediction starts
# to count at this many SDs, and counts fully at twice as many.
_OTHER_TISSUE_SD = 2.0
_Z_RANGE = (-2.0, 8.0)
_FINE_MM, _COARSE_MM, _RIM_MM = 0.45, 3.0, 3.0
# The fine and coarse focal scores against the controls add this much each, up to a limit.
_SUPPORT_WEIGHTS, _SUPPORT_LIMITS = np.array([[0.15], [0.5]], np.float32), np.array([[8], [6]], np.float32)
_BACKGROUND_THRESHOLD, _THRESHOLD = 1.5, 2.2
# A finding's outline: bright voxels with this share of its peak, or a coarse score above this level.
_OUTLINE_SHARE, _COARSE_OUTLINE = 0.4, 2.8
_MIN_BACKGROUND_CLUSTERS = 20
_MIN_P = 1e-4


@dataclass(frozen=True, eq=False)
class WithinSubject:
    z: Array
    scores: Array
    findings: Findings


def _by_tissue(values: Array, tissue: Array) -> tuple[Array, Array]:
    """For each voxel, the median and the robust SD of the values among voxels of about the same `tissue`."""
    known = np.isfinite(values)
    some, keys = subsample(values[known]), subsample(tissue[known])
    bins = np.array_split(np.argsort(keys, kind="stable"), min(_TISSUE_BINS, len(keys)))
    centres = [np.median(keys[members]) for members in bins]
    medians, upper = np.array([np.quantile(some[members], [0.5, 0.75]) for members in bins]).T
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


def compare_within(values: Array, own: Array, usual: Array, support: Array, domain: Domain) -> WithinSubject:
    """`values` are the contrast's, with NaN where it has none.

    `own` and `usual` are the first feature in the subject and in the controls, and `support` (scales, voxels)
    the focal scores against them.
    """
    expected, spread = _by_tissue(values, usual)
    excess = np.maximum(_by_tissue(values, own)[0] - expected, 0)
    expected += np.clip(2 * (excess - _OTHER_TISSUE_SD * spread), 0, excess)
    z = np.nan_to_num((values - expected) / spread)
    limited, added = np.clip(z, *_Z_RANGE), _SUPPORT_WEIGHTS * np.clip(support, 0, _SUPPORT_LIMITS)
    fine, coarse = (domain.pool(limited, mm) / domain.support(mm) for mm in (_FINE_MM, _COARSE_MM))
    # Vessels and what is left of the scalp are bright at the edge of the mask.
    fine, coarse = (fine + added[0]) * domain.support(_RIM_MM) ** 2, coarse + added[1]
    scores, p = np.maximum(np.maximum(fine, coarse), 0), np.ones(len(domain), np.float32)
    background = Clusters.above(scores, _BACKGROUND_THRESHOLD, domain.indices, domain.grid).masses
    clusters = Clusters.above(scores, _THRESHOLD, domain.indices, domain.grid)
    # A smooth or noiseless image has too few clusters of its own; single voxels stand in for the rest.
    missing = max(_MIN_BACKGROUND_CLUSTERS - len(background), 0)
    cluster_p = _background_p(clusters.masses, np.r_[background, np.full(missing, domain.grid.voxel_mm3)])
    voxels, peaks = clusters.voxels, clusters.peak_scores[clusters.labels]
    p[voxels] = np.where(cluster_p < LEVEL, cluster_p, 1)[clusters.labels]
    bright = values[voxels] > np.nanmedian(subsample(values)) + np.median(subsample(spread))
    outline = np.zeros(len(domain), bool)
    outline[voxels] = (bright & (fine[voxels] > _OUTLINE_SHARE * peaks)) | (coarse[voxels] > _COARSE_OUTLINE)
    return WithinSubject(z, scores, Findings(p, outline & (p < LEVEL), float(cluster_p.min(initial=1))))
