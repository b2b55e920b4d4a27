"""One subject of `detect`: its maps and its tables."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.detection import Detection, Flagged
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.voxels import Scan, to_volume
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.reports.pages.anomaly_text import SHOWN_CLUSTERS
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.checkpoints import Outcome, run_once, work_key
from frugal_cli.workflows.shared.examination import examine

# Keeps 7 bits of a float32's mantissa: z to under 1%, in a file that is smaller and quicker to write.
_Z_ROUNDING, _Z_BITS = np.uint32(0x8000), np.uint32(0xFFFF0000)


@dataclass(frozen=True, eq=False)
class Detector:
    """What is the same for every subject. `model_digest` changes when the saved model does.

    `contrasts` are the columns of --within-subject, `design` has each subject's row of covariates, and
    `structures` the name of each label.
    """

    reference: Reference
    model_digest: str
    alpha: float
    min_cluster: float
    contrasts: list[str]
    design: dict[str, Array]
    structures: dict[int, str]
    out: Path

    @property
    def finds_focal(self) -> bool:
        return bool(self.reference.spatial and self.reference.spatial.focal)

    def folder(self, subject: ScanFiles) -> Path:
        return self.out / safe_name(subject.id)

    def file(self, subject: ScanFiles, ending: str) -> Path:
        return self.folder(subject) / f"{safe_name(subject.id)}_{ending}"

    def maps(self, subject: ScanFiles) -> list[Path]:
        kinds = ["score", "anomaly", *(["focal_score", "focal"] if self.finds_focal else [])]
        if self.reference.spatial:
            kinds += [f"z_{safe_name(name)}" for name in (*self.reference.features, *subject.contrasts)]
        return [self.file(subject, f"{kind}.nii.gz") for kind in kinds]

    def key(self, subject: ScanFiles) -> str:
        own = [subject.id, subject.mask is None, self.contrasts, self.design[subject.id]]
        return work_key(
            subject.paths, [*own, self.model_digest, self.alpha, self.min_cluster, self.structures]
        )

    def structure(self, label: int) -> str | None:
        return self.structures.get(label, str(label)) if label > 0 else None


def _write_maps(paths: list[Path], found: Detection, scan: Scan) -> None:
    """In the order of `Detector.maps`."""
    maps = []
    for flagged in filter(None, (found.anomaly, found.focal)):
        maps += [flagged.scores, flagged.flags.view(np.uint8)]
    maps += [((z.view(np.uint32) + _Z_ROUNDING) & _Z_BITS).view(np.float32) for z in found.z.values()]
    for path, values in zip(paths, maps, strict=True):
        write_image(path, to_volume(values, scan.indices, scan.grid), scan.grid)


def _write_clusters(
    detector: Detector, subject: ScanFiles, kind: str, flagged: Flagged, labels: Array | None
) -> dict[str, Any]:
    """Write the table of a `kind`, cluster or finding, and return its first rows."""
    count = len(flagged.peaks)
    peak_labels = [0] * count if labels is None else labels[flagged.peaks].tolist()
    table: dict[str, Any] = {"participant_id": [subject.id] * count, kind: np.arange(1, count + 1)}
    table |= flagged.clusters
    if kind == "finding":
        # Last and in one order, so that a subject who lacks a contrast has the same columns.
        table |= {f"z_{name}": table.pop(f"z_{name}", [None] * count) for name in detector.contrasts}
    table |= {"region": [detector.structure(label) for label in peak_labels]}
    write_table(detector.file(subject, f"{kind}s.tsv"), table)
    return {name: column[:SHOWN_CLUSTERS] for name, column in table.items()}


def _map_subject(detector: Detector, subject: ScanFiles) -> dict[str, Any]:
    scan = subject.read()
    labels = subject.read_labels(scan)
    examined = examine(
        subject.id,
        scan,
        labels,
        detector.reference,
        alpha=detector.alpha,
        min_cluster=detector.min_cluster,
        design_row=detector.design[subject.id],
        contrasts=subject.read_contrasts(scan),
    )
    found = examined.found
    detector.file(subject, "slices.png").unlink(missing_ok=True)
    _write_maps(detector.maps(subject), found, scan)
    return {
        "row": examined.row,
        "regions": examined.regions,
        "largest": _write_clusters(detector, subject, "cluster", found.anomaly, labels),
        "findings": found.focal and _write_clusters(detector, subject, "finding", found.focal, labels),
    }


def map_once(detector: Detector, force: bool, subject: ScanFiles) -> Outcome:
    work = partial(_map_subject, detector, subject)
    return run_once(detector.folder(subject), detector.key(subject), work, force=force)
