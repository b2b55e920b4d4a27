"""One subject of `detect`: its maps and its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.detection import Detection, Flagged
from frugal_cli.anomaly.locations import Locator, location_columns
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.findings import LEVEL
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.io.study.template_tissues import read_template_tissues
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.checkpoints import work_key
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import to_volume
from frugal_cli.runtime.messages import Notice, collect_warnings, warn
from frugal_cli.workflows.detect.checks import warn_of_qc_flags
from frugal_cli.workflows.shared.examination import examine

# Raise this whenever a change to the method changes a subject's files or result. Release 0.2.0 is revision 1.
METHOD_REVISION = 1
PAGE, PICTURE = "report.html", "slices.png"
_SHOWN_FINDINGS, _SHOWN_CLUSTERS = 100, 5
# Keeps 7 bits of a float32's mantissa: z to under 1%, in a file that is smaller and quicker to write.
_Z_ROUNDING, _Z_BITS = np.uint32(0x8000), np.uint32(0xFFFF0000)


@dataclass(frozen=True, eq=False)
class Detector:
    """What is the same for every subject. `digest` changes when the saved model or an atlas does.

    `contrasts` are the columns of --within-subject, and `structures` the name of each label. By subject,
    `design` has the row of covariates, `warps` the map to the template, and `checks` the cohort's warnings.
    """

    reference: Reference
    digest: str
    alpha: float
    min_cluster: float
    contrasts: list[str]
    structures: dict[int, str]
    atlases: list[Atlas]
    atlas_names: list[str]
    design: dict[str, Array]
    warps: dict[str, Path]
    checks: dict[str, list[Notice]]
    out: Path

    @property
    def finds_focal(self) -> bool:
        return bool(self.reference.spatial and self.reference.spatial.focal)

    def folder(self, subject: ScanFiles) -> Path:
        return self.out / safe_name(subject.id)

    def file(self, subject: ScanFiles, ending: str) -> Path:
        return self.folder(subject) / f"{safe_name(subject.id)}_{ending}"

    def maps(self, subject: ScanFiles) -> dict[str, Path]:
        kinds = ["score", "anomaly", *(["focal_score", "focal"] if self.finds_focal else [])]
        endings = {kind: kind for kind in kinds}
        if self.reference.spatial:
            names = (*self.reference.features, *subject.contrasts)
            endings |= {f"z_{name}": f"z_{safe_name(name)}" for name in names}
        return {kind: self.file(subject, f"{ending}.nii.gz") for kind, ending in endings.items()}

    def key(self, subject: ScanFiles) -> str:
        own = [subject.id, subject.mask is None, self.contrasts, self.design[subject.id]]
        paths = [*subject.paths, *filter(None, [self.warps.get(subject.id)])]
        shared = [self.digest, self.alpha, self.min_cluster, self.structures]
        return work_key(paths, [*own, *shared], revision=METHOD_REVISION)

    def process(self, subject: ScanFiles) -> tuple[dict[str, Any], "Mapped"]:
        return _map_subject(self, subject)

    def structure(self, label: int) -> str | None:
        return self.structures.get(label, str(label)) if label > 0 else None


@dataclass(frozen=True, eq=False)
class Mapped:
    """`maps` have the keys of `Detector.maps`. They and the `contrasts` follow the scan's voxels."""

    scan: Scan
    contrasts: dict[str, Array]
    maps: dict[str, Array]


def _write_maps(paths: dict[str, Path], found: Detection, scan: Scan) -> dict[str, Array]:
    arrays = []
    for flagged in filter(None, (found.anomaly, found.focal)):
        arrays += [flagged.scores, flagged.flags.view(np.uint8)]
    arrays += [((z.view(np.uint32) + _Z_ROUNDING) & _Z_BITS).view(np.float32) for z in found.z.values()]
    maps = dict(zip(paths, arrays, strict=True))
    for kind, values in maps.items():
        write_image(paths[kind], to_volume(values, scan.indices, scan.grid), scan.grid)
    return maps


