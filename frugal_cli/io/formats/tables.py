"""Tables as people save them, and as we write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.formats.cells import Line, read_cells
from frugal_cli.io.formats.headers import ID_COLUMNS as ID_COLUMNS
from frugal_cli.io.formats.headers import (
    are_names,
    has_id_column,
    has_row_names,
    header_position,
    is_header,
    is_unnamed,
)
from frugal_cli.io.formats.headers import column_key as column_key
from frugal_cli.io.formats.numbers import MISSING as MISSING
from frugal_cli.io.formats.numbers import (
    NUMBER,
    are_numeric_labels,
    are_row_numbers,
    find_codes,
    plain_numbers,
)
from frugal_cli.io.study.identifiers import id_key, require_distinct
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute, atomic_write, write_text
from frugal_cli.runtime.messages import warn

_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([., '\u00a0\u202f]\d{3})+([.,]\d+)?")
_FILE_NAME = re.compile(
    r".*([/\\].*|\.(nii|gz|mg[hz]|hdr|img|npy|mat|gii|txt|[ct]sv|fcsv|json|tps))", re.IGNORECASE
)
_SUMMARY_ROWS = ("total", "grand total", "sum", "mean", "average")
_FREESURFER_ID = re.compile(r"Measure:\w+|[lr]h\.aparc\..+")
_OTHER_ID = re.compile(
    r".*[a-z]I[Dd]|(?i:.*[\s._-]id|case|patient|(case|patient|subject)[\s._-]?(no|number|code))"
)
# For privacy, the oldest people share one age, such as 89+ or >89.
_AGE, _CAPPED = (
    re.compile(r"(?<![A-Za-z])(age|AGE)(?!nt|NT)|Age(?!nt)"),
    re.compile(r"(?:>=?|≥) ?(\d+)|(\d+) ?\+"),
)
_MIN_ROWS_FOR_IDS = 3
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Table:
    """Cells stay text until a caller asks for numbers, so that an ID such as 0506 survives."""

    path: Path
    columns: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str = "\t"
    visit_column: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.columns)}

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for column in self.columns:
            spellings.setdefault(column_key(column), []).append(column)
        return spellings

    def find(self, *names: str) -> str | None:
        """The table's own spelling of the first of these names that it has."""
        for name in names:
            if name in self._positions:
                return name
            matches = self._spellings.get(column_key(name), [])
            if len(matches) > 1:
                raise InputError(
                    f"{self.path}: the columns {listing(matches)} all match {name!r}. Rename one."
                )
            if matches:
                return matches[0]
        return None

    def require(self, *names: str) -> str:
        if (column := self.find(*names)) is None:
            raise InputError(
                f"{self.path} has no column {names[0]!r}. Its columns are: {listing(self.columns, 30)}. "
                "Add it, or name one of those."
            )
        return column

    def cells(self, column: str) -> list[str]:
        position = self._positions[self.require(column)]
        return [row[position] for row in self.rows]

    def text(self, column: str) -> list[str | None]:
        """A column's cells, with None for the missing ones."""
        return [None if cell.casefold() in MISSING else cell for cell in self.cells(column)]

    def carried(self, column: str) -> list[str | None]:
        """A column's text, with decimal commas turned into points, to be copied into an output table."""
        cells = self.text(column)
        if not (any(cell and "," in cell for cell in cells) and self.is_numeric(column)):
            return cells
        try:
            self.parse(column)
        except InputError:
            return cells
        return [cell and cell.replace(",", ".") for cell in cells]

    def with_ages_uncapped(self, column: str) -> list[str | None]:
        """A column's text. If it holds ages, 89+ becomes 89."""
        cells = self.text(column)
        if not _AGE.search(self.require(column)):
            return cells
        return [found[1] or found[2] if (found := _CAPPED.fullmatch(cell or "")) else cell for cell in cells]

    def is_numeric(self, column: str) -> bool:
        """Whether most cells are numbers. Then a stray word is an error in `numbers`, not a category."""
        if plain_numbers(self.cells(column)[:1000]) is not None:
            return True
        present = [cell for cell in self.with_ages_uncapped(column)[:1000] if cell is not None]
        numbers = sum(bool(NUMBER.fullmatch(cell) or _WITH_THOUSANDS.fullmatch(cell)) for cell in present)
        return 2 * numbers > len(present)

    def numbers(self, column: str) -> Array:
        """A column as float64, with NaN for the missing cells and for codes such as -9999."""
        return self.matrix([column])[:, 0]

    def matrix(self, columns: Sequence[str], *, one_measure: bool = False) -> Array:
        """`numbers` of several columns. With `one_measure`, a code must stand out among them all."""
        values = np.column_stack([self.parse(column) for column in columns])
        parts = [("", values)] if one_measure else zip(columns, values.T[:, :, None], strict=True)
        missing: list[str] = []
        suspect: list[str] = []
        for column, part in parts:
            for found, codes in zip((missing, suspect), find_codes(part), strict=True):
                for code in codes:
                    lines = listing(
                        (self.lines[row] for row in np.flatnonzero((part == code).any(axis=1))), 6
                    )
                    found.append(f"{code:.0f}{column and f' in {column}'} (line {lines})")
                    if found is missing:
                        part[part == code] = np.nan
        if missing:
            warn("missing-codes", f"{self.path.name}: read as missing, being codes: {listing(missing)}.")
        if suspect:
            warn(
                "possible-missing-codes",
                f"{self.path.name}: far from the other values, yet used as they are: {listing(suspect)}. "
                "If they mean missing, write n/a.",
            )
        return values

    def parse(self, column: str) -> Array:
        """A column's numbers as they are written, with NaN for the missing cells."""
        if self.separator != ";" and (plain := plain_numbers(self.cells(column))) is not None:
            return plain
        cells = self.with_ages_uncapped(column)
        if capped := {
            f"{old} as {new}" for old, new in zip(self.text(column), cells, strict=True) if old != new
        }:
            warn(
                "capped-age",
                f"{self.path.name}: in {column}, read {listing(sorted(capped))}. They may be older.",
            )
        for line, cell in zip(self.lines, cells, strict=True):
            if cell is not None and not NUMBER.fullmatch(cell):
                remedy = "Correct it, or write n/a if it is missing."
                remedy = (
                    "Save it with no thousands separators." if _WITH_THOUSANDS.fullmatch(cell) else remedy
                )
                raise InputError(
                    f"{self.path}, line {line}: {cell!r} in column {column!r} is not a number. {remedy}"
                )
        self._require_clear_decimal_mark(column, [cell for cell in cells if cell])
        return np.array(
            [float(cell.replace(",", ".").replace("−", "-")) if cell else np.nan for cell in cells]
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of the cells in which they cannot be thousands separators."""
        cells = (cell for row in self.rows[:1000] for cell in row)
        clear = [cell for cell in cells if NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell)]
        return {mark for mark in ".," if any(mark in cell for cell in clear)}

    def _require_clear_decimal_mark(self, column: str, cells: list[str]) -> None:
        commas = [cell for cell in cells if "," in cell]
        if not commas and self.separator != ";":
            return
        points = [cell for cell in cells if "." in cell]
        mark, marked = (",", commas) if commas else (".", points)
        if not marked:
            return
        usual = "," if self.separator == ";" else "."
        shown = self._decimal_marks or ({mark} if mark == "." else {usual})
        if (commas and points) or (mark not in shown and all(map(_MAYBE_THOUSANDS.fullmatch, marked))):
            raise InputError(
                f"{self.path}: in column {column!r}, {marked[0]!r} could hold a decimal mark or a thousands "
                "separator. Save the table with decimal points and no thousands separators."
            )

    @cached_property
    def id_column(self) -> str | None:
        """By its name; or else a first column of different words, or of numbers under a name like ScanID."""
        named = self.find(*ID_COLUMNS) or next(filter(_FREESURFER_ID.fullmatch, self.columns), None)
        if named or len(self) < _MIN_ROWS_FOR_IDS or not self.columns:
            return named
        first = [cell or "" for cell in self.text(self.columns[0])]
        if _OTHER_ID.fullmatch(self.columns[0]) and are_numeric_labels(first):
            return self.columns[0]
        return self.columns[0] if are_names(first) and not any(map(_FILE_NAME.fullmatch, first)) else None

    def ids(self, *, distinct: bool = True) -> list[str]:
        """Each row's subject. A long table repeats them, so it passes `distinct=False`."""
        column = self.id_column or self.require(*ID_COLUMNS)
        ids = self.cells(column)
        if blank := [line for line, cell in zip(self.lines, ids, strict=True) if cell.lower() in ("", "n/a")]:
            raise InputError(f"{self.path}: {column} is missing on line {listing(blank)}. Fill it in.")
        # Rows such as SD may follow these, but on their own could be somebody's initials.
        for line, name in zip(self.lines[1:][-6:], ids[1:][-6:], strict=True):
            if name.casefold() in _SUMMARY_ROWS:
                raise InputError(f"{self.path}, line {line}: {name!r} sums up the table. Remove that row.")
        if self.visit_column:
            ids = [f"{name} {visit}" for name, visit in zip(ids, self.cells(self.visit_column), strict=True)]
        if distinct:
            require_distinct(ids, self.path)
        return ids

    def by_visit(self, column: str | None) -> "Table":
        """If subjects have rows for several values of `column`, the table whose IDs end in that value."""
        if column is None or self.id_column is None or not self.find(column):
            return self
        subjects = [id_key(name) for name in self.ids(distinct=False)]
        visits = set(zip(subjects, map(str.casefold, self.cells(column)), strict=True))
        return replace(self, visit_column=column) if len(visits) > len(set(subjects)) else self

    def require_same_order(self, other: "Table") -> None:
        """Before rows are matched by order: a column that both tables have must agree."""
        for column in filter(other.find, self.columns):
            ours, theirs = ([id_key(cell) for cell in table.cells(column)] for table in (self, other))
            if ours != theirs and sorted(ours) == sorted(theirs):
                raise InputError(
                    f"{self.path} and {other.path} have no IDs in common, and their rows are in different "
                    f"orders by {column!r}. Name each one's column of IDs participant_id."
                )

    def take(self, rows: Iterable[int]) -> "Table":
        chosen = list(rows)
        return replace(self, rows=[self.rows[i] for i in chosen], lines=[self.lines[i] for i in chosen])


def _unescape(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


def _index_holds_ids(rows: list[list[str]]) -> bool:
    """True for text, and for numbers that neither count the rows nor precede names."""
    index, beside = [row[0] for row in rows], ["".join(row[1:2]) for row in rows]
    named_beside = are_names(beside) and not any(map(_FILE_NAME.fullmatch, beside))
    return are_names(index) or (are_numeric_labels(index) and not are_row_numbers(index) and not named_beside)


def read_table(source: PathLike) -> Table:
    """A TSV, CSV or .xlsx file. A table of bare numbers gets the columns `column_1`, `column_2`, ..."""
    path = absolute(source)
    lines, separator = read_cells(path)
    if not lines:
        raise InputError(f"{path} holds no table. Give it a header and one row per subject.")
    lines = lines[header_position(lines) :]
    return as_table(path, lines, separator, headed=is_header(lines[0][1], lines[1:]))


def as_table(path: Path, lines: list[Line], separator: str, *, headed: bool) -> Table:
    """From the lines below any title, the first of which is the header if they are `headed`."""
    header, body = lines[0][1], lines[1:]
    if not headed:
        header, body = [f"column_{i + 1}" for i in range(len(header))], lines
    if not body:
        raise InputError(f"{path} has a header but no rows. Add one row per subject.")
    if has_row_names(header, [row for _, row in body], separator):
        header = ["", *header]
    for number, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number}: {len(row)} cells under a header of {len(header)}. "
                "Put quotation marks around cells that hold the separator."
            )
    header = [_unescape(name) for name in header]
    unnamed = list(map(is_unnamed, header))
    if unnamed[0] and not has_id_column(header) and _index_holds_ids([row for _, row in body]):
        header[0], unnamed[0] = "participant_id", False
    kept = [position for position, skip in enumerate(unnamed) if not skip]
    columns = [header[position] for position in kept]
    if not columns:
        raise InputError(f"{path} has no named column. Give it a header.")
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(f"{path} has more than one column named {listing(repeated)}. Rename or remove one.")
    limits.require_within(path, len(body) * len(kept), limits.TABLE_BYTES // 8, "cells")
    rows = [[_unescape(row[i]) if i < len(row) else "" for i in kept] for _, row in body]
    return Table(path, columns, rows, [number for number, _ in body], separator)


def _format(value: Any) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, float | np.floating):
        return "n/a" if math.isnan(value) else str(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    text = str(value)
    if text.startswith(_FORMULA_STARTS) and not NUMBER.fullmatch(text):
        # The apostrophe keeps a spreadsheet from running the cell as a formula.
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search('["\t\r\n]', text) else text


def _format_column(values: Sequence[Any] | Array) -> list[str]:
    """Long columns repeat their values, so each is formatted once."""
    if (
        isinstance(values, np.ndarray)
        and values.dtype in (np.int64, np.float64)
        and np.isfinite(values).all()
    ):
        distinct, places = np.unique(values, return_inverse=True)
        return list(np.array(list(map(repr, distinct.tolist())), object)[places].tolist())
    if set(map(type, values)) <= {str, type(None)}:
        return list(map({value: _format(value) for value in set(values)}.__getitem__, values))
    return list(map(_format, values))


def write_table(path: Path, columns: Mapping[str, Sequence[Any] | Array]) -> None:
    """A TSV file from columns of equal length, with floats in full and n/a for None and NaN."""
    rows = map("\t".join, zip(*map(_format_column, columns.values()), strict=True))
    write_text(path, "\n".join(["\t".join(map(_format, columns)), *rows, ""]))


def join_tables(path: Path, parts: Iterable[Path]) -> None:
    """One table from several of ours that have the same header."""
    with atomic_write(path) as file:
        for position, part in enumerate(parts):
            content = part.read_bytes()
            file.write(content.partition(b"\n")[2] if position else content)


def as_columns(rows: Sequence[Mapping[str, Any]], first: Iterable[str] = ()) -> dict[str, list[Any]]:
    """Records as columns. The columns in `first` lead, and are there even when no record is."""
    names = dict.fromkeys([*first, *(name for row in rows for name in row)])
    return {name: [row.get(name) for row in rows] for name in names}
