"""Noticing a covariate whose numbers stand for categories, such as scanners 1, 2 and 3."""

import re

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

_MAX_CODES = 8
_MIN_SHARING = 4
_CATEGORY_NAME = re.compile(
    r"(?<!compo)site|scanner|cent(er|re)|batch|cohort|study|hospital|clinic(?!al)|vendor|manufacturer|protocol|coil|family"
    r"|ethnic|race|diagnos|group|subject|participant|code|(^|[\W_])id$",
    re.IGNORECASE,
)
_QUANTITY_NAME = re.compile(r"age|year|month|day|educ|score|duration|dose|iq|mmse|moca", re.IGNORECASE)


def _looks_like_codes(name: str, numbers: Array) -> bool:
    """Integers in a column named like a category, or a few distinct integers that many subjects share."""
    codes, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if len(codes) < 3 or (codes % 1).any():
        return False
    if _CATEGORY_NAME.search(name):
        return True
    counted = len(codes) <= _MAX_CODES and codes[0] in (0, 1) and set(np.diff(codes)) == {1}
    return bool(counted or (np.median(counts) >= _MIN_SHARING and not _QUANTITY_NAME.search(name)))


def warn_of_codes(name: str, numbers: Array, other_remedy: str = "") -> None:
    if _looks_like_codes(name, numbers):
        warn(
            "numeric-codes",
            f"{name} is fitted as one slope over {np.nanmin(numbers):g} to {np.nanmax(numbers):g}. If those "
            f"are categories, write them as text, such as {name}1{other_remedy}.",
        )
