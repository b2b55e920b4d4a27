"""Designs, contrasts, F tests and blocks: as FSL writes them, as bare numbers, or as any table.

FSL's files are in its VEST format: lines such as `/NumWaves 3`, then `/Matrix`, then the rows.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.cells import Line, read_cells
from frugal_cli.io.formats.headers import has_id_column, header_position, is_unnamed
from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.formats.numbers import NUMBER, is_value
from frugal_cli.io.formats.opening import read_text, require_file
from frugal_cli.io.formats.tables import Table, as_table
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

MAX_COLUMNS = 2_000
_CONTRAST_NAME = re.compile(r"/contrastname([0-9]{1,6})")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_COMMENTS = ("#", "%")
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True, eq=False)
class DesignFile:
    """`matrix` is (rows, columns). `names` has each row's subject or contrast, or "" where it has none.

    `columns` are the names in a table's header. A `bare` matrix has no header of any kind.
    """

    path: Path
    matrix: Array
    names: list[str]
    columns: tuple[str, ...] = ()
    bare: bool = False

    @property
    def may_be_numbered(self) -> bool:
        """Whether the first row may be the header 0, 1, 2, ... that pandas gives unnamed columns."""
        return (
            self.bare and len(self.matrix) > 1 and self.matrix[0].tolist() == [*range(self.matrix.shape[1])]
        )

    def numbered(self) -> "DesignFile":
        """With that row as the header."""
        return DesignFile(
            self.path, self.matrix[1:], self.names[1:], tuple(map(str, range(self.matrix.shape[1])))
        )


def _row(path: Path, number: int, line: str) -> list[float]:
    cells = [cell.strip() for cell in line.split(",")] if "," in line else line.split()
    limits.require_within(f"{path}, line {number}", len(cells), MAX_COLUMNS, "columns")
    for cell in cells:
        if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell)):
            raise InputError(
                f"{path}, line {number}: {cell[:40]!r} is not a finite number. FSL's files hold only "
                "numbers with decimal points, and none may be missing."
            )
    return [float(cell) for cell in cells]


def _require_stated_size(path: Path, header: dict[str, str], shape: tuple[int, int]) -> None:
    # A contrast file counts its rows in /NumContrasts, and Text2Vest counts any file's in /NumPoints.
    rows = "/NumContrasts" if "/numcontrasts" in header else "/NumPoints"
    for key, count, unit in ((rows, shape[0], "rows"), ("/NumWaves", shape[1], "columns")):
        stated = header.get(key.lower(), str(count))
        if not _NUMBER.fullmatch(stated) or float(stated) != count:
            raise InputError(
                f"{path} says {key} {stated[:20]}, but its matrix has {count} {unit}. "
                "Correct the header, or write the file again."
            )


def _from_npy(path: Path) -> DesignFile:
    file = open_npy(path)
    limits.require_within(path, math.prod(file.shape), limits.DESIGN_VALUES, "numbers")
    if len(file.shape) > 2 or not np.isfinite(matrix := file.read().astype(float)).all():
        raise InputError(f"{path} is not a matrix of finite numbers. Save it again.")
    return DesignFile(path, np.atleast_2d(matrix), [""] * len(np.atleast_2d(matrix)))


def _from_vest(path: Path, lines: list[tuple[int, str]]) -> DesignFile:
    """Numbers with spaces between them, with FSL's header or without."""
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    for number, line in lines:
        if line.startswith("/") and not rows:
            key, *rest = line.split(maxsplit=1)
            header[key.lower()] = line = "".join(rest)
            if key.lower() != "/matrix" or not line:
                continue
        rows.append(_row(path, number, line))
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(rows[-1])} numbers, where the first row has {len(rows[0])}. "
                "Give every row the same columns."
            )
        limits.require_within(path, len(rows) * len(rows[0]), limits.DESIGN_VALUES, "numbers")
    if not rows:
        raise InputError(f"{path} holds no matrix. Write the file again.")
    _require_stated_size(path, header, (len(rows), len(rows[0])))
    names = {int(found[1]): text for key, text in header.items() if (found := _CONTRAST_NAME.fullmatch(key))}
    row_names = [names.get(row + 1, "").strip('" ') for row in range(len(rows))]
    return DesignFile(path, np.array(rows), row_names, bare=not header)


