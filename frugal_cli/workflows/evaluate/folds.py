"""One fold of `evaluate`: fit on some controls, score everyone else, and sum up by group."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from frugal_cli.anomaly.detection import detect_anomalies, summarise, unit_mismatches
from frugal_cli.anomaly.evaluation import LesionCounts, classify_subjects
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.regions import count_by_region
from frugal_cli.io.study.identifiers import person_key
from frugal_cli.io.study.scans import UnpackedScan
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.shared.controls import fit_controls
from frugal_cli.workflows.shared.run import Run

COMBINED_REGION = "subcortical"
ALL_PATIENTS = "all patients"
LEVEL = 0.05


@dataclass(frozen=True)
class CrossValidation:
    """`groups` names each subject's group, and `structures` each label."""

    subjects: Sequence[UnpackedScan]
    groups: Mapping[str, str]
    control: str
    structures: Mapping[int, str]
    options: ReferenceOptions
    min_cluster: float
    grid: Grid | None

    @property
    def comparisons(self) -> dict[str, list[str]]:
        """The groups behind each row of a fold: each patient group, and all together if there are several."""
        names = sorted({self.groups[subject.id] for subject in self.subjects} - {self.control})
        return {name: [name] for name in names} | ({ALL_PATIENTS: names} if len(names) > 1 else {})


@dataclass(frozen=True)
class Fold:
    """Rows for folds.tsv and subjects.tsv, and for each group and region the subjects' (voxels, percent)."""

    rows: list[dict[str, Any]]
    subjects: list[dict[str, Any]]
    regions: dict[tuple[str, int], list[tuple[int, float]]]


def _score_subject(
    reference: Reference, min_cluster: float, subject: UnpackedScan
) -> tuple[dict[str, Any], list[tuple[int, int, int]], LesionCounts | None]:
    scan, labels, truth = subject.read(), subject.array("labels"), subject.array("truth")
    try:
        found = detect_anomalies(reference, scan, alpha=reference.alpha, min_cluster_mm3=min_cluster)
    except InputError as error:
        raise InputError(f"{subject.id}: {error}") from None
    row = {"percent_abnormal": found.percent_abnormal} | (
        {"p_corrected": found.p_corrected} if reference.spatial else {}
    )
    for sentence in unit_mismatches(reference.features, summarise(scan), reference.scaling):
        warn("units-differ", f"{subject.id}: {sentence}")
    regions = [] if labels is None else count_by_region(labels * found.scored, found.flagged)
    if regions:
        regions.append((0, sum(region[1] for region in regions), sum(region[2] for region in regions)))
    lesion_counts = (
        None
        if truth is None
        else LesionCounts.of(found.scores, found.flagged, truth, scan.indices, scan.grid)
    )
    return row, regions, lesion_counts


def _group_figures(prefix: str, subjects: list[dict[str, Any]], trained_on: int) -> dict[str, Any]:
    figures = {
        f"{prefix}s": len(subjects),
        f"{prefix}_percent_abnormal": np.mean([row["percent_abnormal"] for row in subjects]),
    }
    if "p_corrected" in subjects[0]:
        # With too few controls no p can be under the level, and a rate of 0 would say nothing.
        rate = np.mean([row["p_corrected"] < LEVEL for row in subjects])
        figures[f"{prefix}_cluster_rate"] = rate if 1 / (trained_on + 1) < LEVEL else np.nan
    return figures


def _rows(
    study: CrossValidation, subjects: list[dict[str, Any]], lesions_by_group: dict[str, LesionCounts]
) -> list[dict[str, Any]]:
    controls = [row for row in subjects if row["group"] == study.control]
    rows, trained_on = [], len(study.subjects) - len(subjects)
    for name, groups in (study.comparisons or {study.control: []}).items():
        row: dict[str, Any] = {"group": name}
        if patients := [subject for subject in subjects if subject["group"] in groups]:
            percents = (np.array([one["percent_abnormal"] for one in side]) for side in (controls, patients))
            row |= classify_subjects(*percents) | _group_figures("patient", patients, trained_on)
        known = [lesions_by_group[group] for group in groups if group in lesions_by_group]
        rows.append(
            row
            | _group_figures("control", controls, trained_on)
            | (sum(known[1:], known[0]).metrics() if known else {})
        )
    return rows


def run_fold(run: Run, study: CrossValidation, people: set[str]) -> Fold:
    """Train on the control scans of these `people`, and test on all other scans."""
    training = {
        name for name, group in study.groups.items() if group == study.control and person_key(name) in people
    }
    clock = [run.meter.read()]
    fitted = fit_controls(
        run, [one for one in study.subjects if one.id in training], study.options, grid=study.grid
    )
    clock.append(run.meter.read())
    tested = [one for one in study.subjects if one.id not in training]
    scoring = run.workers.map(partial(_score_subject, fitted.reference, study.min_cluster), tested)
    subjects, regions = [], defaultdict(list)
    lesions_by_group: dict[str, LesionCounts] = {}
    for subject, (row, counts, lesion_counts) in zip(
        tested, track(scoring, "Scoring", len(tested)), strict=True
    ):
        group = study.groups[subject.id]
        subjects.append({"participant_id": subject.id, "group": group} | row)
        for label, voxels, flagged in counts:
            regions[group, label].append((voxels, 100 * flagged / voxels))
        if lesion_counts:
            lesions_by_group[group] = (
                lesions_by_group[group] + lesion_counts if group in lesions_by_group else lesion_counts
            )
    clock.append(run.meter.read())
    cost = {"parameters": fitted.reference.mixture.free_parameters, "peak_rss_mb": clock[-1]["peak_rss_mb"]}
    for stage, before, after in zip(("fit", "detect"), clock, clock[1:], strict=False):
        cost |= {f"{stage}_{key}": round(after[key] - before[key], 3) for key in ("wall_s", "energy_j")}
    return Fold([row | cost for row in _rows(study, subjects, lesions_by_group)], subjects, dict(regions))


def region_rows(study: CrossValidation, folds: list[Fold]) -> list[dict[str, Any]]:
    """By region and group, the median over folds of the subjects' mean percent: the paper's Figure 1."""
    keys = {key for fold in folds for key in fold.regions}
    rows = []
    for group, label in sorted(keys, key=lambda key: (key[1] == 0, key[1], key[0] != study.control, key[0])):
        voxels, percents = np.array(
            [np.mean(fold.regions[group, label], axis=0) for fold in folds if (group, label) in fold.regions]
        ).T
        rows.append(
            {
                "region": study.structures.get(label, str(label)) if label else COMBINED_REGION,
                "label": label or None,
                "group": group,
                "voxels": round(voxels.mean()),
                "percent_abnormal": np.median(percents),
                "percent_min": percents.min(),
                "percent_max": percents.max(),
            }
        )
    return rows
