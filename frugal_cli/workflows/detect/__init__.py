"""`frugal detect`."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from frugal_cli.anomaly.detection import detect_anomalies, summarise, unit_mismatches
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.regions import count_by_region
from frugal_cli.anomaly.spatial.fitting import warn_of_few_controls
from frugal_cli.anomaly.voxels import to_volume
from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import as_columns, join_tables, write_table
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.identifiers import person_key, safe_name
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.reports.pages.anomaly_text import SHOWN_CLUSTERS
from frugal_cli.reports.report import Report
from frugal_cli.runtime.checkpoints import Outcome, finished_and_stale, run_once, work_key
from frugal_cli.runtime.errors import listing, require_range
from frugal_cli.runtime.files import PathLike, atomic_write
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.reference_options import check_subjects, options_of, subject_files
from frugal_cli.workflows.shared.run import Run

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

_TABLES = ("subjects.tsv", "regions.tsv", "clusters.tsv")
_REGION_COLUMNS = ("participant_id", "label", "region", "voxels", "abnormal_voxels", "percent_abnormal")
_SUSPECT_PERCENT = 50.0
_MIN_COVERAGE = 0.9
# Fewer healthy voxels than this above the threshold leave it uncertain by a third or more.
_MIN_EXCEEDANCES = 10


@dataclass(frozen=True, eq=False)
class _Mapping:
    """What is the same for every subject. `model_digest` changes when the saved model does."""

    reference: Reference
    model_digest: str
    alpha: float
    min_cluster: float
    structures: dict[int, str]
    out: Path

    def folder(self, subject: ScanFiles) -> Path:
        return self.out / safe_name(subject.id)

    def file(self, subject: ScanFiles, ending: str) -> Path:
        return self.folder(subject) / f"{safe_name(subject.id)}_{ending}"

    def key(self, subject: ScanFiles) -> str:
        options = [
            subject.id,
            subject.mask is None,
            self.model_digest,
            self.alpha,
            self.min_cluster,
            self.structures,
        ]
        return work_key(subject.paths, options)

    def structure(self, label: int) -> str | None:
        return self.structures.get(label, str(label)) if label > 0 else None


def _map_subject(job: _Mapping, subject: ScanFiles) -> dict[str, Any]:
    scan = subject.read()
    labels = subject.read_labels(scan)
    for sentence in unit_mismatches(job.reference.features, summarise(scan), job.reference.scaling):
        warn("units-differ", f"{subject.id}: {sentence}")
    found = detect_anomalies(job.reference, scan, alpha=job.alpha, min_cluster_mm3=job.min_cluster)
    if (coverage := found.scored.mean()) < _MIN_COVERAGE:
        warn(
            "partial-coverage",
            f"{subject.id}: the reference covers only {coverage:.0%} of the mask. The rest is not scored.",
        )
    if found.percent_abnormal > _SUSPECT_PERCENT:
        warn(
            "mostly-flagged",
            f"{subject.id}: {found.percent_abnormal:.0f}% is flagged. Check its units, scanner and "
            "registration.",
        )
    job.file(subject, "slices.png").unlink(missing_ok=True)
    write_image(
        job.file(subject, "score.nii.gz"), to_volume(found.scores, scan.indices, scan.grid), scan.grid
    )
    anomaly = to_volume(np.ones(1, np.uint8), scan.indices[found.flagged], scan.grid)
    write_image(job.file(subject, "anomaly.nii.gz"), anomaly, scan.grid)
    count = len(found.peaks)
    peak_labels = [0] * count if labels is None else labels[found.peaks].tolist()
    clusters: dict[str, Any] = {"participant_id": [subject.id] * count, "cluster": np.arange(1, count + 1)}
    clusters |= found.clusters | {"region": [job.structure(label) for label in peak_labels]}
    write_table(job.file(subject, "clusters.tsv"), clusters)
    abnormal = int(np.count_nonzero(found.flagged))
    row = {
        "percent_abnormal": found.percent_abnormal,
        "voxels": int(np.count_nonzero(found.scored)),
        "abnormal_voxels": abnormal,
        "abnormal_mm3": round(abnormal * scan.grid.voxel_mm3, 3),
        "clusters": count,
        "largest_cluster_mm3": found.clusters["volume_mm3"].max(initial=0),
    }
    if job.reference.spatial:
        row["p_corrected"] = found.p_corrected
    regions = [] if labels is None else count_by_region(labels * found.scored, found.flagged)
    largest = {name: column[:SHOWN_CLUSTERS] for name, column in clusters.items()}
    return {"row": row, "regions": regions, "largest": largest}


def _map_once(job: _Mapping, force: bool, subject: ScanFiles) -> Outcome:
    return run_once(job.folder(subject), job.key(subject), partial(_map_subject, job, subject), force=force)


def _write_tables(
    run: Run, job: _Mapping, done: list[tuple[ScanFiles, Outcome]], groups: dict[str, Any]
) -> list[dict[str, Any]]:
    rows = [
        {"participant_id": subject.id} | outcome.result["row"] | groups[subject.id]
        for subject, outcome in done
    ]
    write_table(run.output("subjects.tsv"), as_columns(rows))
    regions = [
        dict(
            zip(
                _REGION_COLUMNS,
                (subject.id, label, job.structure(label), voxels, flagged, 100 * flagged / voxels),
                strict=True,
            )
        )
        for subject, outcome in done
        for label, voxels, flagged in outcome.result["regions"]
    ]
    write_table(run.output("regions.tsv"), as_columns(regions, _REGION_COLUMNS))
    join_tables(run.output("clusters.tsv"), [job.file(subject, "clusters.tsv") for subject, _ in done])
    return rows


def _finished_subjects(run: Run, job: _Mapping, subjects: list[ScanFiles]) -> list[tuple[ScanFiles, Outcome]]:
    done, stale = finished_and_stale(subjects, job.folder, job.key)
    if names := [subject.id for subject in stale if subject.id not in run.metrics.get("failed", ())]:
        warn(
            "stale-results",
            f"Not in the tables, as their maps come from other images, options or model: {listing(names)}.",
        )
    return done


def _page(
    run: Run, job: _Mapping, done: list[tuple[ScanFiles, Outcome]], rows: list[dict[str, Any]]
) -> "Page":
    from frugal_cli.reports.pages.detect import add_subject, detect_page, subject_picture

    page = detect_page(job.reference, rows, run.metrics)
    for subject, outcome in track(done, "Drawing slices", len(done)):
        picture = job.file(subject, "slices.png")
        if not picture.exists():
            with collect_warnings():
                scan = subject.read()
            anomaly = open_image(job.file(subject, "anomaly.nii.gz")).read_mask()
            with atomic_write(picture) as file:
                file.write(subject_picture(scan, anomaly))
        run.output(picture.relative_to(run.out).as_posix())
        regions = {
            job.structure(label): (voxels, flagged) for label, voxels, flagged in outcome.result["regions"]
        }
        add_subject(
            page,
            subject.id,
            job.reference.features[0],
            picture.read_bytes(),
            outcome.result["largest"],
            regions,
        )
    return page


@workflow
def detect(
    model: PathLike,
    cohort: PathLike,
    out: PathLike,
    *,
    alpha: float | None = None,
    min_cluster: float = 0.0,
    participant_label: Sequence[str] | None = None,
    settings: Settings = DEFAULT_SETTINGS,
) -> Report:
    """Map where each subject of a cohort departs from a saved reference.

    The tables cover every subject of the cohort that is finished in `out` with the same model and options.
    """
    with Run("detect", out, settings, locals()) as run:
        require_range("--min-cluster", min_cluster, 0)
        reference, model_files = load_reference(model)
        options = options_of(reference, alpha)
        run.parameters["alpha"] = options.alpha
        if options.alpha * reference.calibration.voxels < _MIN_EXCEEDANCES:
            warn(
                "alpha-too-small",
                f"--alpha {options.alpha:g} is too small to be set well from "
                f"{reference.calibration.voxels:,} voxels.",
            )
        if reference.spatial:
            warn_of_few_controls(len(reference.controls))
        everyone = read_cohort(cohort)
        run.add_inputs([*model_files, everyone.path, everyone.label_table])
        chosen, _ = check_subjects(
            run,
            subject_files(options, everyone.with_labels(participant_label), "labels"),
            one_grid=options.spatial,
            grid=reference.spatial.grid if reference.spatial else None,
        )
        seen = set(map(person_key, reference.controls)) - set(map(person_key, reference.held_out))
        if own := [subject.id for subject in chosen if person_key(subject.id) in seen]:
            warn(
                "subject-in-reference",
                f"The reference was fitted on {listing(own)}, so they will look healthier than new controls.",
            )
        digest = hashlib.sha256(model_files[0].read_bytes()).hexdigest()
        job = _Mapping(reference, digest, options.alpha, min_cluster, everyone.structure_names(), run.out)
        maps = (job.file(subject, end) for subject in chosen for end in ("score.nii.gz", "anomaly.nii.gz"))
        run.start(*_TABLES, *(path.relative_to(run.out).as_posix() for path in maps))
        mapping = run.workers.map(partial(_map_once, job, settings.force), chosen)
        outcomes = run.record([subject.id for subject in chosen], mapping, "Mapping subjects")
        with collect_warnings():
            subjects = subject_files(options, everyone, "labels")
        column = everyone.table.find("group")
        cells = everyone.table.text(column) if column else []
        groups = {name: {"group": cells[row]} if column else {} for row, name in enumerate(everyone.ids)}
        # Held to the end, so that the last of several processes leaves tables, page and report that agree.
        with run.lock():
            done = _finished_subjects(run, job, subjects)
            rows = _write_tables(run, job, done, groups)
            run.metrics |= {
                "subjects": len(done),
                "kept": sum(outcome.kept for outcome in outcomes.values()),
                "alpha": options.alpha,
                "threshold": reference.calibration.threshold(options.alpha),
                "threshold_source": reference.calibration.source,
                "percent_abnormal": {row["participant_id"]: row["percent_abnormal"] for row in rows},
            }
            return run.finish(_page(run, job, done, rows) if settings.html else None)
