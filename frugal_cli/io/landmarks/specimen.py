"""What every landmark reader returns, and the reading of numbers that the text formats share."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.numbers import MISSING_CODES
from frugal_cli.io.formats.opening import read_text
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

AXES = ("x", "y", "z")
_NUMBER = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
# Fixed-width output runs a negative number into the one before it: 0.29976-0.01921.
_NUMBERS = re.compile(rf"[-+]?{_NUMBER}(?:-{_NUMBER})*", re.IGNORECASE | re.ASCII)
_ONE_NUMBER = re.compile(rf"[-+]?{_NUMBER}", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True, eq=False)
class Specimen:
    """One subject. `points` is (landmarks, 2 or 3), NaN where missing, and in RAS if the file has a frame."""

    path: Path
    points: Array
    name: str | None = None
    labels: list[str] | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    name_is_index: bool = False
    # The photograph that it was digitised from, by which a table may know it.
    image: str | None = None


def is_coded(points: Array) -> Array:
    """The landmarks that were not placed: they have one code, such as 9999, for every coordinate."""
    sizes = np.abs(points)
    return np.asarray(
        np.isin(sizes[..., 0], MISSING_CODES) & (sizes == sizes[..., :1]).all(axis=-1)
        | (points == -99).all(axis=-1)
    )


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that hold anything, trimmed."""
    lines = enumerate(read_text(path).split("\n"), 1)
    return [(number, line.strip()) for number, line in lines if line.strip()]


def parse_numbers(text: str, path: Path, line: int) -> list[float]:
    """The numbers in a line. A comma is a decimal mark, unless the line also has points."""
    values: list[float] = []
    for word in (text.replace(",", " ") if "." in text else text.replace(", ", " ")).split():
        if word.casefold() in ("na", "nan"):
            values.append(float("nan"))
        elif _NUMBERS.fullmatch(word):
            values += [float(part.replace(",", ".")) for part in _ONE_NUMBER.findall(word)]
        else:
            raise InputError(f"{path}, line {line}: {word[:40]!r} is not a number. Correct it.")
    return values


def parse_count(text: str, path: Path, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,12}", text.strip()):
        raise InputError(f"{path}, line {line}: {text[:40]!r} should be a whole number. Correct it.")
    return int(text)
