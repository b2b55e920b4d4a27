"""Which rearrangements of the subjects a test draws, and how many.

Subjects are rows. A draw gives each a slot, the row whose label and covariates it takes on, or else a sign.

| Scheme | A draw |
|---|---|
| labels | Chooses which subjects are in the first group, rows 0 to `first` |
| pairs | Swaps row i with row `first` + i, or not |
| residuals | Permutes the rows, as the exchangeability blocks allow |
| signs | Flips the sign of each row, or of each whole block |
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.resampling import Relabellings, combinations
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

Scheme: TypeAlias = Literal["labels", "pairs", "residuals", "signs"]
# Draws that share a seed, and the length of a walk between reshuffles.
BATCH = 80
_OVERLAP_SLOTS = 2**19


@dataclass(frozen=True, eq=False)
class Shuffling:
    """What is exchanged. `first` is the size of the first group, for labels and pairs.

    With `sds` (rows,), a residual is rescaled from its own subject's SD to that of its slot. With
    `regressor`, the tested column's residuals are permuted in place of the data's (Smith's method).
    """

    scheme: Scheme
    blocks: Blocks
    first: int = 0
    sds: Array | None = None
    regressor: bool = False

    @classmethod
    def of(cls, scheme: Scheme, rows: int, first: int = 0) -> "Shuffling":
        """With no exchangeability blocks."""
        return cls(scheme, Blocks.none(rows), first)

    @property
    def rows(self) -> int:
        return len(self.blocks.labels)

    @property
    def second(self) -> int:
        return self.rows - self.first

    @property
    def _flippable(self) -> int:
        return self.first if self.scheme == "pairs" else int(self.blocks.units.max()) + 1

    @property
    def arrangements(self) -> int:
        """How many different draws there are, the observed one included."""
        if self.scheme == "labels":
            return math.comb(self.rows, self.first)
        return self.blocks.permutations if self.scheme == "residuals" else 1 << self._flippable

    @property
    def can_enumerate(self) -> bool:
        return self.arrangements <= limits.PERMUTATIONS

    @property
    def is_mirrored(self) -> bool:
        """Whether each draw has another with the opposite statistic."""
        return self.scheme in ("pairs", "signs") or (self.scheme == "labels" and self.first == self.second)

    @property
    def step_correlation(self) -> float:
        """The correlation of a sum over subjects with itself one transposition later."""
        if self.scheme == "labels":
            return 1 - 1 / self.first - 1 / self.second
        return 1 - 2 / (self.rows if self.scheme == "residuals" else self._flippable + 1)

    def enumerated(self, ranks: Array) -> Array:
        """(ranks, rows): slots or signs. Rank 0 is the observed arrangement."""
        if self.scheme == "labels":
            return self._labelled(combinations(self.rows, self.first, ranks))
        if self.scheme == "residuals":
            return self.blocks.enumerated(ranks)
        return self._flipped(ranks[:, None] >> np.arange(self._flippable) & 1)

    def sampled(self, seed: int, batch: int, draws: int = BATCH) -> Array:
        """(draws, rows): independent slots or signs."""
        if self.scheme == "labels":
            labellings = Relabellings(self.first, self.second, (batch + 1) * draws, False, seed, draws)
            return self._labelled(labellings.block(batch))
        random = np.random.default_rng([seed, batch])
        if self.scheme == "residuals":
            return self.blocks.sampled(random, draws)
        return self._flipped(random.integers(2, size=(draws, self._flippable)))

    def weigh(self, weights: Array, draws: Array) -> Array:
        """(sums, draws, rows): the weight that each draw gives each subject, from `weights` (sums, rows)."""
        return weights[:, None] * draws if self.scheme == "signs" else np.take(weights, draws, axis=1)

    def overlaps(self, columns: Array) -> Array:
        """For some draws, how much of `columns` (rows, k) stays: 1 if they are unchanged, −1 if negated."""
        draws = self.sampled(0, 0, int(np.clip(_OVERLAP_SLOTS // self.rows, 20, 5000)))
        products = [self.weigh(column[None], draws)[0] @ column for column in columns.T]
        return np.asarray(np.sum(products, axis=0) / np.sum(columns**2))

    def _labelled(self, in_first: Array) -> Array:
        # A group's slots are equivalent, so its first stands for them all.
        return np.where(in_first, 0, self.first)

    def _flipped(self, flips: Array) -> Array:
        if self.scheme == "signs":
            return np.asarray(1 - 2 * flips[:, self.blocks.units])
        return np.asarray(np.arange(self.rows) + np.hstack([flips, -flips]) * self.first)


@dataclass(frozen=True)
class Plan:
    """`draws` leaves out the observed arrangement. A walk takes `stride` transpositions for each."""

    shuffling: Shuffling
    method: str
    draws: int
    effective_draws: float
    seed: int
    stride: int = 0

    @property
    def batches(self) -> int:
        return -(-self.draws // BATCH)

    def count(self, batches: range) -> int:
        """The draws in these batches. In a walk, the observed arrangement takes a place in batch 0."""
        if self.method == "transposition":
            return len(batches) * BATCH - (batches.start == 0)
        return min(batches.stop * BATCH, self.draws) - batches.start * BATCH

    def slots(self, batches: range) -> Array:
        """(draws, rows): the enumerated or independent draws of these batches."""
        shuffling, count = self.shuffling, self.count(batches)
        compact = np.int8 if shuffling.scheme == "signs" else np.min_scalar_type(shuffling.rows)
        if self.method == "exact":
            return shuffling.enumerated(batches.start * BATCH + 1 + np.arange(count)).astype(compact)
        return np.concatenate([shuffling.sampled(self.seed, one).astype(compact) for one in batches])[:count]


def make_plan(shuffling: Shuffling, method: str, permutations: int, seed: int) -> Plan:
    """A plan worth at least `permutations` independent draws, or all the draws that there are.

    "auto" never walks: a walk needs about as many swaps for an effective draw as a whole shuffle
    does, and cannot hand its sums to a matrix product.
    """
    others = shuffling.arrangements - 1
    if method == "exact" and not shuffling.can_enumerate:
        raise InputError(
            f"--method exact: these {shuffling.rows} subjects have about 10^{math.log10(others):.0f} "
            f"arrangements, past the limit of {limits.PERMUTATIONS:,}. Use --method permutation."
        )
    if method == "exact" or (method == "auto" and others <= permutations):
        return Plan(shuffling, "exact", others, others, seed)
    plan = Plan(shuffling, "permutation", permutations, permutations, seed)
    if method != "transposition":
        return plan
    if len(shuffling.blocks.sizes) > 1:
        raise InputError("A walk of transpositions cannot keep to --blocks. Use --method permutation.")
    step = shuffling.step_correlation
    stride = max(1, round((1 + step) / (1 - step)))
    worth = (1 - step**stride) / (1 + step**stride)
    draws = math.ceil((permutations / worth + 1) / BATCH) * BATCH - 1
    return replace(plan, method=method, draws=draws, effective_draws=draws * worth, stride=stride)
