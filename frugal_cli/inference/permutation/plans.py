"""Which rearrangements of the subjects a test draws, and how many.

Subjects are rows: the first group, then the second; in a paired design row i goes with row
`first` + i. A draw gives each subject a slot, the row whose label and covariates it takes on.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from frugal_cli.inference.permutation.resampling import Relabellings, combinations
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# What is exchanged: group labels, the two members of each pair, or residuals (Freedman and Lane).
Scheme: TypeAlias = Literal["labels", "pairs", "residuals"]
METHODS = ("auto", "transposition", "permutation", "exact")
# Draws that share a seed, and the length of a walk between reshuffles.
BLOCK = 80


@dataclass(frozen=True)
class Plan:
    """`draws` leaves out the observed arrangement. A walk takes `stride` transpositions for each."""

    scheme: Scheme
    first: int
    second: int
    method: str
    draws: int
    effective_draws: float
    seed: int
    stride: int = 0

    @property
    def rows(self) -> int:
        return self.first + self.second

    @property
    def blocks(self) -> int:
        return -(-self.draws // BLOCK)

    def count(self, blocks: range) -> int:
        """The draws in these blocks. In a walk, the observed arrangement takes a place in block 0."""
        if self.method == "transposition":
            return len(blocks) * BLOCK - (blocks.start == 0)
        return min(blocks.stop * BLOCK, self.draws) - blocks.start * BLOCK

    def slots(self, blocks: range) -> Array:
        """(draws, rows): the enumerated or independent draws of these blocks."""
        if self.method == "exact":
            return self._enumerated(blocks.start * BLOCK + 1 + np.arange(self.count(blocks)))
        compact = np.min_scalar_type(self.rows)
        return np.concatenate([self._sampled(block).astype(compact) for block in blocks])[
            : self.count(blocks)
        ]

    def _enumerated(self, ranks: Array) -> Array:
        if self.scheme == "labels":
            return self._labelled(combinations(self.rows, self.first, ranks))
        if self.scheme == "pairs":
            return self._exchanged(ranks[:, None] >> np.arange(self.first) & 1)
        # The digits of a rank in the factorial number system are the swaps of a shuffle.
        slots, draw = np.tile(np.arange(self.rows), (len(ranks), 1)), np.arange(len(ranks))
        for row in range(self.rows - 1):
            ranks, ahead = np.divmod(ranks, self.rows - row)
            slots[draw, row], slots[draw, row + ahead] = slots[draw, row + ahead], slots[draw, row]
        return slots

    def _sampled(self, block: int) -> Array:
        if self.scheme == "labels":
            labellings = Relabellings(self.first, self.second, self.draws, False, self.seed, BLOCK)
            return self._labelled(labellings.block(block))
        random = np.random.default_rng([self.seed, block])
        if self.scheme == "pairs":
            return self._exchanged(random.integers(2, size=(BLOCK, self.first)))
        return random.permuted(np.tile(np.arange(self.rows), (BLOCK, 1)), axis=1)

    def _labelled(self, in_first: Array) -> Array:
        # The slots of a group are all alike, so one stands for them all.
        return np.where(in_first, 0, self.first)

    def _exchanged(self, flips: Array) -> Array:
        return np.asarray(np.arange(self.rows) + np.hstack([flips, -flips]) * self.first)


def arrangements(scheme: Scheme, first: int, second: int) -> int:
    """How many different draws there are, the observed one included."""
    if scheme == "labels":
        return math.comb(first + second, first)
    return 1 << first if scheme == "pairs" else math.factorial(first + second)


def can_enumerate(scheme: Scheme, first: int, second: int) -> bool:
    return arrangements(scheme, first, second) <= limits.PERMUTATIONS


def step_correlation(scheme: Scheme, first: int, second: int) -> float:
    """The correlation of a sum over subjects with itself one transposition later."""
    if scheme == "labels":
        return 1 - 1 / first - 1 / second
    return 1 - 2 / (first + 1 if scheme == "pairs" else first + second)


def make_plan(scheme: Scheme, first: int, second: int, method: str, permutations: int, seed: int) -> Plan:
    """A plan worth at least `permutations` independent draws, or all the draws that there are.

    "auto" never walks: a walk needs about as many swaps for an effective draw as a whole shuffle
    does, and cannot hand its sums to a matrix product.
    """
    others = arrangements(scheme, first, second) - 1
    if method == "exact" and not can_enumerate(scheme, first, second):
        raise InputError(
            f"--method exact: groups of {first} and {second} have about 10^{math.log10(others):.0f} "
            f"arrangements, past the limit of {limits.PERMUTATIONS:,}. Use --method permutation."
        )
    if method == "exact" or (method == "auto" and others <= permutations):
        return Plan(scheme, first, second, "exact", others, others, seed)
    if method != "transposition":
        return Plan(scheme, first, second, "permutation", permutations, permutations, seed)
    step = step_correlation(scheme, first, second)
    stride = max(1, round((1 + step) / (1 - step)))
    worth = (1 - step**stride) / (1 + step**stride)
    draws = math.ceil((permutations / worth + 1) / BLOCK) * BLOCK - 1
    return Plan(scheme, first, second, method, draws, draws * worth, seed, stride)
