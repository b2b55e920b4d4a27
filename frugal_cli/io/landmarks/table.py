"""Landmarks in a table: long (one row per landmark), wide (one row per subject), or one file per subject."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from frugal_cli.io.formats.numbers import are_numeric_labels
from frugal_cli.io.formats.tables import Table
from frugal_cli.io.landmarks.markups import to_ras
from frugal_cli.io.landmarks.morphoj import coordinate_columns, read_morphoj
from frugal_cli.io.landmarks.specimen import AXES, Specimen
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError, listing

_LABEL_COLUMNS = ("landmark", "landmark_id", "lm", "point", "fiducial", "label", "name")
_AXIS_FIRST = re.compile(r"(?P<axis>[xyz])([\s._-]+|(?=\d))(?P<label>.+)", re.IGNORECASE)
_AXIS_LAST = re.compile(r"(?P<label>.+?)([\s._-]+|(?<=\d))(?P<axis>[xyz])", re.IGNORECASE)


def _by_number(labels: list[str]) -> list[int]:
    """The order of labels that are all numbers; else their order as given."""
    if all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels):
        return sorted(range(len(labels)), key=lambda position: int(labels[position]))
    return list(range(len(labels)))


def _long_axes(table: Table) -> tuple[list[str], str]:
    """The coordinate columns and their frame. Slicer's tables name them r, a, s or l, p, s."""
    for names, least in (("xyz", 2), ("ras", 3), ("lps", 3)):
        columns = [table.find(name, f"{name}(mm)", f"{name}_mm") for name in names]
        if all(columns[:least]):
            return [column for column in columns if column], "LPS" if names == "lps" else "RAS"
    return [], "RAS"


def _subject_rows(table: Table, label_column: str | None) -> dict[str | None, list[int]]:
    ids = table.ids(distinct=False) if table.id_column else []
    spellings: dict[str, str] = {}
    subjects: dict[str | None, list[int]] = {}
    for row, name in enumerate(ids):
        subjects.setdefault(spellings.setdefault(id_key(name), name), []).append(row)
    # An ID that differs on every row numbers the landmarks of one subject.
    if 0 < len(subjects) < len(table):
        return subjects
    labels = table.cells(label_column) if label_column else []
    if len(table) > 3 and len(labels) >= 2 * len(set(labels)) > 2:
        raise InputError(
            f"{table.path} repeats its landmarks but names no subjects. Add a column participant_id."
        )
    return {None: list(range(len(table)))}


def _read_long(table: Table, axes: list[str], frame: str) -> list[Specimen]:
    points = table.matrix(axes)
    if len(axes) == 3 and np.isnan(points[:, 2]).all():
        points = points[:, :2]
    points = to_ras(points, frame, table.path) if points.shape[1] == 3 else points
    label_column = table.find(*_LABEL_COLUMNS)
    if not label_column and table.id_column and len(set(table.cells(table.id_column))) == len(table):
        label_column = table.id_column
    labels = (
        [re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in table.cells(label_column)] if label_column else None
    )
    others = {name: table.cells(name) for name in table.columns if name not in (*axes, label_column)}
    specimens = []
    for name, rows in _subject_rows(table, label_column).items():
        if labels:
            rows = [rows[position] for position in _by_number([labels[row] for row in rows])]
        own = [labels[row] for row in rows] if labels else None
        if own and name and label_column not in ("label", "name") and len(set(own)) < len(own):
            twice = listing(label for label, count in Counter(own).items() if count > 1)
            raise InputError(f"{table.path}: {name} has landmark {twice} repeated. Keep one row for each.")
        # A column describes the subject if it has one value, perhaps on the first row only.
        said = {
            key: {cells[row].casefold(): cells[row] for row in rows if cells[row]}
            for key, cells in others.items()
        }
        attributes = {
            key: next(iter(values.values()), "") for key, values in said.items() if len(values) <= 1
        }
        specimens.append(Specimen(table.path, points[rows], name, own, attributes))
    return specimens


def _paired_columns(landmarks: dict[str, dict[str, str]]) -> int:
    """R turns 1.X into X1.X, which fits both patterns; only one of them gives a landmark several axes."""
    return sum(len(own) for own in landmarks.values() if len(own) > 1)


def _wide_columns(table: Table) -> dict[str, dict[str, str]]:
    """Each landmark's column for each axis, from names such as x1, X_1, AC_x or 1.X."""
    candidates = []
    for pattern in (_AXIS_FIRST, _AXIS_LAST):
        landmarks: dict[str, dict[str, str]] = {}
        for column in table.columns:
            if match := pattern.fullmatch(column):
                landmarks.setdefault(match["label"], {})[match["axis"].lower()] = column
        candidates.append(landmarks)
    found = list(max(candidates, key=_paired_columns).items())
    return dict(found[position] for position in _by_number([label for label, _ in found]))


def _read_wide(table: Table, landmarks: dict[str, dict[str, str]]) -> list[Specimen]:
    limits.require_within(table.path, len(landmarks), limits.LANDMARKS, "landmarks")
    axes = AXES if any("z" in own for own in landmarks.values()) else AXES[:2]
    if partial := [label for label, own in landmarks.items() if len(own) < len(axes)]:
        raise InputError(
            f"{table.path}: landmark {listing(partial)} lacks one of the columns {listing(axes)}. Add it."
        )
    columns = [own[axis] for own in landmarks.values() for axis in axes]
    shapes = table.matrix(columns).reshape(len(table), -1, len(axes))
    ids = table.ids() if table.id_column else None
    others = {name: table.cells(name) for name in set(table.columns) - set(columns)}
    return [
        Specimen(
            table.path,
            shape,
            ids[row] if ids else None,
            list(landmarks),
            {key: others[key][row] for key in sorted(others)},
        )
        for row, shape in enumerate(shapes)
    ]


def _name_bare_columns(table: Table) -> Table:
    """Two or three columns of numbers are one subject. A first column of labels is not an axis."""
    first = table.cells("column_1")
    counts = are_numeric_labels(first) and set(first) == {str(row + 1) for row in range(len(table))}
    labelled = len(table.columns) > 2 and (counts or not table.is_numeric("column_1"))
    dim = len(table.columns) - labelled
    return replace(table, columns=["landmark"] * labelled + list(AXES[:dim])) if dim in (2, 3) else table


def read_landmark_table(table: Table) -> list[Specimen]:
    if table.columns[:1] == ["column_1"]:
        table = _name_bare_columns(table)
    axes, frame = _long_axes(table)
    if axes:
        return _read_long(table, axes, frame)
    if len(landmarks := _wide_columns(table)) > 1:
        return _read_wide(table, landmarks)
    if columns := coordinate_columns(table):
        return read_morphoj(table, columns)
    raise InputError(
        f"{table.path} has no coordinates among its columns: {listing(table.columns)}. Name them x, y[, z] "
        "with a row for each landmark, or x1, y1[, z1], x2, ... with a row for each subject."
    )
