"""NTSYS matrices: one row per specimen, or one specimen with one row per landmark.

The header is `1 ROWS[L|B|E] COLUMNS[L] 0|1 [MISSING] [DIM=k]`. Labels come in a list before the
data (L), or at the beginning (B) or end (E) of each row.
"""

import re
from collections import deque
from pathlib import Path

import numpy as np

from frugal_cli.io.landmarks.specimen import Specimen, numbered_lines, parse_numbers
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError

_HEADER = re.compile(
    r"1\s+(?P<rows>\d{1,12})(?P<labels>[LBE]?)\s+(?P<columns>\d{1,12})(?P<named>L?)\s+(?P<gaps>[01])"
    r"(\s+(?P<code>[-+.\d]\S*))?(\s+DIM\s*=\s*(?P<dim>[23]))?",
    re.IGNORECASE | re.ASCII,
)


def _read_rows(
    lines: list[tuple[int, str]], rows: int, columns: int, placing: str, named: bool, path: Path
) -> tuple[list[float], list[str]]:
    words = deque((line, word) for line, text in lines for word in text.split())

    def take_labels(count: int) -> list[str]:
        return [words.popleft()[1] for _ in range(min(count, len(words)))]

    labels = take_labels(rows if placing == "L" else 0)
    take_labels(columns if named else 0)
    values: list[float] = []
    while words:
        labels += take_labels(placing == "B")
        end = (len(values) // columns + 1) * columns
        while words and len(values) < end:
            line, word = words.popleft()
            values += parse_numbers(word.rstrip(","), path, line)
        labels += take_labels(placing == "E")
    if excess := len(values) - rows * columns:
        raise InputError(
            f"{path}: the header declares {rows:,} × {columns:,} = {rows * columns:,} values, but the file "
            f"has {len(values):,}: {abs(excess):,} {'too many' if excess > 0 else 'short'}. "
            "Copy the file again, or correct the header."
        )
    if placing and len(labels) != rows:
        raise InputError(f"{path} has {len(labels)} labels for {rows} rows. Give each row one.")
    return values, labels


def _dimension(declared: str | None, columns: int, lines: list[tuple[int, str]], path: Path) -> int:
    """DIM= is optional. Without it, the column count or the width of the lines must decide."""
    possible = [dim for dim in (2, 3) if columns % dim == 0 and declared in (None, str(dim))]
    if len(possible) == 2:
        widths = {len(text.split()) for _, text in lines if re.fullmatch(r"[-+.,\deE\s]+", text)} - {1}
        possible = [dim for dim in possible if widths == {dim}]
    if len(possible) != 1:
        raise InputError(
            f"{path} does not tell whether its {columns} columns are 2-D or 3-D landmarks. "
            "End its header with a DIM=2 or DIM=3 that divides them."
        )
    return possible[0]


def read_nts(path: Path) -> list[Specimen]:
    lines = [(line, text) for line, text in numbered_lines(path) if text[0] not in "\"'"]
    header = _HEADER.fullmatch(lines[0][1]) if lines else None
    if not header or not int(header["rows"]) * int(header["columns"]):
        raise InputError(f"{path} has no NTS header such as `1 30L 24 0 DIM=2` after its comments. Add one.")
    rows, columns = int(header["rows"]), int(header["columns"])
    limits.require_within(path, rows if columns <= 3 else columns // 3, limits.LANDMARKS, "landmarks")
    values, labels = _read_rows(
        lines[1:], rows, columns, header["labels"].upper(), bool(header["named"]), path
    )
    matrix = np.reshape(values, (rows, columns))
    if header["gaps"] == "1":
        if not header["code"]:
            raise InputError(
                f"{path}, line {lines[0][0]}: the header declares missing values but no code. Add it."
            )
        matrix[np.isin(matrix, parse_numbers(header["code"], path, lines[0][0]))] = np.nan
    if columns in (2, 3):
        return [Specimen(path, matrix, labels=labels or None)]
    dim = _dimension(header["dim"], columns, lines[1:], path)
    return [
        Specimen(path, row.reshape(-1, dim), labels[i] if labels else None) for i, row in enumerate(matrix)
    ]
