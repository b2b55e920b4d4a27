"""Numbers as tables hold them, and the words and codes that stand for a missing one."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from frugal_cli.runtime.arrays import Array

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "<na>", "n.a.", "#null!", "."})
NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_WHOLE = re.compile(r"\d{1,15}([.,]0+)?", re.ASCII)
_PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)
MISSING_CODES = (-99, *(sign * (10**digits - 1) for digits in range(3, 8) for sign in (-1, 1)))
# These are often codes too, but as often measurements.
_POSSIBLE_CODES = (-1, -9, 99, *(sign * code for code in (777, 888, 7777, 8888) for sign in (-1, 1)))
_ALL_CODES = frozenset(map(float, MISSING_CODES + _POSSIBLE_CODES))
_FAR_RANGES = 3


def is_value(cell: str) -> bool:
    """A number, or a word for a missing one."""
    return cell.casefold() in MISSING or bool(NUMBER.fullmatch(cell))


def label_key(label: str) -> str:
    """Labels match whatever their case, and 1 matches the 1.0 that pandas writes beside missing cells."""
    if _WHOLE.fullmatch(label):
        return re.split("[.,]", label)[0]
    return unicodedata.normalize("NFKC", label).casefold()


def are_whole(cells: Sequence[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def are_numeric_labels(cells: Sequence[str]) -> bool:
    """Whole numbers, each different, as atlas labels and numeric IDs are."""
    return are_whole(cells) and len(set(cells)) == len(cells)


def are_row_numbers(cells: Sequence[str]) -> bool:
    """A count from 0, as pandas writes, or from 1, as R does."""
    return any(all(cell == str(row) for row, cell in enumerate(cells, start)) for start in (0, 1))


def plain_numbers(cells: Sequence[str]) -> Array | None:
    """A fast path for complete cells of digits and decimal points; None for any others."""
    try:
        return np.array(list(map(float, cells))) if _PLAIN.fullmatch("".join(cells)) else None
    except ValueError:
        return None


def find_codes(values: Array) -> tuple[list[float], list[float]]:
    """Missing-value codes, such as -9999, in one measure: the certain ones, and the possible ones."""
    present = sorted(_ALL_CODES.intersection(values.ravel().tolist()))
    if not present:
        return [], []
    rest = values[np.isfinite(values) & ~np.isin(values, [c for c in present if c in MISSING_CODES])]
    certain, possible = [], []
    for code in present:
        if not len(others := rest[rest != code]):
            certain += [code] if code in MISSING_CODES and code < 0 else []
            continue
        low, high = others.min(), others.max()
        gap = max(low - code, code - high)
        far = gap / _FAR_RANGES > max(abs(low), abs(high))
        apart = gap / 2 > high / 2 - low / 2 and len(np.unique(others)) > 4
        # A real measurement would hardly equal the code twice, or be an integer among non-integers.
        improbable = np.count_nonzero(values == code) > 1 or np.mean(others != np.rint(others)) > 0.5
        if code in MISSING_CODES and (far or code < -99 < 0 <= low):
            certain.append(code)
        elif apart or (code in MISSING_CODES and gap > 0 and improbable):
            possible.append(code)
    return certain, possible