def _is_headed(lines: list[Line]) -> bool:
    """A design's first row of numbers is data, however much it looks like labels."""
    first, below = lines[0][1], lines[:2][-1][1]
    if is_unnamed(first[0]) or has_id_column(first) or not all(map(is_value, first[1:])):
        return True
    return not is_value(first[0]) and is_value(below[0])


def _names_column(table: Table, of_subjects: bool) -> str | None:
    """The column of the subjects' IDs, or of the contrasts' names."""
    if of_subjects:
        return table.id_column
    texts = (column for column in table.columns if all(table.text(column)) and not table.is_numeric(column))
    return table.find("participant_id") or next(texts, None)


def _no_number(table: Table, line: int, column: str) -> InputError:
    return InputError(
        f"{table.path}, line {line}: {column} is missing or not a finite number. Designs and contrasts hold "
        "only numbers, beside one column of names. Correct the cell, or remove the column."
    )


def _from_table(path: Path, of_subjects: bool) -> DesignFile:
    cells, separator = read_cells(path)
    lines = [
        (number, [_TRUTH.get(cell.casefold(), cell) for cell in row])
        for number, row in cells
        if not row[0].startswith(_COMMENTS)
    ]
    if not lines:
        raise InputError(f"{path} holds no matrix. Write the file again.")
    # A short row of numbers is a fault to report, and no title.
    start = header_position(lines)
    lines = lines[next((k for k in range(start) if all(map(is_value, lines[k][1]))), start) :]
    table = as_table(path, lines, separator, headed=(headed := _is_headed(lines)))
    limits.require_within(path, len(table.columns), MAX_COLUMNS, "columns")
    limits.require_within(path, len(table.columns) * len(table), limits.DESIGN_VALUES, "numbers")
    named_by = _names_column(table, of_subjects)
    columns = [name for name in table.columns if name != named_by]
    if not columns:
        raise InputError(f"{path} has no column of numbers. Write the file again.")
    for column in columns:
        for line, cell in zip(table.lines, table.with_ages_uncapped(column), strict=True):
            if not NUMBER.fullmatch(cell or ""):
                raise _no_number(table, line, column)
    matrix = table.matrix(columns) if of_subjects else np.column_stack(list(map(table.parse, columns)))
    for row, place in np.argwhere(~np.isfinite(matrix))[:1]:
        raise _no_number(table, table.lines[row], columns[place])
    names = table.cells(named_by) if named_by else [""] * len(table)
    if len(names) > 1 and names[-1].casefold() in ("total", "grand total"):
        raise InputError(f"{path}, line {table.lines[-1]}: {names[-1]!r} sums up the table. Remove that row.")
    return DesignFile(path, matrix, names, tuple(columns) if headed else (), bare=not headed)


def read_design_file(path: Path, *, of_subjects: bool = False) -> DesignFile:
    """The rows are contrasts or F tests, unless they are `of_subjects`."""
    head = require_file(path)
    if head.startswith(b"\x93NUMPY"):
        return _from_npy(path)
    if head.startswith(b"MATLAB"):
        raise InputError(f"{path} is a MATLAB file. Give FSL's design.mat, or the matrix as plain text.")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_table(path, of_subjects)
    text = read_text(path)
    stripped = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(number, line) for number, line in stripped if line and not line.startswith(_COMMENTS)]
    is_vest = any(line.startswith("/") for _, line in lines[:1])
    # pandas leaves the cell above its row numbers empty.
    is_bare = not text.startswith("\t0") and all(
        all(map(_NUMBER.fullmatch, line.split())) for _, line in lines
    )
    return _from_vest(path, lines) if is_vest or is_bare else _from_table(path, of_subjects)
