"""One subject's vector, matrix or profiles as a table, with its labels separated from its data.

Numeric labels look like data. They are recognised because they recur in other subjects' files.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.cells import Line, read_cells
from frugal_cli.io.formats.headers import column_key, count_filled, has_id_column, is_header, is_unnamed
from frugal_cli.io.formats.numbers import (
    NUMBER,
    are_numeric_labels,
    are_row_numbers,
    are_whole,
    is_value,
    label_key,
    plain_numbers,
)
from frugal_cli.io.formats.tables import Table
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

_LABEL_COLUMNS = (
    *("tractid", "tract", "bundle", "region", "roi", "structure", "structname", "name", "parcel", "label"),
    *("hemisphere", "hemi", "source", "target", "nodeid", "node", "segid", "vertex", "id", "index"),
)
_RECURRING_SHARE = 0.8
_ROWS_TO_TYPE = 20
# A square table of up to this size may be something else, such as three points with x, y and z.
_SMALL_SQUARE = 4


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array, with the names along each of its first axes or None."""

    values: Array
    labels: list[list[str] | None]


@dataclass(frozen=True)
class CellGrid:
    """A file's cells from its header on, in rows of one length."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    separator: str

    def column(self, position: int, start: int) -> list[str]:
        return [row[position] for row in self.rows[start:] if position < len(row)]

    def is_text(self, position: int, start: int) -> bool:
        cells = [row[position] for row in self.rows[start : start + _ROWS_TO_TYPE]]
        if plain_numbers(cells) is not None:
            return False
        return sum(not is_value(cell) for cell in cells) > sum(bool(NUMBER.fullmatch(cell)) for cell in cells)

    def has_fractions(self) -> bool:
        cells = (cell for row in self.rows[1:_ROWS_TO_TYPE] for cell in row)
        return any(NUMBER.fullmatch(cell) and not are_whole([cell.lstrip("-")]) for cell in cells)


def _without_titles(lines: list[Line]) -> list[Line]:
    """Drop leading comments, and title rows of at most one word above a text header."""
    width = len(lines[-1][1]) if lines else 0
    start = 0
    for (_, row), (_, following) in itertools.pairwise(lines):
        if not (row[0].startswith("#") and (len(row) != width or following[0].startswith("#"))):
            break
        start += 1
    for position, (_, row) in enumerate(lines[start:], start):
        if count_filled(row) > 1 or not all(cell == "" or not is_value(cell) for cell in row):
            return lines[position if not is_value(row[-1]) else start :]
    return lines[start:]


def _trimmed(lines: list[Line]) -> list[Line]:
    """Empty rows and trailing columns are padding, unless they stand for missing values."""
    full = [line for line in lines if any(line[1])]
    width = max(len(row) for _, row in lines)
    if len(full) < len(lines) and all(len(row) == width for _, row in lines):
        empty_columns = sum(not any(column[1:]) for column in zip(*(row for _, row in lines), strict=True))
        lacks_nodes = len(lines) - width in (0, 1) and empty_columns == len(lines) - len(full)
        if width == 1 or lacks_nodes:
            return lines
    while not any(cell for _, row in full for cell in row[width - 1 :]):
        width -= 1
    return [(number, row[:width]) for number, row in full]


def read_grid(path: Path) -> CellGrid:
    lines, separator = read_cells(path, keep_empty=True)
    lines = _without_titles(lines)
    if not any(any(row) for _, row in lines):
        raise InputError(f"{path} holds no numbers. Give a table of numbers.")
    lines = _trimmed(lines)
    rows = [row for _, row in lines]
    width = max(map(len, rows))
    limits.require_within(path, len(rows) * width, limits.TABLE_BYTES // 8, "cells")
    # R writes nothing above the row names, and NumPy a # before the header.
    rows[0] = [""] * (len(rows[0]) == width - 1) + [rows[0][0].removeprefix("# "), *rows[0][1:]]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row)} cells, where another row has {width}. Fill it in."
            )
    return CellGrid(path, rows, [number for number, _ in lines], separator)


def _recur(cells: list[str], elsewhere: Sequence[list[str]]) -> bool:
    ours = Counter(map(label_key, cells))
    shared = (
        (ours & Counter(map(label_key, theirs))).total() / max(min(len(cells), len(theirs)), 1)
        for theirs in elsewhere
    )
    return len(cells) > 1 and bool(elsewhere) and min(shared) >= _RECURRING_SHARE


def _are_shared_labels(grid: CellGrid, cells: list[str], elsewhere: Sequence[list[str]]) -> bool:
    """Small counts also recur by chance, so labels must be distinct numbers in every file."""
    distinct = all(
        are_numeric_labels([cell for cell in theirs if NUMBER.fullmatch(cell)][1:]) for theirs in elsewhere
    )
    return distinct and (len(cells) > 2 or grid.has_fractions()) and _recur(cells, elsewhere)


def _has_header(grid: CellGrid, peers: Sequence[CellGrid]) -> bool:
    first = grid.rows[0]
    if len(grid.rows) == 1:
        return False
    numeric = [position for position in range(len(first)) if not grid.is_text(position, 1)]
    if any(not is_value(first[position]) for position in numeric):
        return True
    if not are_numeric_labels([first[position] for position in numeric if position]):
        return False
    if len(numeric) > 1 and _are_shared_labels(grid, first[1:], [peer.rows[0] for peer in peers]):
        return True
    could_be_data = (peers and not grid.has_fractions() and first[1:] != ["0"]) or (
        len(first) == 2 and first[0]
    )
    return not could_be_data and is_header(first, list(enumerate(grid.rows[1:])))


def _label_columns(grid: CellGrid, start: int, peers: Sequence[CellGrid]) -> list[int]:
    """The columns that are not data, the most informative first."""
    header = grid.rows[0] if start else ["column"] * len(grid.rows[0])
    keys = list(map(column_key, header))
    found = []
    for position, name in enumerate(header):
        if grid.is_text(position, start) or (has_id_column([name]) and keys[position] != "id"):
            found.append(position)
        elif keys[position] in _LABEL_COLUMNS or (is_unnamed(name) and not position):
            found += [position] if are_whole(grid.column(position, start)) else []
        elif not position and len(header) > 1 and are_numeric_labels(cells := grid.column(0, start)):
            alone = (
                not peers and len(cells) > 2 and grid.has_fractions() and len(header) - 1 in (1, len(cells))
            )
            if alone or _are_shared_labels(grid, cells, [peer.column(0, start) for peer in peers]):
                found.append(0)
    informative = [position for position in found if not are_row_numbers(grid.column(position, start))]
    if found and not _identify_rows(grid, start, informative):
        # A last column of numbers may complete the names, as a node's does a tract's.
        found += [
            position
            for position, name in enumerate(header)
            if position not in found
            and not is_value(name)
            and are_whole(cells := grid.column(position, start))
            and _identify_rows(grid, start, [*informative, position])
            and _recur(cells, [peer.column(position, start) for peer in peers])
        ][:1]

    def rank(position: int) -> tuple[bool, int, str]:
        known = (*_LABEL_COLUMNS, keys[position]).index(keys[position])
        return are_row_numbers(grid.column(position, start)), known, keys[position]

    return sorted(found, key=rank)


def _identify_rows(grid: CellGrid, start: int, columns: list[int]) -> bool:
    rows = grid.rows[start:]
    return len({tuple(row[position] for position in columns) for row in rows}) == len(rows)


def _row_labels(grid: CellGrid, start: int, columns: list[int]) -> list[str] | None:
    """Labels from the fewest columns that identify the rows, which leaves out a subject's ID or a note."""
    needed = [position for position in columns if len(set(grid.column(position, start))) > 1]
    for position in needed[::-1]:
        if _identify_rows(grid, start, fewer := [other for other in needed if other != position]):
            needed = fewer
    if not needed:
        return None
    return [
        " ".join(label_key(row[i]) if are_whole([row[i]]) else row[i] for i in needed)
        for row in grid.rows[start:]
    ]


