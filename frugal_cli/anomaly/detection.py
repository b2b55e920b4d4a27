"""One scan against a reference: scores, flagged voxels, clusters and focal findings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import describe_clusters, label_clusters
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.anomaly.spatial.findings import LEVEL
from frugal_cli.anomaly.spatial.mapping import SpatialMaps, map_scan
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.runtime.arrays import Array

# A feature is named as off in a cluster where its mean z is past this; the furthest always is.
OFF_Z = 2.0


@dataclass(frozen=True, eq=False)
class Flagged:
    """A map of `scores` and the voxels that it `flags`, both following the scan's voxels.

    `clusters` are columns, and `peaks` the voxel at the peak of each. `p` is the smallest corrected p.
    """

    scores: Array
    flags: Array
    clusters: dict[str, Any]
    peaks: Array
    p: float | None


@dataclass(frozen=True, eq=False)
class Detection:
    """`anomaly` is the distance from the controls, and `focal` that from the subject's own background.

    Voxels that a spatial reference does not cover are not `scored`. `z` has each feature's signed deviation.
    """

    scored: Array
    anomaly: Flagged
    focal: Flagged | None
    z: dict[str, Array]
    spatial: SpatialMaps | None

    @property
    def percent_abnormal(self) -> float:
        return 100 * np.count_nonzero(self.anomaly.flags) / np.count_nonzero(self.scored)


def _large_clusters(
    flags: Array, scan: Scan, min_mm3: float, joined_by: Array | None = None
) -> tuple[Array, Array]:
    """The flagged voxels that lie in clusters of at least this volume, and their clusters' labels.

    Flagged voxels are one cluster wherever the voxels of `joined_by`, which include them, connect.
    """
    voxels = np.flatnonzero(flags if joined_by is None else joined_by)
    labels = label_clusters(scan.indices[voxels], scan.grid)
    voxels, labels = voxels[flags[voxels]], labels[flags[voxels]]
    # The margin keeps a cluster of exactly the stated volume, whatever the rounding of the affine.
    large = np.bincount(labels) >= max(min_mm3 * (1 - 1e-6) / scan.grid.voxel_mm3, 1)
    return voxels[large[labels]], (np.cumsum(large) - 1)[labels[large[labels]]]


def _deviations(z: Mapping[str, Array], voxels: Array, labels: Array) -> dict[str, Array]:
    """Each cluster's mean z in each feature, and the same in words."""
    means = np.array([np.bincount(labels, row[voxels]) / np.bincount(labels) for row in z.values()])
    names, words = list(z), []
    for cluster in means.T:
        least = min(OFF_Z, np.abs(cluster).max())
        off = [m for m in np.argsort(-np.abs(cluster)) if abs(cluster[m]) >= least]
        words.append(", ".join(f"{names[m]} {'high' if cluster[m] > 0 else 'low'}" for m in off))
    columns = {f"z_{name}": row.round(2) for name, row in zip(names, means, strict=True)}
    return {"deviation": np.array(words, object), **columns}


def _flagged(
    scan: Scan, scores: Array, voxels: Array, labels: Array, extra: dict[str, Array], p: float | None
) -> Flagged:
    """The largest cluster comes first."""
    flags = np.zeros(len(scores), bool)
    flags[voxels] = True
    columns, peaks = describe_clusters(scan.indices[voxels], scores[voxels], labels, scan.grid)
    order = np.lexsort((-columns["peak_score"], -columns["voxels"]))
    ranked = {name: column[order] for name, column in (columns | extra).items()}
    return Flagged(scores, flags, ranked, voxels[peaks[order]], p)


def _focal(maps: SpatialMaps, scan: Scan, z: Mapping[str, Array], min_mm3: float) -> Flagged | None:
    if maps.focal is None:
        return None
    findings = maps.focal.findings
    voxels, labels = _large_clusters(findings.outline, scan, min_mm3, findings.p < LEVEL)
    p = np.ones(labels.max(initial=-1) + 1)
    np.minimum.at(p, labels, findings.p[voxels])
    extra = {"p_corrected": p.round(6), **_deviations(z, voxels, labels)}
    return _flagged(scan, maps.focal.scores, voxels, labels, extra, findings.smallest_p)


def detect_anomalies(
    reference: Reference,
    scan: Scan,
    *,
    alpha: float,
    min_cluster_mm3: float = 0,
    design_row: Array | None = None,
    contrasts: Mapping[str, Array] | None = None,
) -> Detection:
    """`design_row` has the subject's covariates, and `contrasts` its images that the controls lack."""
    threshold = reference.calibration.threshold(alpha)
    if reference.spatial is None:
        scores = mixture_scores(reference.mixture, reference.scaling.apply(scan.values), reference.score)
        anomaly = _flagged(
            scan, scores, *_large_clusters(scores > threshold, scan, min_cluster_mm3), {}, None
        )
        return Detection(np.ones(len(scores), bool), anomaly, None, {}, None)
    row, contrasts = np.empty(0) if design_row is None else design_row, contrasts or {}
    maps = map_scan(reference.spatial, scan, reference.scaling, row, contrasts)
    z = dict(zip([*reference.features, *contrasts], maps.z, strict=True))
    voxels, labels = _large_clusters(maps.scores > threshold, scan, min_cluster_mm3)
    masses, p = maps.cluster_p(voxels, labels, threshold)
    against_controls = {name: z[name] for name in reference.features}
    extra = {"mass": masses.round(2), "p_corrected": p, **_deviations(against_controls, voxels, labels)}
    smallest = float(p.min(initial=1)) if len(reference.spatial.null_masses(threshold)) else np.nan
    anomaly = _flagged(scan, maps.scores, voxels, labels, extra, smallest)
    return Detection(maps.scored, anomaly, _focal(maps, scan, z, min_cluster_mm3), z, maps)
