"""From a subject's scan and a reference to its maps, row and warnings, for `detect` and `evaluate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.anomaly.detection import Detection, detect_anomalies
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.regions import count_by_region
from frugal_cli.anomaly.units import summarise, unit_mismatches
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

_SUSPECT_PERCENT = 50.0
_MIN_COVERAGE = 0.9
# Brain masks differ at their edges, so a healthy scan misses a few percent of the reference.
_MIN_EXAMINED = 0.85


@dataclass(frozen=True, eq=False)
class Examination:
    """`row` is for subjects.tsv. `regions` has each structure's label, voxels and flagged voxels."""

    found: Detection
    row: dict[str, Any]
    regions: list[tuple[int, int, int]]


def _warn_of_scan(name: str, reference: Reference, scan: Scan, found: Detection, design_row: Array) -> None:
    for sentence in unit_mismatches(reference.features, summarise(scan), reference.scaling):
        warn("units-differ", f"{name}: {sentence}")
    if (coverage := found.scored.mean()) < _MIN_COVERAGE:
        warn(
            "partial-coverage",
            f"{name}: the reference covers only {coverage:.0%} of the mask. The rest is not scored.",
        )
    if found.spatial and found.spatial.coverage < _MIN_EXAMINED:
        warn(
            "not-examined",
            f"{name}: the scan reaches only {found.spatial.coverage:.0%} of the reference. The rest of the "
            "brain, and any structure there, was not examined.",
        )
    if found.percent_abnormal > _SUSPECT_PERCENT:
        warn(
            "mostly-flagged",
            f"{name}: {found.percent_abnormal:.0f}% is flagged. Check its units, scanner and registration.",
        )
    if reference.spatial and reference.spatial.covariates:
        for sentence in reference.spatial.covariates.beyond_controls(design_row):
            warn("covariate-out-of-range", f"{name}: {sentence}")


def _row(found: Detection, voxel_mm3: float) -> dict[str, Any]:
    abnormal = int(np.count_nonzero(found.anomaly.flags))
    row = {
        "percent_abnormal": found.percent_abnormal,
        "voxels": int(np.count_nonzero(found.scored)),
        "abnormal_voxels": abnormal,
        "abnormal_mm3": round(abnormal * voxel_mm3, 3),
        "clusters": len(found.anomaly.peaks),
        "largest_cluster_mm3": found.anomaly.clusters["volume_mm3"].max(initial=0),
    }
    if found.spatial:
        row |= {"p_corrected": found.anomaly.p, "percent_examined": round(100 * found.spatial.coverage, 1)}
    if found.spatial and found.focal:
        row |= {
            "diffuse_p": found.spatial.comparison.diffuse_p,
            "focal_p": found.focal.p,
            "findings": len(found.focal.peaks),
            "findings_mm3": round(np.count_nonzero(found.focal.flags) * voxel_mm3, 3),
        }
    return row


def examine(
    name: str,
    scan: Scan,
    labels: Array | None,
    reference: Reference,
    *,
    alpha: float,
    min_cluster: float,
    design_row: Array,
    contrasts: Mapping[str, Array] | None = None,
) -> Examination:
    found = detect_anomalies(
        reference, scan, alpha=alpha, min_cluster_mm3=min_cluster, design_row=design_row, contrasts=contrasts
    )
    _warn_of_scan(name, reference, scan, found, design_row)
    regions = [] if labels is None else count_by_region(labels * found.scored, found.anomaly.flags)
    return Examination(found, _row(found, scan.grid.voxel_mm3), regions)
