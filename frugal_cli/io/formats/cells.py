"""From a text or Excel file to rows of cells, whatever its separator."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from frugal_cli.io.formats.opening import read_text, require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError

Line: TypeAlias = tuple[int, list[str]]
# In order of preference: a comma may be a decimal mark, a tab never is.
_SEPARATORS = ("\t", ";", ",", "|")
_LINES_TO_SNIFF = 200
_CHARACTERS_TO_SNIFF = 1_000_000
_NUMBER = r"[-+]?(\d+(\.\d*)?|\.\d+|nan|NaN)([eE][-+]?\d+)?"
_SPACED_NUMBERS = re.compile(rf"\s*{_NUMBER}( +{_NUMBER})+\s*")
_INVISIBLE = " \t\n\u00a0\u200b\ufeff\u202f\u3000"


def _split(text: str, separator: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _widths(text: str, separator: str) -> list[int]:
    """Each row's cell count. Empty if a wrong separator leaves a cell too long for `csv`."""
    try:
        return [len(row) for _, row in _split(text, separator)]
    except csv.Error:
        return []


def _choose_separator(text: str) -> str:
    """The first separator that splits over 70% of lines into equal widths, or else the best one."""
    lines = text[:_CHARACTERS_TO_SNIFF].split("\n")
    if len(text) > _CHARACTERS_TO_SNIFF:
        lines = lines[:-1] or lines
    sample = "\n".join(line for line in lines[:_LINES_TO_SNIFF] if line.strip())
    shares = {}
    for separator in _SEPARATORS:
        widths = _widths(sample, separator)
        usual = Counter(width for width in widths if width > 1).most_common(1)
        shares[separator] = usual[0][1] / len(widths) if usual else 0.0
        # In a single column of decimal commas only the header has no comma.
        if separator == "," and widths[:1] == [1] and re.fullmatch(r".*(\n *-?\d+(,\d+)? *)+", sample):
            return ";"
        if shares[separator] > 0.7:
            return separator
    best = max(shares, key=lambda separator: shares[separator])
    if shares[best]:
        return best
    # R and FreeSurfer may separate cells by spaces; R's header is one name short.
    header, *widths = _widths(sample.strip(), " ") or [0]
    return " " if header > 1 and set(widths) in ({header}, {header + 1}) else "\t"


def _text_lines(path: Path) -> tuple[Iterator[Line], str]:
    text = read_text(path)
    limits.require_within(path, text.count("\n"), limits.TABLE_ROWS, "rows")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _split(text[declared.end() - 1 :], declared[1]), declared[1]
    if _SPACED_NUMBERS.fullmatch(text.strip().partition("\n")[0]):
        return ((number, line.split()) for number, line in enumerate(text.split("\n"), 1)), " "
    separator = _choose_separator(text)
    return _split(text, separator), separator


def _excel_lines(path: Path) -> Iterator[Line]:
    import openpyxl

    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            rows = list(itertools.islice(sheets[0].iter_rows(values_only=True), limits.TABLE_ROWS))
    except Exception as error:
        # openpyxl lets the errors of its zip and XML parsers through, of many types.
        raise InputError(
            f"{path} is not a readable .xlsx file ({error}). Save it again, or as CSV."
        ) from None
    for number, row in enumerate(rows, 1):
        yield number, ["" if cell is None else str(cell) for cell in row]


def _is_kept(row: list[str], keep_empty: bool) -> bool:
    is_code_fence = len(row) == 1 and row[0].startswith("```")
    return (any(row) or (keep_empty and bool(row))) and not is_code_fence


def read_cells(path: Path, *, keep_empty: bool = False) -> tuple[list[Line], str]:
    """The rows that hold anything, trimmed and with their line numbers, and the separator.

    With `keep_empty`, so are rows of empty cells, which in a matrix are missing values.
    """
    head = require_file(path)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel file. Save it as .xlsx or CSV.")
    if head.startswith((b"MATLAB", b"\x93NUMPY")):
        raise InputError(f"{path} is a MATLAB or NumPy array. Give a table here, as TSV, CSV or .xlsx.")
    if path.name.lower().endswith((".nii", ".nii.gz", ".mgz")):
        raise InputError(f"{path} is an image. Give a table that lists it, with one row per subject.")
    try:
        lines, separator = (_excel_lines(path), "") if head.startswith(b"PK\x03\x04") else _text_lines(path)
        trimmed = ((number, [cell.strip(_INVISIBLE) for cell in row]) for number, row in lines)
        return [(number, row) for number, row in trimmed if _is_kept(row, keep_empty)], separator
    except (csv.Error, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a readable table ({error}). Check its quotation marks.") from None
