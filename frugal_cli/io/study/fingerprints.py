"""Recognising a subject by its values, so that none is counted twice."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from frugal_cli.runtime.arrays import Array

# Two numbers in full precision, or a dozen small counts.
_UNIQUE_DIGITS = 30


def _digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def fingerprint(values: Array) -> tuple[str, bool]:
    """A digest of flat float64 values, and whether they are too many or too precise to recur by chance."""
    sample = values[:: len(values) // 500 + 1 | 1]
    digits = sum(len(repr(value)) for value in np.unique(sample[np.isfinite(sample)])[:12].tolist())
    return _digest(values.data), digits >= _UNIQUE_DIGITS


def names_by_values(subjects: Iterable[Array]) -> Iterator[str]:
    """Names for subjects with no IDs, which they keep when their file is renamed or grows.

    A subject whose values could recur by chance is named by a digest of all the rows up to its own.
    """
    seen: Counter[str] = Counter()
    so_far = ""
    for values in subjects:
        digest, unique = fingerprint(np.ascontiguousarray(values, np.float64).ravel())
        so_far = _digest((so_far + digest).encode())
        seen[digest] += 1
        yield f"{digest}/{seen[digest]}" if unique else so_far
