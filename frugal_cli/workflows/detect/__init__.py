"""`frugal detect`."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.findings import LEVEL
from frugal_cli.anomaly.spatial.fitting import warn_of_few_controls
from frugal_cli.io.formats.tables import as_columns, join_tables, write_table
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.cohorts import Cohort, read_cohort
from frugal_cli.io.study.covariates import design_rows
from frugal_cli.io.study.identifiers import person_key
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.options.detect import DetectOptions
from frugal_cli.reports.pages.anomaly_text import can_be_significant
from frugal_cli.reports.report import Report
from frugal_cli.runtime.checkpoints import Outcome, work_key
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.workflows.detect.checks import cohort_checks, fitted_on
from frugal_cli.workflows.detect.subject import Detector
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import check_subjects, options_of, subject_files
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.subjects import process_subjects
from frugal_cli.workflows.shared.workflow import workflow

_TABLES = ("subjects.tsv", "regions.tsv", "clusters.tsv", "findings.tsv")
_REGION_COLUMNS = ("participant_id", "label", "region", "voxels", "abnormal_voxels", "percent_abnormal")
# Fewer healthy voxels than this above the threshold leave it uncertain by a third or more.
_MIN_EXCEEDANCES = 10


def _write_tables(
    run: Run, detector: Detector, done: list[tuple[ScanFiles, Outcome]], groups: dict[str, Any]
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
                (subject.id, label, detector.structure(label), voxels, flagged, 100 * flagged / voxels),
                strict=True,
            )
        )
        for subject, outcome in done
        for label, voxels, flagged in outcome.result["regions"]
    ]
    write_table(run.output("regions.tsv"), as_columns(regions, _REGION_COLUMNS))
    join_tables(run.output("clusters.tsv"), [detector.file(subject, "clusters.tsv") for subject, _ in done])
    if detector.finds_focal:
        join_tables(
            run.output("findings.tsv"), [detector.file(subject, "findings.tsv") for subject, _ in done]
        )
    return rows


def _read_atlases(sources: Sequence[PathLike]) -> tuple[list[Atlas], list[Path]]:
    if not sources:
        return [], []
    # Imported here, since it brings the registration with it.
    from frugal_cli.io.study.named_atlases import read_atlas_or_name

    read = [read_atlas_or_name(source) for source in sources]
    return [atlas for atlas, _ in read], [path for _, paths in read for path in paths]


def _contrasts(reference: Reference, cohort: Cohort, names: Sequence[str]) -> list[str]:
    """The columns of --within-subject."""
    contrasts = list(dict.fromkeys(name.casefold() for name in names))
    if contrasts and not (reference.spatial and reference.spatial.focal):
        raise InputError(
            "--within-subject needs a spatial reference from frugal 0.2 or later. Fit one with --spatial."
        )
    for name in contrasts:
        if name in reference.features:
            raise InputError(
                f"The controls have {name} too, so it is used already. Leave --within-subject out."
            )
        if lacking := [one for one, path in zip(cohort.ids, cohort.files(name), strict=True) if path is None]:
            warn(
                "no-contrast",
                f"With no {name} in {cohort.path.name}, so mapped without it: {listing(lacking)}.",
            )
    return contrasts


def _two_answers(rows: list[dict[str, Any]], mapped_now: set[str]) -> dict[str, Any]:
    """The metrics of the diffuse and the focal question."""
    diffuse = [
        row["participant_id"] for row in rows if row["diffuse_p"] is not None and row["diffuse_p"] < LEVEL
    ]
    if named := [name for name in diffuse if name in mapped_now]:
        warn(
            "diffuse-difference",
            f"The whole brain differs from the controls (diffuse_p < {LEVEL:g}): {listing(named)}. Another "
            "scanner or protocol, age, motion or diffuse disease can each do that, and then ID_anomaly "
            "flags too much; the focal findings allow for it. For another scanner, use `frugal "
            "fit-reference LOCAL --adapt MODEL` with about ten of its controls.",
        )
    return {"diffuse": diffuse, "findings": {row["participant_id"]: row["findings"] for row in rows}}


@workflow(DetectOptions)
def detect(run: Run, options: DetectOptions) -> Report:
    """The tables cover everyone in the cohort who is finished in `out` with the same model and options."""
    reference, model_files = load_reference(options.model)
    fitted_with = options_of(reference, options.alpha)
    run.parameters["alpha"] = fitted_with.alpha
    if fitted_with.alpha * reference.calibration.voxels < _MIN_EXCEEDANCES:
        warn(
            "alpha-too-small",
            f"--alpha {fitted_with.alpha:g} is too small to be set well from "
            f"{reference.calibration.voxels:,} voxels.",
        )
    if reference.spatial and not reference.provenance.adapted_from:
        warn_of_few_controls(len(reference.controls))
    everyone = read_cohort(options.cohort)
    run.add_inputs([*model_files, everyone.path, everyone.label_table])
    selected = everyone.with_labels(options.participant_label)
    contrasts = _contrasts(reference, selected, options.within_subject or [])
    check_preprocessing(selected, fitted_with.features, reference.provenance.preprocessing)
    design_rows(selected, fitted_with.covariates)
    with collect_warnings():
        design = design_rows(everyone, fitted_with.covariates)
    chosen, _ = check_subjects(
        run,
        subject_files(fitted_with, selected, "labels", contrasts=contrasts),
        one_grid=fitted_with.spatial,
        grid=reference.spatial.grid if reference.spatial else None,
    )
    seen = fitted_on(reference)
    if own := [subject.id for subject in chosen if person_key(subject.id) in seen]:
        warn(
            "subject-in-reference",
            f"The reference was fitted on {listing(own)}, so they will look healthier than new controls.",
        )
    atlases, atlas_files = _read_atlases(options.atlas or [])
    run.add_inputs(atlas_files)
    atlas_names = [Path(source).name for source in options.atlas or []]
    warps = zip(everyone.ids, everyone.optional_files("to_template"), strict=True)
    detector = Detector(
        reference,
        work_key(atlas_files, [hashlib.sha256(model_files[0].read_bytes()).hexdigest(), atlas_names]),
        fitted_with.alpha,
        options.min_cluster,
        contrasts,
        everyone.structure_names(),
        atlases,
        atlas_names,
        design,
        {name: path for name, path in warps if path},
        cohort_checks(reference, selected, contrasts),
        run.out,
    )
    maps = (path for subject in chosen for path in detector.maps(subject).values())
    run.start(*_TABLES, *(path.relative_to(run.out).as_posix() for path in maps))
    if run.settings.html:
        from frugal_cli.workflows.detect.pages import cohort_page, draw_page
    draw = partial(draw_page, detector) if run.settings.html else None
    with collect_warnings():
        subjects = subject_files(fitted_with, everyone, "labels", contrasts=contrasts)
    column = everyone.table.find("group")
    cells = everyone.table.text(column) if column else []
    groups = {name: {"group": cells[row]} if column else {} for row, name in enumerate(everyone.ids)}
    with process_subjects(
        run, detector, "Mapping subjects", chosen=chosen, everyone=subjects, draw=draw
    ) as done:
        rows = _write_tables(run, detector, done, groups)
        run.metrics |= {
            "alpha": fitted_with.alpha,
            "threshold": reference.calibration.threshold(fitted_with.alpha),
            "threshold_source": reference.calibration.source,
            "percent_abnormal": {row["participant_id"]: row["percent_abnormal"] for row in rows},
        }
        if detector.finds_focal:
            run.metrics |= _two_answers(rows, {subject.id for subject in chosen})
            run.metrics["too_few_controls"] = not can_be_significant(reference, fitted_with.alpha)
        return run.finish(cohort_page(run, detector, done, rows) if run.settings.html else None)
