"""What every permutation test shares: relabellings, counting, p-values and their corrections.

    plan = plan_relabellings(m, n, permutations, seed)      # subjects 0..m-1 are the first group
    null = np.concatenate([statistic(plan.block(i)) for i in range(plan.blocks)])     # (draws, elements)
    p = p_values(count_exceedances(null, observed), plan.draws)
    p_fwe = p_values(count_at_least(null.max(axis=1), observed), plan.draws)

Larger statistics are more extreme. The observed labelling is never one of the draws of an
enumeration, so (b + 1) / (N + 1) is the p-value whether the draws are enumerated or sampled
(Phipson and Smyth 2010).
"""

import math
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

# Relative; far above float64's rounding in a sum over subjects, and far below any real difference.
TIE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Relabellings:
    """`draws` ways to put `first` of `first + second` subjects in the first group, in blocks.

    A block depends only on these fields and its index, so any worker can make any block.
    """

    first: int
    second: int
    draws: int
    exact: bool
    seed: int
    block_size: int = 256

    @property
    def blocks(self) -> int:
        return -(-self.draws // self.block_size)

    @property
    def observed(self) -> Array:
        """(subjects,) bool: true for the first group."""
        return np.arange(self.first + self.second) < self.first

    def block(self, index: int) -> Array:
        """(up to block_size, subjects) bool: true for the subjects that each draw puts first."""
        start = index * self.block_size
        stop = min(start + self.block_size, self.draws)
        if self.exact:
            return combinations(self.first + self.second, self.first, np.arange(start, stop) + 1)
        labels = np.tile(self.observed, (stop - start, 1))
        return np.random.default_rng([self.seed, index]).permuted(labels, axis=1)


def plan_relabellings(
    first: int, second: int, permutations: int, seed: int, *, block_size: int = 256
) -> Relabellings:
    """Every other labelling if there are no more than `permutations`; else that many random ones."""
    others = math.comb(first + second, first) - 1
    return Relabellings(first, second, min(others, permutations), others <= permutations, seed, block_size)


def combinations(size: int, chosen: int, ranks: Array) -> Array:
    """(ranks, size) bool: the subsets at those places in lexicographic order. Rank 0 is the first items."""
    members = np.empty((len(ranks), size), bool)
    rank, left = ranks.astype(np.int64), np.full(len(ranks), chosen)
    for item in range(size):
        # How many subsets take this item, for each number of places left to fill.
        taking = [0, *(min(math.comb(size - item - 1, k), 2**62) for k in range(chosen))]
        ways = np.array(taking)[left]
        members[:, item] = take = rank < ways
        rank -= np.where(take, 0, ways)
        left -= take
    return members


def tie_floor(observed: Array | float, tolerance: float = TIE_TOLERANCE, scale: float = 0.0) -> Array:
    """The smallest value that counts as ≥ `observed`, so that rounding breaks no tie.

    Give the statistic's typical size as `scale` if it can be zero through cancellation, as t can.
    """
    values = np.asarray(observed, np.float64)
    return np.asarray(values - tolerance * np.maximum(np.abs(np.where(np.isinf(values), 0, values)), scale))


def count_exceedances(
    null: Array, observed: Array | float, *, tolerance: float = TIE_TOLERANCE, scale: float = 0.0
) -> Array:
    """For each element, how many of `null` (draws, ...) reach `observed` (...). NaN where that is NaN.

    A draw that is NaN counts as reaching it, which keeps the test valid.
    """
    below = np.count_nonzero(null < tie_floor(observed, tolerance, scale), axis=0)
    return np.where(np.isnan(observed), np.nan, len(null) - below)


def count_at_least(
    maxima: Array, observed: Array | float, *, tolerance: float = TIE_TOLERANCE, scale: float = 0.0
) -> Array:
    """For each of `observed`, how many of `maxima` (draws,) reach it. NaN where it is NaN.

    With each draw's maximum over elements, these counts give p-values that control the family-wise
    error (Westfall and Young 1993; Nichols and Holmes 2002).
    """
    below = np.searchsorted(np.sort(maxima), tie_floor(observed, tolerance, scale), side="left")
    return np.where(np.isnan(observed), np.nan, len(maxima) - below)


def p_values(exceedances: Array | float, draws: Array | int) -> Array:
    """(b + 1) / (N + 1): the observed labelling counts as one of the draws."""
    return np.asarray((np.asarray(exceedances) + 1) / (draws + 1))


def monte_carlo_error(p: Array | float, effective_draws: float, *, exact: bool = False) -> Array:
    """The standard error of a sampled p-value, √(p(1 − p) / N); zero for an enumeration."""
    values = np.asarray(p, np.float64)
    return np.asarray(values * 0 if exact else np.sqrt(values * (1 - values) / effective_draws))


def fdr_adjust(p: Array) -> Array:
    """Benjamini and Hochberg's (1995) adjusted p-values, in the shape of `p`. NaN is no test."""
    adjusted = np.full(p.shape, np.nan)
    tested = np.flatnonzero(~np.isnan(p))
    descending = tested[np.argsort(p.ravel()[tested])[::-1]]
    scaled = p.ravel()[descending] * len(tested) / np.arange(len(tested), 0, -1)
    adjusted.ravel()[descending] = np.minimum(np.minimum.accumulate(scaled), 1)
    return adjusted
