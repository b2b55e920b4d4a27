"""The cohort's tables of `detect`, gathered from its finished subjects."""

from typing import Any

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.io.formats.tables import as_columns, join_tables, write_table
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.runtime.checkpoints import Outcome
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.detect.subject import Detector
from frugal_cli.workflows.shared.run import Run


def _own_columns(cohort: Cohort) -> dict[str, dict[str, Any]]:
    """By subject, its group, and its person and session if the cohort has those."""
    columns = {"group": cohort.table.text("group")} if cohort.table.find("group") else {}
    if cohort.people != cohort.ids or any(cohort.sessions):
        columns |= {"person": list(cohort.people), "session": cohort.sessions}
    return {name: {key: cells[row] for key, cells in columns.items()} for row, name in enumerate(cohort.ids)}


def _coverage_columns(coverage: dict[str, float], channels: tuple[str, ...]) -> dict[str, Any]:
    percents = {f"percent_examined_{name}": round(100 * coverage.get(name, 0.0), 1) for name in channels}
    return {"examined_with": ",".join(name for name in channels if coverage.get(name)), **percents}


def write_tables(
    run: Run, detector: Detector, cohort: Cohort, done: list[tuple[ScanFiles, Outcome]]
) -> list[dict[str, Any]]:
    """Returns the rows of subjects.tsv."""
    own = _own_columns(cohort)
    rows = [
        {"participant_id": subject.id}
        | outcome.result["row"]
        | own[subject.id]
        | _coverage_columns(outcome.result["coverage"], detector.channels.names)
        | {"abnormal_measures": outcome.result["abnormal_measures"]}
        for subject, outcome in done
    ]
    write_table(run.output("subjects.tsv"), as_columns(rows))
    for name in detector.reference.tables:
        join_tables(run.output(f"{name}.tsv"), [detector.file(subject, f"{name}.tsv") for subject, _ in done])
    return rows


def subject_metrics(rows: list[dict[str, Any]], mapped_now: set[str]) -> dict[str, Any]:
    """Who differs diffusely, and how many focal findings each subject has."""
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
