"""The paper's Figure 1 with tests: every pair of groups, compared in each structure."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.procedure import Hypothesis, prepare
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.mri.anat.measures import Key
from frugal_cli.runtime.arrays import Array
from frugal_cli.workflows.evaluate.folds import FLAGGED, CrossValidation, Fold

COMPARISON_COLUMNS = (
    *("structure", "measure", "group", "versus", "people", "mean", "sd"),
    *("versus_people", "versus_mean", "versus_sd", "t", "p", "p_corrected"),
)
_MIN_PEOPLE = 3


def _by_person(study: CrossValidation, folds: Sequence[Fold], keys: list[Key]) -> dict[str, dict[str, Array]]:
    """By group and person, the mean over the folds and sessions that were tested."""
    rows: dict[str, dict[str, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    for subject in study.subjects:
        for fold in folds:
            if (own := fold.measures.get(subject.id)) is not None:
                row = [own.get(key, np.nan) for key in keys]
                rows[study.groups[subject.id]][subject.participant.person].append(row)
    return {
        group: {
            person: np.ma.masked_invalid(own).mean(axis=0).filled(np.nan) for person, own in people.items()
        }
        for group, people in rows.items()
    }


def _compare(keys: list[Key], first: Array, second: Array, seed: int) -> list[dict[str, Any]]:
    """Welch's t, with p corrected over these `keys` by its permutation maximum."""
    counts = np.array([np.isfinite(side).sum(axis=0) for side in (first, second)])
    usable = np.flatnonzero(counts.min(axis=0) >= _MIN_PEOPLE)
    if not len(usable):
        return []
    in_first = np.repeat([[1.0], [0.0]], (len(first), len(second)), axis=0)
    model = LinearModel(in_first, np.ones_like(in_first), robust=True)
    procedure = prepare(Hypothesis(model, len(first)), np.vstack([first, second])[:, usable], seed=seed)
    if procedure is None:
        return []
    observed, tested = procedure.observed, procedure.run().elementwise
    rows = []
    for place, t, p, corrected in zip(
        usable[observed.tested], observed.stat[observed.tested], tested.p, tested.fwe, strict=True
    ):
        row: dict[str, Any] = dict(zip(("structure", "measure"), keys[place], strict=True))
        for prefix, side, count in zip(("", "versus_"), (first, second), counts, strict=True):
            values = side[:, place]
            row[f"{prefix}people"] = int(count[place])
            row |= {
                f"{prefix}mean": np.nanmean(values).round(4),
                f"{prefix}sd": np.nanstd(values, ddof=1).round(4),
            }
        rows.append(
            row
            | {"t": round(float(t), 3), "p": round(float(p), 6), "p_corrected": round(float(corrected), 6)}
        )
    return rows


def compare_groups(study: CrossValidation, folds: Sequence[Fold], seed: int) -> list[dict[str, Any]]:
    """The share flagged is one family of tests, and the z-scores another. Each pair is corrected apart."""
    keys = list(dict.fromkeys(key for fold in folds for own in fold.measures.values() for key in own))
    people, rows = _by_person(study, folds, keys), []
    flagged = np.array([measure == FLAGGED for _, measure in keys], bool)
    for versus, group in combinations(sorted(people, key=lambda name: (name != study.control, name)), 2):
        # Someone with a session in each group is no independent sample of either.
        first, second = (
            np.array([row for person, row in people[own].items() if person not in people[other]])
            for own, other in ((group, versus), (versus, group))
        )
        if min(len(first), len(second)) < _MIN_PEOPLE:
            continue
        for family in map(np.flatnonzero, (flagged, ~flagged)):
            found = _compare([keys[place] for place in family], first[:, family], second[:, family], seed)
            rows += [{"group": group, "versus": versus} | row for row in found]
    return rows
