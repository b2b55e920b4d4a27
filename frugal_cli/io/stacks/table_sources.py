"""Stacks from a table of numbers: wide, with one row per subject, or long, with one per element."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from frugal_cli.io.formats.numbers import are_row_numbers, are_whole, label_key
from frugal_cli.io.formats.tables import Table, column_key
from frugal_cli.io.stacks.layouts import (
    TableLayout,
)
from frugal_cli.io.stacks.sources import Source, memory_rows
from frugal_cli.io.study.identifiers import id_key, repeated_among
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

ELEMENT_COLUMNS = (("tractID", "tract", "bundle", "region", "roi", "structure"), ("nodeID", "node"))
_STARTS_AS_NUMBER = re.compile(r"[-+<>]? ?\d")
_USUAL_KEYS = (
    *("hemisphere", "hemi", "side", "parcel", "label", "measure"),
    *("network", "source", "target", "edge", "vertex"),
)
# Rows that differ in these columns are repeated measurements, not elements.
_VISIT_COLUMN = re.compile(
    r"(ses|session|visit|time|timepoint|wave|run|scan|event|date|age)(id|name|number)?|.*date"
)
_MIN_FILLED = 0.6


def _keys(cells: list[str], key: Callable[[str], str] = label_key) -> list[str]:
    """Long columns repeat their cells, so each is looked at once."""
    return list(map({cell: key(cell) for cell in set(cells)}.__getitem__, cells))


def _repeated_ids(table: Table) -> list[str]:
    return repeated_among(table.ids(distinct=False)) if table.id_column else []


def _counts_rows(table: Table, column: str) -> bool:
    return column == table.columns[0] and len(table) > 3 and are_row_numbers(table.cells(column))


def _value_columns(table: Table, features: list[str], set_aside: Sequence[str]) -> list[str]:
    if features:
        return features
    skipped = {column_key(name) for name in (*set_aside, table.id_column or "")}
    candidates = [name for name in table.columns if column_key(name) not in skipped]
    if candidates[1:] and _counts_rows(table, candidates[0]):
        warn("columns-ignored", f"Not used, as it only counts the rows: the column {candidates.pop(0)}.")
    if columns := list(filter(table.is_numeric, candidates)):
        others = set(candidates).difference(columns)
        if near := [
            name for name in candidates if name in others and _STARTS_AS_NUMBER.match(table.cells(name)[0])
        ]:
            warn(
                "columns-ignored",
                f"Not used, as they hold more than plain numbers: the columns {listing(near)}.",
            )
        return columns
    raise InputError(
        f"{table.path} has no column of numbers to use. Name a column of files with --feature; "
        f"its columns are: {listing(table.columns, 30)}."
    )


def from_wide_table(
    table: Table, features: list[str], set_aside: Sequence[str], repeated_ids: bool
) -> Source:
    """One row per subject. Without `features`, each column of numbers not set aside is an element."""
    columns = _value_columns(table, features, set_aside)
    values = table.matrix(columns)
    if pooled := _repeated_ids(table) if repeated_ids else []:
        warn(
            "repeated-ids",
            f"Each row of {table.path.name} is one sample, though these IDs have several: {listing(pooled)}. "
            "If the rows are a subject's elements, name the column that tells them apart `node` or `region`.",
        )
    ids = table.ids() if table.id_column and not pooled else None
    layout, read = TableLayout({"feature": columns}), partial(memory_rows, values)
    return Source(len(table), (len(columns),), layout, read, [table.path], ids, table, columns)


def with_measures(table: Table, features: Sequence[str]) -> tuple[Table, Sequence[str]]:
    """In a table like structures.tsv, `features` may also choose measures. The default column is `value`."""
    if not (table.find("measure") and table.find("value")):
        return table, features
    measures = list(map(column_key, table.cells("measure")))
    wanted = {column_key(name): name for name in features if not table.find(name)}
    if unknown := [name for key, name in wanted.items() if key not in measures]:
        raise InputError(
            f"{table.path} has no column or measure called {listing(unknown)}. Its measures are: "
            f"{listing(dict.fromkeys(table.cells('measure')), 30)}."
        )
    rows = (row for row, measure in enumerate(measures) if measure in wanted or not wanted)
    return table.take(rows), [name for name in features if table.find(name)] or ["value"]


def _extra_keys(table: Table, known: list[str], measures: Sequence[str]) -> list[str]:
    """The fewest other columns, such as hemisphere, that with `known` identify each subject's rows."""
    subjects = _keys(table.ids(distinct=False), id_key)

    def distinct(columns: list[str], *more: list[str]) -> int:
        return len(set(zip(*more, *(_keys(table.cells(name)) for name in columns), strict=True)))

    if (alone := distinct(known, subjects)) == len(table):
        return []
    taken = {column_key(name) for name in (*known, *measures, table.id_column or "")}
    extra = [
        name
        for name in table.columns
        if column_key(name) not in taken
        and not _VISIT_COLUMN.fullmatch(column_key(name))
        and (not table.is_numeric(name) or are_whole(list(set(table.cells(name)))))
        and distinct([*known, name], subjects) >= 1.5 * alone
    ]
    for name in sorted(extra, key=lambda name: (column_key(name) in _USUAL_KEYS, -distinct([name]))):
        fewer = [other for other in extra if other != name]
        if distinct([*known, *fewer], subjects) == len(table):
            extra = fewer
    keys = [*known, *extra]
    # Elements recur across subjects; counts and notes do not.
    fits = distinct(keys, subjects) == len(table) >= _MIN_FILLED * distinct(keys) * len(set(subjects))
    return extra if fits else []


