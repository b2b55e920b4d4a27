"""FSL's design.mat, .con, .fts and .grp, and plain matrices of numbers.

All four are in FSL's VEST format: lines such as `/NumWaves 3`, then `/Matrix`, then the rows.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.formats.opening import read_text, require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

MAX_COLUMNS = 2_000
MAX_VALUES = 10_000_000
_CONTRAST_NAME = re.compile(r"/contrastname([0-9]{1,6})")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(frozen=True, eq=False)
class DesignFile:
    """`matrix` is (rows, columns). `names` has each row's /ContrastName, or "" where it has none.

    `columns` are the names in a table's header.
    """

    path: Path
    matrix: Array
    names: list[str]
    columns: tuple[str, ...] = ()


def _row(path: Path, number: int, line: str) -> list[float]:
    cells = [cell.strip() for cell in line.split(",")] if "," in line else line.split()
    limits.require_within(f"{path}, line {number}", len(cells), MAX_COLUMNS, "columns")
    for cell in cells:
        if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell)):
            raise InputError(
                f"{path}, line {number}: {cell[:40]!r} is not a finite number. A design file holds only "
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
    limits.require_within(path, math.prod(file.shape), MAX_VALUES, "numbers")
    if len(file.shape) > 2 or not np.isfinite(matrix := file.read().astype(float)).all():
        raise InputError(f"{path} is not a matrix of finite numbers. Save it again.")
    return DesignFile(path, np.atleast_2d(matrix), [""] * len(np.atleast_2d(matrix)))


def read_design_file(path: Path) -> DesignFile:
    head = require_file(path)
    if head.startswith(b"\x93NUMPY"):
        return _from_npy(path)
    if head.startswith(b"MATLAB"):
        raise InputError(f"{path} is a MATLAB file. Give FSL's design.mat, or the matrix as plain text.")
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    columns: tuple[str, ...] = ()
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if not line or line.startswith(("#", "%")):
            continue
        if line.startswith("/") and not rows:
            key, *rest = line.split(maxsplit=1)
            header[key.lower()] = line = "".join(rest)
            if key.lower() != "/matrix" or not line:
                continue
        if not (rows or header or columns):
            cells = re.split(r"\t|," if re.search(r"\t|,", line) else r"\s+", line)
            # pandas numbers the columns that have no names.
            numbered = path.suffix == ".tsv" and len(cells) > 2 and cells == list(map(str, range(len(cells))))
            if numbered or not any(_NUMBER.match(cell.strip()) for cell in cells):
                columns = tuple(cell.strip('" ') for cell in cells)
                continue
        rows.append(_row(path, number, line))
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(rows[-1])} numbers, where the first row has {len(rows[0])}. "
                "Give every row the same columns."
            )
        limits.require_within(path, len(rows) * len(rows[0]), MAX_VALUES, "numbers")
    if not rows:
        raise InputError(f"{path} holds no matrix. Write the file again.")
    _require_stated_size(path, header, (len(rows), len(rows[0])))
    names = {int(found[1]): text for key, text in header.items() if (found := _CONTRAST_NAME.fullmatch(key))}
    if columns and len(columns) != len(rows[0]):
        raise InputError(
            f"{path} names {len(columns)} columns and has {len(rows[0])}. Correct its first line."
        )
    row_names = [names.get(row + 1, "").strip('" ') for row in range(len(rows))]
    return DesignFile(path, np.array(rows), row_names, columns)