def _as_r_names(labels: list[str]) -> list[str]:
    """R turns the column names 1001 and Left-Amygdala into X1001 and Left.Amygdala."""
    keys = ("".join(c if c.isalnum() else "." for c in label_key(label)) for label in labels)
    return [key[1:] if key[:1] == "x" and key[1:2].isdigit() else key for key in keys]


def _square(values: Array, rows: list[str] | None, columns: list[str] | None) -> Labelled:
    """The two axes of a network have the same nodes, though only one of them may be labelled."""
    if rows and columns and sorted(keys := _as_r_names(columns)) == sorted(wanted := _as_r_names(rows)):
        if len(positions := {key: position for position, key in enumerate(keys)}) == len(keys):
            values = values[:, [positions[key] for key in wanted]]
        return Labelled(values, [rows, rows])
    given = [labels for labels in (rows, columns) if labels]
    named = [labels for labels in given if not are_row_numbers(labels)] or given
    is_network = len(values) > _SMALL_SQUARE or np.allclose(values, values.T, equal_nan=True)
    return Labelled(values, [named[0], named[0]] if len(named) == 1 and is_network else [rows, columns])


def read_matrix(path: Path, samples: Sequence[CellGrid] = (), *, only_labels: bool = False) -> Labelled:
    """The numbers of a table, squeezed. `samples` are a few files of the same study.

    With `only_labels`, the values have the right shape and may not have been read.
    """
    grid = next((sample for sample in samples if sample.path == path), None) or read_grid(path)
    peers = [sample for sample in samples if sample.rows != grid.rows]
    start = int(_has_header(grid, peers))
    label_columns = _label_columns(grid, start, peers)
    data = [position for position in range(len(grid.rows[0])) if position not in label_columns]
    if not data:
        raise InputError(f"{path} holds no numbers. Give a table of numbers.")
    names = [f"{position + 1}" for position in range(len(grid.rows[0]))]
    table = Table(path, names, grid.rows[start:], grid.lines[start:], grid.separator)
    if only_labels and len(table) > _SMALL_SQUARE:
        values = np.zeros((len(table), len(data)))
    else:
        values = table.matrix([names[position] for position in data], one_measure=True)
    rows = _row_labels(grid, start, label_columns)
    columns = [grid.rows[0][position] for position in data] if start else None
    if values.shape[0] == values.shape[1] > 1:
        with np.errstate(all="ignore"):
            return _square(values, rows, columns)
    return Labelled(
        values.squeeze(),
        [labels for labels, size in zip((rows, columns), values.shape, strict=True) if size > 1],
    )