def element_columns(table: Table, measures: Sequence[str], pooled: bool) -> list[str]:
    """The columns that name a long table's elements, with the nodes last; none for a wide table.

    Where a subject's rows may be `pooled` as samples, only a column of a known name makes the table long.
    """
    if not _repeated_ids(table):
        return []
    known = [column for names in ELEMENT_COLUMNS if (column := table.find(*names))]
    extra = _extra_keys(table, known, measures) if known or not pooled else []
    keys = (
        sorted([*known, *extra], key=lambda name: are_whole(list(set(table.cells(name))))) if extra else known
    )
    if any(column_key(name) not in _USUAL_KEYS for name in extra):
        warn(
            "columns-assumed", f"The elements of {table.path.name} are named by the columns {listing(keys)}."
        )
    return keys


def _subject_table(table: Table, subject_of: Array, columns: Sequence[str]) -> Table:
    """Each subject's first row. Its group or covariate may be on any of its rows, but must not vary."""
    subjects = table.take(np.unique(subject_of, return_index=True)[1].tolist())
    rows = [list(row) for row in subjects.rows]
    for column in filter(None, map(table.find, columns)):
        position = table.columns.index(column)
        stated: dict[int, str] = {}
        for line, subject, cell in zip(table.lines, subject_of.tolist(), table.text(column), strict=True):
            if cell is not None and label_key(stated.setdefault(subject, cell)) != label_key(cell):
                raise InputError(
                    f"{table.path}, line {line}: {subjects.ids()[subject]} has {column} {cell} here and "
                    f"{stated[subject]} above. Give each subject one."
                )
        for subject, cell in stated.items():
            rows[subject][position] = cell
    return replace(subjects, rows=rows)


def _along_tracts(elements: list[tuple[str, ...]]) -> list[int]:
    """The order of elements in which each tract's nodes rise, and the tracts keep their rows."""
    order = list(range(len(elements)))
    if len(elements[0]) > 1 and are_whole([element[-1] for element in elements]):
        tracts: dict[tuple[str, ...], list[int]] = {}
        for position, element in enumerate(elements):
            tracts.setdefault(element[:-1], []).append(position)
        for positions in tracts.values():
            by_node = sorted(positions, key=lambda i: int(elements[i][-1]))
            for slot, position in zip(positions, by_node, strict=True):
                order[slot] = position
    return order


def from_long_table(table: Table, keys: list[str], features: list[str], set_aside: Sequence[str]) -> Source:
    """One row per subject and element, as AFQ writes. Elements that a subject lacks are NaN."""
    columns = _value_columns(table, features, [*set_aside, *keys])
    if not features and len(columns) > 1:
        raise InputError(
            f"{table.path} holds several measures: {listing(columns, 30)}. Choose with --feature."
        )
    ids = table.ids(distinct=False)
    subjects: dict[str, int] = {}
    elements: dict[tuple[str, ...], int] = {}
    cells: dict[tuple[int, int], int] = {}
    spelt = [table.cells(key) for key in keys]
    folded = list(map(_keys, spelt))
    for row, (name, subject, *element) in enumerate(zip(ids, _keys(ids, id_key), *folded, strict=True)):
        cell = (
            subjects.setdefault(subject, len(subjects)),
            elements.setdefault(tuple(element), len(elements)),
        )
        if cells.setdefault(cell, row) != row:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: {name} has {' '.join(key[row] for key in spelt)} "
                f"twice. Keep one session for each subject; its elements are told apart by {listing(keys)}."
            )
    if 100 * len(cells) < len(subjects) * len(elements):
        raise InputError(
            f"{table.path}: hardly any of its subjects share a value of {listing(keys)}. "
            "Name the elements alike for every subject."
        )
    limits.require_within(
        table.path, len(subjects) * len(elements), limits.ARRAY_VALUES_PER_SUBJECT, "values"
    )
    subject_of, element_of = np.array(list(cells)).T
    values = np.full((len(subjects), len(elements), len(columns)), np.nan)
    values[subject_of, element_of] = table.matrix(columns)
    if len(cells) < values[..., 0].size:
        warn(
            "missing-values",
            f"{table.path.name} lacks {values[..., 0].size - len(cells)} rows; they count as missing.",
        )
    order = _along_tracts(list(elements))
    first_rows = np.unique(element_of, return_index=True)[1][order]
    values = values[:, order, 0] if len(columns) == 1 else values[:, order]
    layout = TableLayout(
        {key: [column[row] for row in first_rows] for key, column in zip(keys, spelt, strict=True)}
    )
    described = _subject_table(table, subject_of, set_aside)
    read = partial(memory_rows, values)
    return Source(
        len(values), values.shape[1:], layout, read, [table.path], described.ids(), described, columns
    )
