"""Exchangeability blocks (Winkler et al. 2015): rows move within their block, or blocks move whole."""

import math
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


@dataclass(frozen=True, eq=False)
class Blocks:
    """`labels` (rows,) number the blocks from 0. To be permuted `whole`, they must be of one size."""

    labels: Array
    whole: bool = False

    @classmethod
    def none(cls, rows: int) -> "Blocks":
        return cls(np.zeros(rows, int))

    @cached_property
    def sizes(self) -> list[int]:
        return list(map(int, np.bincount(self.labels)))

    @cached_property
    def indicators(self) -> Array:
        """(rows, blocks), 0 or 1."""
        return np.asarray(self.labels[:, None] == np.arange(len(self.sizes)), np.float64)

    @property
    def can_permute(self) -> bool:
        return len(set(self.sizes)) == 1 if self.whole else max(self.sizes) > 1

    @property
    def permutations(self) -> int:
        return math.prod(map(math.factorial, [len(self.sizes)] if self.whole else self.sizes))

    @property
    def units(self) -> Array:
        """(rows,): rows with the same number change sign together."""
        return self.labels if self.whole else np.arange(len(self.labels))

    def means(self, values: Array, present: Array) -> Array:
        """Each value's block mean, for `values` (rows, elements) that are 0 where not `present`."""
        totals, counts = self.indicators.T @ values, self.indicators.T @ present
        return np.asarray((totals / np.maximum(counts, 1))[self.labels] * present)

    def enumerated(self, ranks: Array) -> Array:
        """(ranks, rows): the slots of the permutations with these ranks. Rank 0 moves nothing."""
        return self._slots(_shuffles(ranks, [len(self.sizes)] if self.whole else self.sizes))

    def sampled(self, random: np.random.Generator, draws: int) -> Array:
        if self.whole or len(self.sizes) == 1:
            items = np.arange(len(self.sizes) if self.whole else len(self.labels))
            return self._slots(random.permuted(np.tile(items, (draws, 1)), axis=1))
        return self._slots(np.argsort(np.sort(self.labels) + random.random((draws, len(self.labels)))))

    def _slots(self, moves: Array) -> Array:
        """Each row's slot, from permutations of the blocks or of the rows sorted by block."""
        if self.whole:
            moves = (moves[..., None] * self.sizes[0] + np.arange(self.sizes[0])).reshape(len(moves), -1)
        order = np.argsort(self.labels, kind="stable")
        return np.asarray(order[moves][:, np.argsort(order)])
