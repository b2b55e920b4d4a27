"""One fold of `evaluate`: fit on some controls, score everyone else, and sum up by group."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from frugal_cli.anomaly.evaluation import LesionCounts, classify_subjects
from frugal_cli.anomaly.examination import examine
from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.locations import Places
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.study.unpacked_scans import UnpackedScan
from frugal_cli.mri.anat.measures import Measures
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.shared.controls import fit_controls
from frugal_cli.workflows.shared.run import Run

COMBINED_REGION = "all structures"
ALL_PATIENTS = "all patients"
FLAGGED = "percent_abnormal"
# By the prefix of their metrics, the maps of scores and of flagged voxels that are held against the truth.
_MAPS = {"": ("score", "anomaly"), "focal_": ("focal_score", "focal")}
_SUBJECT_COLUMNS = ("percent_abnormal", "p_corrected", "diffuse_p", "focal_p", "findings")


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

    def region(self, label: int) -> str:
        return self.structures.get(label, str(label)) if label else COMBINED_REGION

    @property
    def comparisons(self) -> dict[str, list[str]]:
        """The groups behind each row of a fold: each patient group, and all together if there are several."""
        names = sorted({self.groups[subject.id] for subject in self.subjects} - {self.control})
        return {name: [name] for name in names} | ({ALL_PATIENTS: names} if len(names) > 1 else {})


@dataclass(frozen=True)
class Fold:
    """Rows for folds.tsv and subjects.tsv, and for each group and region the subjects' (voxels, percent).

    `measures` are each subject's percent flagged in each region, and the z of each measure that has a norm.
    """

    rows: list[dict[str, Any]]
    subjects: list[dict[str, Any]]
    regions: dict[tuple[str, int], list[tuple[int, float]]]
    measures: dict[str, Measures]


def _score_subject(
    study: CrossValidation, reference: Reference, subject: UnpackedScan
) -> tuple[dict[str, Any], list[tuple[int, int, int]], dict[str, LesionCounts], Measures]:
    """The subject's row, its regions, each map's counts against the truth by prefix, and its measures."""
    scan, truth = subject.read(), subject.array("truth")
    try:
        result = examine(reference, scan, Places(), study.min_cluster)
    except InputError as error:
        raise InputError(f"{subject.id}: {error}") from None
    columns = (result.tables["regions"][name].tolist() for name in ("label", "voxels", "abnormal_voxels"))
    if regions := list(zip(*columns, strict=True)):
        regions.append((0, sum(region[1] for region in regions), sum(region[2] for region in regions)))
    counts = {
        prefix: LesionCounts.of(result.maps[scores], result.maps[flags], truth, scan.indices, scan.grid)
        for prefix, (scores, flags) in _MAPS.items()
        if truth is not None and flags in result.maps
    }
    row = {name: result.summary[name] for name in _SUBJECT_COLUMNS if name in result.summary}
    measures = {(study.region(label), FLAGGED): 100 * flagged / voxels for label, voxels, flagged in regions}
    table = result.tables["structures"]
    measures |= dict(zip(zip(table["structure"], table["measure"], strict=True), table["z"], strict=True))
    return row | {"examined_with": ",".join(result.examined)}, regions, counts, measures


def _group_metrics(prefix: str, subjects: list[dict[str, Any]], trained_on: int) -> dict[str, Any]:
    metrics = {
        f"{prefix}s": len(subjects),
        f"{prefix}_percent_abnormal": np.mean([row["percent_abnormal"] for row in subjects]),
    }
    if "p_corrected" in subjects[0]:
        # With too few controls no p can be under the level, and a rate of 0 would say nothing.
        rate = np.mean([row["p_corrected"] < LEVEL for row in subjects])
        metrics[f"{prefix}_cluster_rate"] = rate if 1 / (trained_on + 1) < LEVEL else np.nan
    if subjects[0].get("focal_p") is not None:
        metrics[f"{prefix}_finding_rate"] = np.mean([row["findings"] > 0 for row in subjects])
        metrics[f"{prefix}_diffuse_rate"] = np.mean([row["diffuse_p"] < LEVEL for row in subjects])
    return metrics


def _rows(
    study: CrossValidation,
    subjects: list[dict[str, Any]],
    lesions_by_group: dict[tuple[str, str], LesionCounts],
    trained_on: int,
) -> list[dict[str, Any]]:
    controls = [row for row in subjects if row["group"] == study.control]
    rows = []
    for name, groups in (study.comparisons or {study.control: []}).items():
        row: dict[str, Any] = {"group": name}
        if patients := [subject for subject in subjects if subject["group"] in groups]:
            percents = (np.array([one["percent_abnormal"] for one in side]) for side in (controls, patients))
            row |= classify_subjects(*percents) | _group_metrics("patient", patients, trained_on)
        row |= _group_metrics("control", controls, trained_on)
        for prefix in _MAPS:
            known = [
                lesions_by_group[group, prefix] for group in groups if (group, prefix) in lesions_by_group
            ]
            if known:
                row |= {prefix + key: value for key, value in sum(known[1:], known[0]).metrics().items()}
        rows.append(row)
    return rows


def run_fold(run: Run, study: CrossValidation, people: set[str]) -> tuple[Fold, Reference]:
    """Train on the control scans of these `people`, and test on all other scans."""
    training: list[UnpackedScan] = []
    tested: list[UnpackedScan] = []
    for one in study.subjects:
        is_trained_on = study.groups[one.id] == study.control and one.participant.person in people
        (training if is_trained_on else tested).append(one)
    clock = [run.meter.read()]
    reference = fit_controls(run, training, study.options, grid=study.grid).reference
    clock.append(run.meter.read())
    scoring = run.workers.map(partial(_score_subject, study, reference), tested)
    subjects, regions, measures = [], defaultdict(list), {}
    lesions_by_group: dict[tuple[str, str], LesionCounts] = {}
    for subject, (row, counts, lesion_counts, own_measures) in zip(
        tested, track(scoring, "Scoring", len(tested)), strict=True
    ):
        group, measures[subject.id] = study.groups[subject.id], own_measures
        subjects.append({"participant_id": subject.id, "group": group} | row)
        for label, voxels, flagged in counts:
            regions[group, label].append((voxels, 100 * flagged / voxels))
        for prefix, own in lesion_counts.items():
            before = lesions_by_group.get((group, prefix))
            lesions_by_group[group, prefix] = before + own if before else own
    clock.append(run.meter.read())
    cost = {"parameters": reference.mixture.mixture.free_parameters, "peak_rss_mb": clock[-1]["peak_rss_mb"]}
    for stage, start, end in zip(("fit", "detect"), clock, clock[1:], strict=False):
        cost |= {f"{stage}_{key}": round(end[key] - start[key], 3) for key in ("wall_s", "energy_j")}
    rows = [row | cost for row in _rows(study, subjects, lesions_by_group, len(people))]
    return Fold(rows, subjects, dict(regions), measures), reference


def region_rows(study: CrossValidation, folds: list[Fold]) -> list[dict[str, Any]]:
    """By region and group, the median over folds of the subjects' mean percent: the paper's Figure 1."""
    keys = {key for fold in folds for key in fold.regions}
    rows = []
    for group, label in sorted(keys, key=lambda key: (key[1] == 0, key[1], key[0] != study.control, key[0])):
        by_fold = [np.array(fold.regions[group, label]) for fold in folds if (group, label) in fold.regions]
        voxels, percents = np.array([subjects.mean(axis=0) for subjects in by_fold]).T
        spreads = [subjects[:, 1].std(ddof=1) for subjects in by_fold if len(subjects) > 1]
        rows.append(
            {
                "region": study.region(label),
                "label": label or None,
                "group": group,
                "voxels": round(voxels.mean()),
                "percent_abnormal": np.median(percents),
                "percent_min": percents.min(),
                "percent_max": percents.max(),
                "percent_sd": np.median(spreads) if spreads else np.nan,
            }
        )
    return rows
