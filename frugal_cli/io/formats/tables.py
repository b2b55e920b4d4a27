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
from frugal_cli.io.study.identifiers import id_key, require_distinct
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute, atomic_write, write_text

ID_COLUMNS = (
    *("participant_id", "subject_id", "subject", "participant", "sub", "specimen", "id"),
    *("subj_id", "sub_id", "subj", "patient_id", "src_subject_id", "ptid", "rid", "eid", "record_id"),
)
MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "<na>"})
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([., '\u00a0\u202f]\d{3})+([.,]\d+)?")
_FILE_NAME = re.compile(
    r".*([/\\].*|\.(nii|gz|mg[hz]|hdr|img|npy|gii|txt|[ct]sv|fcsv|json|tps))", re.IGNORECASE
)
_SUMMARY_ROWS = ("total", "grand total", "sum", "mean", "average")
_FREESURFER_ID = re.compile(r"Measure:\w+|[lr]h\.aparc\..+")
_MIN_ROWS_FOR_IDS = 3
_FORMULA_STARTS = ("=", "+", "-", "@")


def column_key(name: str) -> str:
    """Column names match whatever their case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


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

    def find(self, *names: str) -> str | None:
        """The table's own spelling of the first of these names that it has."""
        for name in names:
            if name in self._positions:
                return name
            matches = [column for column in self.columns if column_key(column) == column_key(name)]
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
        """A column's text for a table of ours, which has decimal points."""
        cells = self.text(column)
        if not (any(cell and "," in cell for cell in cells) and self.is_numeric(column)):
            return cells
        try:
            self.numbers(column)
        except InputError:
            return cells
        return [cell and cell.replace(",", ".") for cell in cells]

    def is_numeric(self, column: str) -> bool:
        """Whether most cells are numbers. Then a stray word is an error in `numbers`, not a category."""
        present = [cell for cell in self.text(column)[:1000] if cell is not None]
        numbers = sum(bool(_NUMBER.fullmatch(cell) or _WITH_THOUSANDS.fullmatch(cell)) for cell in present)
        return 2 * numbers > len(present)

    def numbers(self, column: str) -> Array:
        """A column as float64, with NaN for the missing cells."""
        cells = self.text(column)
        for line, cell in zip(self.lines, cells, strict=True):
            if cell is not None and not _NUMBER.fullmatch(cell):
                cure = "Correct it, or write n/a if it is missing."
                cure = "Save it with no thousands separators." if _WITH_THOUSANDS.fullmatch(cell) else cure
                raise InputError(
                    f"{self.path}, line {line}: {cell!r} in column {column!r} is not a number. {cure}"
                )
        self._require_clear_decimal_mark(column, [cell for cell in cells if cell])
        return np.array(
            [float(cell.replace(",", ".").replace("−", "-")) if cell else np.nan for cell in cells]
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell uses in a way that cannot be a thousands separator."""
        cells = (cell for row in self.rows[:1000] for cell in row)
        clear = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell)]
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
        """By its name; or else a first column of different words, whatever a lab calls it."""
        named = self.find(*ID_COLUMNS) or next(filter(_FREESURFER_ID.fullmatch, self.columns), None)
        if named or len(self) < _MIN_ROWS_FOR_IDS or not self.columns:
            return named
        first = [cell or "" for cell in self.text(self.columns[0])]
        return self.columns[0] if _are_names(first) and not any(map(_FILE_NAME.fullmatch, first)) else None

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


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _header_position(lines: list[Line]) -> int:
    """Titles and comments above the header fill fewer cells than the rows below them."""
    sample = [row for _, row in lines[:200]]
    usual = Counter(map(_filled, sample[len(sample) // 2 :])).most_common(1)[0][0]
    for position, row in enumerate(sample[:20]):
        if _filled(row) >= usual and _names_ids(row):
            return position
    for position, row in enumerate(sample):
        is_comment = row[0].startswith("#") and _filled(row) != usual
        # One name short is the header of a table with an unnamed index.
        names_all_but_index = _filled(row) == usual - 1 and (usual > 2 or not row[0])
        if not is_comment and (_filled(row) >= usual or names_all_but_index):
            return position
    return 0


def _is_header(row: list[str], below: list[Line]) -> bool:
    if not all(_NUMBER.fullmatch(cell) or cell.casefold() in MISSING for cell in row):
        return True
    # pandas numbers unnamed columns from 0.
    names = row if row[0] else row[1:]
    fractions_below = any("." in cell for _, cells in below[:20] for cell in cells)
    return names == [str(i) for i in range(len(names))] and (fractions_below or not row[0])


def _names_ids(header: list[str]) -> bool:
    return not set(map(column_key, ID_COLUMNS)).isdisjoint(map(column_key, header))


def _are_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells) and not any(map(_NUMBER.fullmatch, cells))


def _has_row_names(header: list[str], rows: list[list[str]], separator: str) -> bool:
    """R writes row numbers or names with nothing above them. Among commas, an extra cell may be a decimal."""
    if not all(len(row) == len(header) + 1 and row[-1] for row in rows):
        return False
    first = [row[0] for row in rows]
    named = separator in ("\t", " ") and _are_names(first) and not _names_ids(header)
    return named or first == [str(number + 1) for number in range(len(rows))]


def _unescape(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


def read_table(source: PathLike) -> Table:
    """A TSV, CSV or .xlsx file. A table of bare numbers gets the columns `column_1`, `column_2`, ..."""
    path = absolute(source)
    lines, separator = read_cells(path)
    if not lines:
        raise InputError(f"{path} holds no table. Give it a header and a row for each subject.")
    lines = lines[_header_position(lines) :]
    header, body = lines[0][1], lines[1:]
    if not _is_header(header, body):
        header, body = [f"column_{i + 1}" for i in range(len(header))], lines
    if not body:
        raise InputError(f"{path} has a header but no rows. Add a row for each subject.")
    if _has_row_names(header, [row for _, row in body], separator):
        header = ["", *header]
    for number, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number}: {len(row)} cells under a header of {len(header)}. "
                "Put quotation marks around cells that hold the separator."
            )
    header = [_unescape(name) for name in header]
    unnamed = [not name or bool(re.fullmatch(r"Unnamed: \d+", name)) for name in header]
    # An unnamed index of words is the subjects' names; one of numbers is only row numbers.
    if unnamed[0] and not _names_ids(header) and _are_names([row[0] for _, row in body]):
        header[0], unnamed[0] = "participant_id", False
    kept = [position for position, skip in enumerate(unnamed) if not skip]
    columns = [header[position] for position in kept]
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(f"{path} has more than one column named {listing(repeated)}. Rename or remove one.")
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
    if text.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(text):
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
