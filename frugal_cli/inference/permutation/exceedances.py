"""Exceedance counts: how many draws are as extreme as the observed values, without keeping the draws."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.permutation import resampling
from frugal_cli.runtime.arrays import Array

ALTERNATIVES = ("two-sided", "greater", "less")
# The null distribution is kept up to this many draws, to be drawn and written.
KEPT_DRAWS = 20_000


@dataclass(frozen=True)
class TailRule:
    """What counts as being at least as extreme as an observed value.

    A two-sided p-value is `doubled` from the smaller tail, or else counts absolute values. Values
    tie within `tolerance`, which is absolute up to `scale` and relative beyond.
    """

    alternative: str
    doubled: bool
    tolerance: float
    scale: float

    def extremity(self, values: Array) -> Array:
        """Larger is more extreme."""
        if self.alternative == "two-sided":
            return np.asarray(np.abs(values))
        return values if self.alternative == "greater" else -values

    def floor(self, observed: Array) -> Array:
        return resampling.tie_floor(observed, self.tolerance, self.scale)


def _count(reached: Array) -> Array:
    if len(reached) < 256:
        # Bytes that cannot overflow add many times faster than booleans are counted.
        return np.asarray(reached.view(np.uint8).sum(axis=0, dtype=np.uint8))
    return np.asarray(np.count_nonzero(reached, axis=0))


@dataclass(frozen=True, eq=False)
class ExceedanceCounts:
    """`counts` (3, elements): the draws in the tail, in the other tail (for a doubled p), and undefined."""

    counts: Array
    maxima: Array  # Each draw's extreme over the elements.


class TailCounter:
    """Counts for some elements, from their `observed` values."""

    def __init__(self, rule: TailRule, observed: Array, dtype: np.dtype[np.floating]) -> None:
        self._rule = rule
        self._floor = rule.floor(observed if rule.doubled else rule.extremity(observed)).astype(dtype)
        self._ceiling = -rule.floor(-observed).astype(dtype) if rule.doubled else self._floor
        self.counts = np.zeros((3, len(observed)), np.int32)

    def add(self, draws: Array) -> Array:
        """Count `draws` (draws, elements), which are overwritten, and return the extreme of each."""
        rule = self._rule
        if rule.doubled:
            self.counts[0] += _count(draws >= self._floor)
            self.counts[1] += _count(draws <= self._ceiling)
        extreme = np.abs(draws, out=draws) if rule.alternative == "two-sided" else rule.extremity(draws)
        if not rule.doubled:
            self.counts[0] += _count(extreme >= self._floor)
        maxima = extreme.max(axis=1)
        if np.isnan(maxima).any():
            self.counts[2] += _count(np.isnan(extreme))
            maxima = np.fmax.reduce(extreme, axis=1, initial=-np.inf)
        return np.asarray(maxima)


@dataclass(frozen=True, eq=False)
class PValues:
    """For each tested element; `null` holds the first draws' extremes over elements."""

    p: Array
    fwe: Array
    null: Array

    def maximum(self, other: "PValues") -> "PValues":
        """The null distribution is then, at each quantile, the larger of the two."""
        count = min(len(self.null), len(other.null))
        ours, theirs = (
            np.sort(null)[np.linspace(0, len(null) - 1, count).astype(int)]
            for null in (self.null, other.null)
        )
        return PValues(np.maximum(self.p, other.p), np.maximum(self.fwe, other.fwe), np.maximum(ours, theirs))


class TailTotals:
    """The sum of the pieces' counts."""

    def __init__(self, rule: TailRule, observed: Array) -> None:
        self._rule = rule
        self._extremity = rule.extremity(observed)
        self._reached = np.zeros(len(observed))
        self._draws = 0
        self._null = self._waiting = np.zeros(0)
        self.counts = np.zeros((3, len(observed)), np.int64)

    def add_maxima(self, maxima: Array) -> None:
        """Take in some draws' extremes over all elements."""
        self._draws += len(maxima)
        self._null = np.r_[self._null, maxima[: KEPT_DRAWS - len(self._null)]]
        # Counting costs a pass over the elements, however few the draws.
        self._waiting = np.r_[self._waiting, maxima]
        if len(self._waiting) >= KEPT_DRAWS:
            self._count_waiting()

    def _count_waiting(self) -> None:
        ties = {"tolerance": self._rule.tolerance, "scale": self._rule.scale}
        self._reached += resampling.count_at_least(self._waiting, self._extremity, **ties)
        self._waiting = np.zeros(0)

    def p_values(self) -> PValues:
        """Draws that leave an element's statistic undefined do not count towards its p-value."""
        self._count_waiting()
        above, below, undefined = self.counts
        defined = self._draws - undefined
        p = resampling.p_values(np.minimum(above, below) if self._rule.doubled else above, defined)
        if self._rule.doubled:
            p = np.minimum(2 * p, 1)
        corrected = p if len(p) == 1 else np.maximum(resampling.p_values(self._reached, self._draws), p)
        return PValues(p, corrected, self._null)