def _locator(detector: Detector, subject: ScanFiles, scan: Scan) -> Locator | None:
    """A reference that does not use the subject's warp does not need it to be sound either."""
    warp = scan.to_template
    if warp is None and subject.id in detector.warps:
        try:
            warp = read_coordinate_map(detector.warps[subject.id])
        except InputError as error:
            warn("no-mni-coordinates", f"{subject.id}: its to_template cannot be read. {error}")
    locator = Locator.of(scan, warp, read_template_tissues)
    if locator is None and (warp or detector.atlases):
        cause = (
            "its warp does not take its mask onto" if warp else "it has no warp, and its mask does not fit"
        )
        warn(
            "no-mni-coordinates",
            f"{subject.id}: no MNI coordinates or atlas names, as {cause} the template's brain. "
            "`frugal preprocess` gives a warp and checks it.",
        )
    return locator


def _write_clusters(
    detector: Detector,
    subject: ScanFiles,
    kind: str,
    flagged: Flagged,
    labels: Array | None,
    locator: Locator | None,
) -> dict[str, Any]:
    """Write the table of a `kind`, cluster or finding, and return it with each peak's `voxel`."""
    count = len(flagged.peaks)
    peak_labels = [0] * count if labels is None else labels[flagged.peaks].tolist()
    table: dict[str, Any] = {"participant_id": [subject.id] * count, kind: np.arange(1, count + 1)}
    table |= flagged.clusters
    if kind == "finding":
        # Last and in one order, so that a subject who lacks a contrast has the same columns.
        table |= {f"z_{name}": table.pop(f"z_{name}", [None] * count) for name in detector.contrasts}
    table |= {"region": [detector.structure(label) for label in peak_labels]}
    table |= location_columns(locator, flagged, detector.atlases)
    write_table(detector.file(subject, f"{kind}s.tsv"), table)
    return table | {"voxel": flagged.peaks}


def _for_pages(clusters: dict[str, Any], focal: dict[str, Any] | None) -> dict[str, Any]:
    """The first findings and other clusters. With no focal table, significant clusters are the findings."""

    def records(table: dict[str, Any], rows: Array) -> list[dict[str, Any]]:
        return [{name: column[row] for name, column in table.items()} for row in rows]

    table, others = focal or clusters, np.arange(len(clusters["voxel"]))
    if focal:
        found = np.arange(len(focal["voxel"]))
    else:
        significant = clusters.get("p_corrected", np.ones(len(others))) < LEVEL
        found, others = others[significant], others[~significant]
    return {
        "findings": records(table, found[:_SHOWN_FINDINGS]),
        "finding_count": len(found),
        "finding_peaks": table["voxel"][found],
        "findings_mm3": table["volume_mm3"][found].sum(),
        "others": records(clusters, others[:_SHOWN_CLUSTERS]),
    }


def _map_subject(detector: Detector, subject: ScanFiles) -> tuple[dict[str, Any], Mapped]:
    for ending in (PAGE, PICTURE):
        detector.file(subject, ending).unlink(missing_ok=True)
    with collect_warnings(forward=True) as notices:
        warn_of_qc_flags(subject)
        scan = subject.read()
        labels, contrasts = subject.read_labels(scan), subject.read_contrasts(scan)
        examined = examine(
            subject.id,
            scan,
            labels,
            detector.reference,
            alpha=detector.alpha,
            min_cluster=detector.min_cluster,
            design_row=detector.design[subject.id],
            contrasts=contrasts,
        )
        found, locator = examined.found, _locator(detector, subject, scan)
    maps = _write_maps(detector.maps(subject), found, scan)
    clusters = _write_clusters(detector, subject, "cluster", found.anomaly, labels, locator)
    focal = None
    if found.focal:
        focal = _write_clusters(detector, subject, "finding", found.focal, labels, locator)
    result = {
        "row": examined.row,
        "regions": examined.regions,
        "located": locator is not None,
        "checks": [(notice.code, str(notice)) for notice in (*notices, *detector.checks[subject.id])],
        **_for_pages(clusters, focal),
    }
    return result, Mapped(scan, contrasts, maps)
