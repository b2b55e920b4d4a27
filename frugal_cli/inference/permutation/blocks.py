"""Exchangeability blocks (Winkler et al. 2015): rows move within their block, blocks move whole, or both."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.runtime.arrays import Array


def _shuffles(ranks: Array, sizes: list[int]) -> Array:
    """(ranks, Σ sizes): the permutations with these ranks, of successive runs of `sizes` items.

    A rank's digits in the factorial number system are the swaps of a Fisher–Yates shuffle.
    """
    slots, draw = np.tile(np.arange(sum(sizes)), (len(ranks), 1)), np.arange(len(ranks))
    for item, left in enumerate(left for size in sizes for left in range(size, 0, -1)):
        ranks, ahead = np.divmod(ranks, left)
        slots[draw, item], slots[draw, item + ahead] = slots[draw, item + ahead], slots[draw, item]
    return slots


def _count(sizes: list[int]) -> int:
    return math.prod(math.factorial(size) ** runs for size, runs in Counter(sizes).items())


@dataclass(frozen=True, eq=False)
class Blocks:
    """`labels` (rows,) number the blocks from 0.

    `whole` blocks trade places with others of their size. If `nested`, their rows move within them too.
    """

    labels: Array
    whole: bool = False
    nested: bool = False

    @classmethod
    def none(cls, rows: int) -> "Blocks":
        return cls(np.zeros(rows, int))

    @cached_property
    def sizes(self) -> list[int]:
        return list(map(int, np.bincount(self.labels)))

    @cached_property
    def _order(self) -> Array:
        """The rows, block after block."""
        return np.argsort(self.labels, kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *self.sizes[:-1]])

    @property
    def can_permute(self) -> bool:
        return len(set(self.sizes)) == 1 if self.whole and not self.nested else max(self.sizes) > 1

    @property
    def strata(self) -> "Blocks":
        """The sets of rows that no permutation leaves."""
        if not self.whole:
            return self
        return Blocks(np.unique(self.sizes, return_inverse=True)[1][self.labels])

    @cached_property
    def _runs(self) -> tuple[list[int], list[int]]:
        """The lengths of the runs that are shuffled: of blocks of one size, and of the rows of one block."""
        of_blocks = np.unique(self.sizes, return_counts=True)[1].tolist() if self.whole else []
        return of_blocks, self.sizes if self.nested or not self.whole else []

    @property
    def permutations(self) -> int:
        return math.prod(map(_count, self._runs))

    @property
    def units(self) -> Array:
        """(rows,): rows with the same number change sign together."""
        return self.labels if self.whole else np.arange(len(self.labels))

    def totals(self, values: Array) -> Array:
        """(blocks, ...): the sums of `values` (rows, ...)."""
        return np.asarray(np.add.reduceat(values[self._order], self._starts, dtype=np.float64))

    def means(self, values: Array, present: Array) -> Array:
        """Each value's block mean, for `values` (rows, elements) that are 0 where not `present`."""
        return np.asarray((self.totals(values) / np.maximum(self.totals(present), 1))[self.labels] * present)

    def share_between(self, columns: Array) -> float:
        """The share of the sum of squares of `columns` (rows, k) that lies in their block means."""
        return float(np.sum(self.totals(columns).T ** 2 / self.sizes) / np.sum(columns**2))

    def enumerated(self, ranks: Array) -> Array:
        """(ranks, rows): the slots of the permutations with these ranks. Rank 0 moves nothing."""
        of_blocks, of_rows = self._runs
        # With more permutations than an integer holds, the last runs are never reached.
        outer, inner = np.divmod(ranks, min(_count(of_rows), 2**62))
        return self._slots(_shuffles(outer, of_blocks), _shuffles(inner, of_rows))

    def sampled(self, random: np.random.Generator, draws: int) -> Array:
        def shuffled(runs: list[int]) -> Array:
            if len(runs) == 1:
                return random.permuted(np.tile(np.arange(runs[0]), (draws, 1)), axis=1)
            keys = random.random((draws, sum(runs)))
            keys += np.repeat(np.arange(len(runs)), runs)
            return np.argsort(keys)

        return self._slots(*map(shuffled, self._runs))

    def _slots(self, of_blocks: Array, of_rows: Array) -> Array:
        """Each row's slot, from permutations of the blocks sorted by size and of the rows sorted by block."""
        places = np.argsort(self._order)
        places = of_rows[:, places] if of_rows.size else places[None]
        if self.whole:
            by_size = np.argsort(self.sizes, kind="stable")
            shifts = self._starts[by_size][of_blocks[:, np.argsort(by_size)]] - self._starts
            places = places + shifts[:, self.labels]
        return np.asarray(self._order[places])
