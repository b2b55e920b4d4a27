"""What a subject's checkpoint keeps of its tables, so that the pages need not read them all again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.result import Result
from frugal_cli.mri.anat.measures import VOLUME
from frugal_cli.runtime.arrays import Array

_FINDINGS, _CLUSTERS, _MEASURES = 100, 5, 20
_MAIN = [
    f"{side}-{name}"
    for name in (
        *("Cerebral-Cortex", "Cerebral-White-Matter", "Lateral-Ventricle", "Hippocampus", "Amygdala"),
        *("Thalamus", "Caudate", "Putamen", "Pallidum", "Cerebellum-Cortex"),
    )
    for side in ("Left", "Right")
]


def _records(table: Mapping[str, Any], rows: Array) -> list[dict[str, Any]]:
    return [{name: column[row] for name, column in table.items()} for row in rows]


def _main_volumes(measures: Mapping[str, Any]) -> dict[str, tuple[float, bool]]:
    """Each one's z, and whether it is significant. A cohort with labels of its own gives its first ones."""
    rows = _records(measures, np.flatnonzero(np.isfinite(measures["z"])))
    volumes = {
        row["structure"]: (row["z"], row["p_corrected"] < LEVEL) for row in rows if row["measure"] == VOLUME
    }
    names = [name for name in _MAIN if name in volumes] or list(volumes)[: len(_MAIN)]
    return {name: volumes[name] for name in names}


def for_pages(result: Result) -> dict[str, Any]:
    """With no focal test, the significant clusters are the findings."""
    tables = {name: result.tables[name] | {"voxel": peaks} for name, peaks in result.peaks.items()}
    clusters, others = tables["clusters"], np.arange(len(result.peaks["clusters"]))
    findings = tables.get("findings", clusters)
    found = np.arange(len(findings["voxel"]))
    if findings is clusters:
        significant = clusters.get("p_corrected", np.ones(len(others))) < LEVEL
        found, others = others[significant], others[~significant]
    measures, regions = result.tables["structures"], result.tables.get("findings_by_region", {})
    unusual = np.lexsort((-np.abs(measures["z"]), measures["p_corrected"]))
    unusual = unusual[measures["p_corrected"][unusual] < LEVEL]
    homes = zip(regions.get("region", ()), regions.get("findings", ()), strict=True)
    return {
        "findings": _records(findings, found[:_FINDINGS]),
        "finding_count": len(found),
        "finding_peaks": findings["voxel"][found],
        "findings_mm3": findings["volume_mm3"][found].sum(),
        "lesion_places": [name for name, count in homes if name and count],
        "closest": result.maps["focal_score"].argmax() if "focal_score" in result.maps else None,
        "others": _records(clusters, others[:_CLUSTERS]),
        "measures": _records(measures, unusual[:_MEASURES]),
        "abnormal_measures": len(unusual) if np.isfinite(measures["p_corrected"]).any() else None,
        "main_volumes": _main_volumes(measures),
    }
