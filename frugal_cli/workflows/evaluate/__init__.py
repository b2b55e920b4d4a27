"""`frugal evaluate`."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.controls import warn_of_copy
from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.io.formats.tables import as_columns, write_table
from frugal_cli.io.study.cohorts import Cohort, read_cohort
from frugal_cli.io.study.groups import CONTROL_NAMES, group_key, read_groups, select_groups, warn_of_slips
from frugal_cli.io.study.identifiers import repeated_among, safe_name
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.io.study.unpacked_scans import UnpackedScan
from frugal_cli.options.evaluate import EvaluateOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import file_lock
from frugal_cli.runtime.messages import collect_warnings, log, warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.evaluate.comparisons import COMPARISON_COLUMNS, compare_groups
from frugal_cli.workflows.evaluate.folds import CrossValidation, region_rows, run_fold
from frugal_cli.workflows.shared.controls import usable_controls
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import (
    check_subjects,
    resolve_options,
    subject_files,
    with_norm_covariates,
)
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

# The paper trains on 64 of 108 controls.
_TRAINING_SHARE = 0.6
_MIN_TESTED = 2
_REGION_COLUMNS = (
    "region",
    "label",
    "group",
    "voxels",
    "percent_abnormal",
    "percent_min",
    "percent_max",
    "percent_sd",
)


def _groups(cohort: Cohort, column: str, control: str | None) -> tuple[dict[str, str], str]:
    """Each subject's group, and the controls' group as the table spells it."""
    if control is None and column == "group" and not cohort.table.find(column):
        warn(
            "no-groups",
            f"{cohort.path.name} has no group column, so everyone is a control and only false alarms are "
            "measured.",
        )
        return dict.fromkeys(cohort.ids, "control"), "control"
    rows = read_groups(cohort.table, column)
    warn_of_slips(cohort.table, column)
    if control is None:
        likely = [name for name in rows if name.casefold() in CONTROL_NAMES]
        if len(likely) != 1:
            raise InputError(
                f"Name the healthy group with --control. Column {column!r} of {cohort.path} has: "
                f"{listing(rows)}."
            )
        control = likely[0]
    select_groups(cohort.table, column, [control], least=_MIN_TESTED + 1)
    spelling = next(name for name in rows if group_key(name) == group_key(control))
    return {cohort.ids[row]: name for name, members in rows.items() for row in members}, spelling


def _training_size(wanted: int | None, controls: int) -> int:
    most = controls - _MIN_TESTED
    if most < 1 or not 1 <= (most if wanted is None else wanted) <= most:
        raise InputError(
            f"There are {controls} usable controls. --train-size must be at least 1 and leave "
            f"{_MIN_TESTED} to test."
        )
    return min(round(_TRAINING_SHARE * controls), most) if wanted is None else wanted


def _unpack(scratch: Path, subject: ScanFiles) -> UnpackedScan | str:
    try:
        return UnpackedScan.write(subject, scratch / safe_name(subject.id))
    except InputError as error:
        return str(error)


@contextmanager
def _unpacked(run: Run, subjects: list[ScanFiles]) -> Iterator[list[UnpackedScan]]:
    """Decompress each image once. The scratch folder is in the output, where workers see it."""
    scratch = run.out / ".frugal" / "unpacked"
    with file_lock(scratch.with_suffix(".lock")):
        shutil.rmtree(scratch, ignore_errors=True)
        try:
            results = list(
                track(run.workers.map(partial(_unpack, scratch), subjects), "Reading images", len(subjects))
            )
            pairs = zip(subjects, results, strict=True)
            run.record_failures(
                {subject.id: one for subject, one in pairs if isinstance(one, str)}, len(subjects)
            )
            yield [one for one in results if isinstance(one, UnpackedScan)]
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _without_copied_controls(
    subjects: list[UnpackedScan], groups: dict[str, str], control: str
) -> list[UnpackedScan]:
    """A copy of a fitted control would be tested as a new person, and look too healthy."""
    first: dict[str, str] = {}
    copies = set()
    for one in sorted(subjects, key=lambda one: one.participant.key):
        if groups[one.id] == control and first.setdefault(one.fingerprint, one.id) != one.id:
            warn_of_copy(one.id, first[one.fingerprint], "voxel values")
            copies.add(one.id)
    return [one for one in subjects if one.id not in copies]


def _over_folds(rows: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each group's metrics: the median over folds as in the paper, but the mean of a rate of rare events."""
    summary: dict[str, dict[str, Any]] = {}
    for group in dict.fromkeys(row["group"] for row in rows):
        columns = as_columns([row for row in rows if row["group"] == group])
        summary[group] = {
            name: (np.mean if name.endswith("_rate") else np.median)(np.array(values, float))
            for name, values in columns.items()
            if name not in ("fold", "group")
        }
    return summary


