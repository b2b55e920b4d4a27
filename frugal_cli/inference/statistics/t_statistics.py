"""Welch's and Student's t between two groups under relabelling. Missing values move with their subjects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.sums import (
    Observed,
    Tile,
    batched,
    bounded,
    columns,
    deviations,
    first_group_weights,
    minus_max,
    squares,
    standardised,
    unbounded,
)
from frugal_cli.runtime.arrays import Array


def squared_error(m: Array, n: Array, squares_a: Array, squares_b: Array, *, welch: bool) -> Array:
    """The variance of a difference of means, from each group's size and centred sum of squares."""
    if welch:
        return np.asarray(squares_a / (m * (m - 1)) + squares_b / (n * (n - 1)))
    return np.asarray((squares_a + squares_b) / (m + n - 2) * (1 / m + 1 / n))


def _only_sum(sums: Array) -> Array:
    return np.asarray(sums[0])


def _welch_keys(sums: Array) -> Array:
    total, spread = sums
    return np.asarray(np.divide(total, np.sqrt(spread, out=spread), out=total))


@dataclass(frozen=True, eq=False)
class GroupT:
    """t for the first group minus the second, each element on the subjects that it has.

    The sums are the first group's Σz and Σz² of standardised values z, and its size where values
    are missing; the second group's follow from the totals (Chung et al. 2019).
    """

    first: int
    second: int
    welch: bool

    @property
    def nu(self) -> float:
        """For Welch's t, the ν for which (Σz)² cancels from the key's denominator."""
        m, n = self.first, self.second
        return (m + n) ** 2 / (n**2 / (m - 1) + m**2 / (n - 1)) if self.welch else m + n - 2

    def to_key(self, stat: Array) -> Array:
        return bounded(stat, self.nu)

    def from_key(self, key: Array) -> Array:
        return unbounded(key, self.nu)

    def observe(self, values: Array) -> Observed:
        shifted = minus_max(values)
        m, mean_a, around_a = deviations(shifted[: self.first])
        n, mean_b, around_b = deviations(shifted[self.first :])
        squares_a, squares_b, difference = squares(around_a), squares(around_b), mean_a - mean_b
        enough = (m >= 2) & (n >= 2)
        stat = difference / np.sqrt(squared_error(m, n, squares_a, squares_b, welch=self.welch))
        return Observed(
            np.where(enough, stat, np.nan),
            difference / np.sqrt((squares_a + squares_b) / (m + n - 2)),
            enough & (squares_a + squares_b == 0) & (difference == 0),
            m + n < len(values),
            {"difference": difference},
        )

    def tiles(self, values: Array, shuffling: Shuffling, single: bool) -> Iterator[Tile]:
        weights = first_group_weights(self.first, len(values))
        missing = np.isnan(values.sum(axis=0))
        for elements in batched(np.flatnonzero(~missing)):
            yield self._complete_tile(elements, weights, standardised(columns(values, elements)), single)
        for elements in batched(np.flatnonzero(missing)):
            z, present = standardised(columns(values, elements)), ~np.isnan(columns(values, elements))
            keys = partial(self._incomplete_keys, present.sum(axis=0))
            yield Tile(elements, weights, np.stack([z, z * z, present]), keys)

    def _complete_tile(self, elements: Array, weights: Array, z: Array, single: bool) -> Tile:
        m, n, dtype = self.first, self.second, np.float32 if single else np.float64
        gain = 1 / m + 1 / n
        # For groups of one size the two statistics are the same, and need only Σz.
        if not self.welch or m == n:
            return Tile(elements, weights, (z * gain**0.5).astype(dtype)[None], _only_sum)
        # The key is S / √(a·Q + b·(1 − Q)), for S = Σz and Q = Σz².
        a, b = (self.nu / (size * (size - 1) * gain**2) for size in (m, n))
        features = np.stack([z, (a - b) * z * z + b / m], dtype=dtype)
        return Tile(elements, weights, features, _welch_keys)

    def _incomplete_keys(self, count: Array, sums: Array) -> Array:
        total, power, m = sums
        n = count - m
        difference = total * (1 / m + 1 / n)
        error = squared_error(m, n, power - total**2 / m, 1 - power - total**2 / n, welch=self.welch)
        keys = difference / np.sqrt(difference**2 + self.nu * error)
        return np.where((m < 2) | (n < 2), np.nan, keys)
