"""`frugal examine`."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.images import is_image, open_image
from frugal_cli.io.formats.tables import as_columns, read_table, write_table
from frugal_cli.io.study.atlases import HOW_TO_GET_CIT168, cached_cit168
from frugal_cli.io.study.bids import read_study
from frugal_cli.io.study.cohorts import Cohort, read_cohort
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.options.declaration import flag, keywords, parameters
from frugal_cli.options.detect import DetectOptions, ScoringOptions
from frugal_cli.options.examine import ExamineOptions, OneScanOptions
from frugal_cli.options.preprocess import ProcessingOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.workflows.detect.mapping import map_subjects
from frugal_cli.workflows.detect.model import Model, open_model
from frugal_cli.workflows.preprocess import preprocess
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

_PREPROCESSED = "preprocessed"
# Lists the single scans that were examined into a folder, so that its tables gather them all.
_SINGLE_SCANS = ".frugal/scans.tsv"
_BIDS_NAME = re.compile(r"sub-[A-Za-z0-9]+(_ses-[A-Za-z0-9]+)?(?=_)")
_ENDING = re.compile(r"\.\w+(\.gz)?$")


def _person(options: ExamineOptions) -> dict[str, Any]:
    return {one.name: getattr(options, one.name) for one in parameters(OneScanOptions)}


def _single_row(options: ExamineOptions) -> dict[str, Any]:
    t1w, labels = open_image(options.scans).require_3d().path, options.participant_label or []
    if len(labels) > 1:
        raise InputError("One T1w is one person. Give --participant-label one ID, or leave it out.")
    name = bids[0] if (bids := _BIDS_NAME.match(t1w.name)) else _ENDING.sub("", t1w.name)
    row = {"participant_id": labels[0] if labels else name, "t1w": str(t1w)} | _person(options)
    return row | {column: str(open_image(row[column]).path) for column in ("flair", "dwi") if row[column]}


def _add_single_scan(run: Run, row: dict[str, Any]) -> Path:
    """The table of single scans, with this row in place of an earlier one of its ID."""
    path, name = run.out / _SINGLE_SCANS, row["participant_id"]
    with run.lock():
        table = read_table(path) if path.exists() else None
        cells = zip(*map(table.text, row), strict=True) if table else ()
        rows = {id_key(own[0] or ""): dict(zip(row, own, strict=True)) for own in cells}
        earlier = rows.get(id_key(name), row)["t1w"]
        if earlier != row["t1w"] and os.path.lexists(earlier) and not run.settings.force:
            raise InputError(
                f"{run.out} already has a subject called {name}, from {earlier}. Give this one another ID "
                "with --participant-label, or replace that one with --force."
            )
        write_table(path, as_columns(list((rows | {id_key(name): row}).values())))
    return path


def _source(run: Run, options: ExamineOptions) -> tuple[PathLike, list[str]]:
    """Check the input and start the run. Returns what to preprocess, and the labels of this run's share."""
    if is_image(options.scans):
        row = _single_row(options)
        run.start()
        return _add_single_scan(run, row), [row["participant_id"]]
    for name, value in _person(options).items():
        if value is not None:
            raise InputError(
                f"{flag(name)} goes with one T1w, and {absolute(options.scans)} is no image. Leave it out: a "
                f"table or a BIDS folder gives each person's own {name}."
            )
    with collect_warnings():
        read_study(options.scans).with_labels(options.participant_label)
    run.start()
    return options.scans, list(options.participant_label or [])


def _preprocess(run: Run, options: ExamineOptions, source: PathLike, labels: list[str]) -> Path:
    if not (options.no_atlas or cached_cit168()):
        warn(
            "no-nuclei",
            "The substantia nigra and the other small nuclei are not measured, since their atlas, CIT168, is "
            f"not on this machine. {HOW_TO_GET_CIT168}",
        )
    step = preprocess(
        source,
        run.out / _PREPROCESSED,
        participant_label=labels or None,
        no_atlas=options.no_atlas or not cached_cit168(),
        settings=run.settings,
        **keywords(options, ProcessingOptions),
    )
    run.add_inputs(step.inputs)
    for name in step.outputs:
        run.output(f"{_PREPROCESSED}/{name}")
    run.record_failures(step.failed)
    run.metrics["doubtful"] = step.metrics["doubtful"]
    return step.path("cohort.tsv")


def _detect_options(
    options: ExamineOptions, model: Model, cohort: Cohort, labels: list[str]
) -> DetectOptions:
    finished = []
    for label in labels:
        # A subject that failed is not in the cohort.
        with suppress(InputError):
            finished += cohort.with_labels([label]).ids
    scoring = keywords(options, ScoringOptions)
    scoring |= {"group_by": options.group_by, "template_space": options.template_space}
    if options.within_subject is None and model.can_add("flair") and any(cohort.optional_files("flair")):
        scoring["within_subject"] = ["flair"]
    return DetectOptions(
        options.model,
        cohort.path,
        options.out,
        participant_label=finished,
        settings=options.settings,
        **scoring,
    )


@workflow(ExamineOptions)
def examine(run: Run, options: ExamineOptions) -> Report:
    """The tables cover everyone of `scans` who is finished in `out`. Single scans add up there too."""
    model = open_model(run, options.model, options.alpha)
    source, labels = _source(run, options)
    table = _preprocess(run, options, source, labels)
    while True:
        cohort = read_cohort(table)
        report = map_subjects(run, model, _detect_options(options, model, cohort, labels))
        # Another run in this folder may have preprocessed someone meanwhile, whom the tables would lack.
        if read_cohort(table).ids == cohort.ids:
            return report