@workflow(EvaluateOptions)
def evaluate(run: Run, options: EvaluateOptions) -> Report:
    everyone = read_cohort(options.cohort)
    run.add_inputs([everyone.path, everyone.label_table])
    groups, control = _groups(everyone, options.group_by, options.control)
    healthy = everyone.take(row for row, name in enumerate(everyone.ids) if groups.get(name) == control)
    # Nothing that the reference learns may come from the patients.
    fitting = with_norm_covariates(resolve_options(healthy, options), healthy)
    with collect_warnings():
        usual = check_preprocessing(healthy, fitting.features)
    left_out = set(healthy.ids) - set(usable_controls(healthy, fitting).ids)
    everyone = everyone.take(
        row for row, name in enumerate(everyone.ids) if name in groups and name not in left_out
    )
    check_preprocessing(everyone, fitting.features, usual)
    files, grid = check_subjects(
        run, subject_files(fitting, everyone, "structures", "truth"), one_grid=fitting.spatial
    )
    structures = everyone.structure_names()
    _training_size(
        options.train_size, len({one.participant.person for one in files if groups[one.id] == control})
    )
    if again := repeated_among(everyone.people):
        warn(
            "repeated-people",
            f"{listing(again)}: several sessions each. A control's stay on one side of a split, but "
            "every tested session counts in the metrics.",
        )
    run.start("folds.tsv", "regions.tsv", "subjects.tsv", "comparisons.tsv")
    with _unpacked(run, files) as unpacked:
        subjects = _without_copied_controls(unpacked, groups, control)
        controls = sorted({one.participant.person for one in subjects if groups[one.id] == control})
        size = _training_size(options.train_size, len(controls))
        run.parameters |= fitting.as_parameters() | {"control": control, "train_size": size}
        study = CrossValidation(subjects, groups, control, structures, fitting, options.min_cluster, grid)
        results = []
        for number in range(1, options.folds + 1):
            log.info("Fold %d of %d", number, options.folds)
            order = np.random.default_rng([run.settings.seed, number]).permutation(len(controls))
            fold, reference = run_fold(run, study, {controls[position] for position in order[:size]})
            results.append(fold)
        # The page draws the nuclei on the first control that has them.
        labelled = (one for one in subjects if groups[one.id] == control and one.array("labels") is not None)
        anatomy = next((one.read() for one in labelled), None)
    rows = [{"fold": number} | row for number, fold in enumerate(results, 1) for row in fold.rows]
    scored = [{"fold": number} | row for number, fold in enumerate(results, 1) for row in fold.subjects]
    regions = region_rows(study, results)
    comparisons = compare_groups(study, results, run.settings.seed)
    if lone := sorted({row["group"] for row in rows if row.get("patients") == 1}):
        warn(
            "group-of-one",
            f"{listing(lone)}: a group of one has an AUC, but no cut-off can be chosen without it.",
        )
    write_table(run.output("folds.tsv"), as_columns(rows))
    write_table(run.output("subjects.tsv"), as_columns(scored))
    write_table(run.output("regions.tsv"), as_columns(regions, _REGION_COLUMNS))
    write_table(run.output("comparisons.tsv"), as_columns(comparisons, COMPARISON_COLUMNS))
    run.metrics["significant_comparisons"] = sum(row["p_corrected"] < LEVEL for row in comparisons)
    run.metrics |= {"folds": options.folds, "train_size": size, "groups": _over_folds(rows)}
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.anomaly_text import reference_methods
        from frugal_cli.reports.pages.evaluate import evaluate_page

        methods = reference_methods(replace(reference, options=fitting), size)
        page = evaluate_page(
            run.parameters, methods, run.metrics["groups"], rows, scored, regions, comparisons, anatomy
        )
    return run.finish(page)
