"""A permutation test at many elements, in pieces of bounded size that any worker can take.

A piece is some elements and some blocks of draws, and sends back counts and each draw's extreme. TFCE
needs whole maps, so its pieces are all the elements and one block.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from frugal_cli.inference.permutation.exceedances import Counter, ExceedanceCounts, PValues, Rule, Total
from frugal_cli.inference.permutation.plans import BLOCK, Plan, can_enumerate
from frugal_cli.inference.permutation.resampling import TIE_TOLERANCE
from frugal_cli.inference.statistics.sums import (
    TILE_ELEMENTS,
    Observed,
    Statistic,
    Tile,
    columns,
    product_sums,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

if TYPE_CHECKING:
    from frugal_cli.inference.permutation.tfce import Lattice

TWO_SIDED = ("auto", "absolute", "doubled")
CHUNK_VALUES = 2**20
PIECE_KEYS = 2**26
PIECE_DRAWS = 2**17
_SHARED_SLOTS = 2**23
_BATCH_VALUES = 3 * BLOCK * TILE_ELEMENTS
# float32 is twice as quick. Its keys are good to about 3e-7, and nearer ones count as ties.
_SINGLE_TOLERANCE = 4e-6
_SINGLE_LEAST_ELEMENTS = 1000
_SINGLE_LEAST_GROUP = 10
_TFCE_TOLERANCE = 1e-4
# Loading a kernel takes about as long as this many of NumPy's shuffles.
_KERNEL_LEAST_DRAWS = 100_000
_KERNEL_MOST_COLUMNS = 16

Progress = Callable[[Iterable[Any], int], Iterable[Any]]


class Values(Protocol):
    """An array (rows, elements, ...) that may be on disk. Only `values[:, start:stop]` is asked of it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Array: ...


@dataclass(frozen=True, eq=False)
class Result:
    """p-values of the elements whose statistic is not NaN; with TFCE, also `scores` and their p-values."""

    elementwise: PValues
    doubled: bool
    scores: Array | None = None
    enhanced: PValues | None = None


@dataclass(frozen=True, eq=False)
class _Test:
    statistic: Statistic
    plan: Plan
    rule: Rule
    single: bool
    shuffle_in_kernel: bool

    def tiles(self, chunk: Array, tested: Array) -> list[Tile]:
        values = _as_float64(columns(chunk, np.flatnonzero(tested)))
        return list(self.statistic.tiles(values, self.single))

    @property
    def by_products(self) -> bool:
        return self.plan.method != "transposition" and not self.shuffle_in_kernel

    def sums(self, tiles: list[Tile], blocks: range, slots: Array | None = None) -> Iterator[Array]:
        if self.by_products:
            return product_sums(tiles, self.plan.slots(blocks) if slots is None else slots)
        from frugal_cli.inference.permutation.transpositions import shuffled_sums, walked_sums

        draw = shuffled_sums if self.shuffle_in_kernel else walked_sums
        return (draw(tile, self.plan, blocks) for tile in tiles)


@dataclass(frozen=True, eq=False)
class _Piece:
    """A chunk of values with its observed keys, and the draws to try: as `slots` if chunks share them."""

    chunk: Array
    keys: Array
    blocks: range
    slots: Array | None


def _as_float64(chunk: Array) -> Array:
    values = np.asarray(chunk, np.float64)
    return values if np.isfinite(chunk).all() else np.where(np.isfinite(values), values, np.nan)


def element_chunks(values: Values) -> list[slice]:
    """Runs of elements small enough to hold."""
    rows, elements, *rest = values.shape
    width = max(1, CHUNK_VALUES // (rows * int(np.prod(rest))))
    width = min(width - width % TILE_ELEMENTS or width, 8 * TILE_ELEMENTS)
    return [slice(start, min(start + width, elements)) for start in range(0, elements, width)]


def _split(blocks: range, size: int) -> list[range]:
    return [blocks[start : start + size] for start in range(0, len(blocks), size)]


@np.errstate(all="ignore")
def _observe_chunk(statistic: Statistic, values: Values, elements: slice) -> Observed:
    return statistic.observe(_as_float64(values[:, elements]))


def observe(statistic: Statistic, values: Values, workers: Workers = SERIAL) -> Observed:
    """The statistic and its companions at every element, for the groups as they are."""
    parts = list(
        workers.map(partial(_observe_chunk, statistic, values), element_chunks(values), where="here")
    )
    fields = zip(*((part.stat, part.effect, part.constant, part.incomplete) for part in parts), strict=True)
    stat, effect, constant, incomplete = (np.concatenate(field) for field in fields)
    extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in parts[0].extras}
    return Observed(stat, effect, constant, incomplete, extras)


@np.errstate(all="ignore")
def _tally_elements(job: _Test, piece: _Piece) -> ExceedanceCounts:
    tested, blocks = ~np.isnan(piece.keys), piece.blocks
    tiles, observed = job.tiles(piece.chunk, tested), piece.keys[tested]
    counters = [Counter(job.rule, observed[tile.elements], tile.features.dtype) for tile in tiles]
    narrowest = job.plan.rows if job.by_products else _KERNEL_MOST_COLUMNS
    widest = max(narrowest, *(tile.features.shape[2] for tile in tiles))
    maxima = []
    for batch in _split(blocks, max(3, _BATCH_VALUES // (BLOCK * widest))):
        extremes = np.full(job.plan.count(batch), -np.inf)
        start = (batch.start - blocks.start) * BLOCK
        slots = None if piece.slots is None else piece.slots[start : start + len(extremes)]
        for tile, counter, sums in zip(tiles, counters, job.sums(tiles, batch, slots), strict=True):
            np.maximum(extremes, counter.add(tile.keys(sums)), out=extremes)
        maxima.append(extremes)
    counts = np.empty((3, len(observed)), np.int32)
    for tile, counter in zip(tiles, counters, strict=True):
        counts[:, tile.elements] = counter.counts
    return ExceedanceCounts(counts, np.concatenate(maxima))


def _tested_chunks(values: Values, keys: Array) -> list[tuple[slice, slice]]:
    """Each chunk that has a test, and its place among the tested elements."""
    before = np.r_[0, np.cumsum(~np.isnan(keys))]
    places = [
        (elements, slice(before[elements.start], before[elements.stop]))
        for elements in element_chunks(values)
    ]
    return [(elements, place) for elements, place in places if place.stop > place.start]


def _test_elements(job: _Test, values: Values, keys: Array, workers: Workers, progress: Progress) -> PValues:
    chunks = _tested_chunks(values, keys)
    shared = job.by_products and len(chunks) > 1
    draws = min(PIECE_KEYS // (chunks[0][0].stop - chunks[0][0].start), PIECE_DRAWS)
    draws = min(draws, _SHARED_SLOTS // job.plan.rows) if shared else draws
    spans = _split(range(job.plan.blocks), max(1, draws // BLOCK))

    def pieces() -> Iterator[_Piece]:
        for blocks in spans:
            slots = job.plan.slots(blocks) if shared else None
            yield from (_Piece(values[:, elements], keys[elements], blocks, slots) for elements, _ in chunks)

    tallies = progress(workers.map(partial(_tally_elements, job), pieces()), len(spans) * len(chunks))
    total, maxima = Total(job.rule, keys[~np.isnan(keys)]), np.zeros(0)
    for index, tally in enumerate(tallies):
        position = index % len(chunks)
        total.counts[:, chunks[position][1]] += tally.counts
        maxima = np.maximum(maxima, tally.maxima) if position else tally.maxima
        if position == len(chunks) - 1:
            total.add_maxima(maxima)
    return total.p_values()


@np.errstate(all="ignore")
def _tally_maps(
    job: _Test, values: Values, keys: Array, lattice: "Lattice", scoring: tuple[Rule, Array], blocks: range
) -> tuple[ExceedanceCounts, ExceedanceCounts]:
    from frugal_cli.inference.permutation.tfce import enhance

    observed = keys[~np.isnan(keys)]
    maps = np.empty((job.plan.count(blocks), len(observed)), np.float32 if job.single else np.float64)
    for elements, place in _tested_chunks(values, keys):
        tiles = job.tiles(values[:, elements], ~np.isnan(keys[elements]))
        for tile, sums in zip(tiles, job.sums(tiles, blocks), strict=True):
            maps[:, place][:, tile.elements] = tile.keys(sums)
    plain, enhanced = Counter(job.rule, observed, maps.dtype), Counter(*scoring, maps.dtype)
    maxima = np.empty((2, len(maps)))
    for rows in (slice(start, start + 4) for start in range(0, len(maps), 4)):
        maxima[1, rows] = enhanced.add(
            enhance(job.statistic.from_key(maps[rows]), lattice, job.rule.alternative)
        )
        maxima[0, rows] = plain.add(maps[rows])
    return ExceedanceCounts(plain.counts, maxima[0]), ExceedanceCounts(enhanced.counts, maxima[1])


def _test_maps(
    job: _Test, values: Values, keys: Array, voxels: Array, workers: Workers, progress: Progress
) -> tuple[PValues, Array, PValues]:
    from frugal_cli.inference.permutation.tfce import Lattice, enhance

    tested = ~np.isnan(keys)
    lattice, rule = Lattice.of(voxels[tested]), Rule(job.rule.alternative, False, _TFCE_TOLERANCE, 1e-9)
    scores = enhance(job.statistic.from_key(keys[tested])[None], lattice, rule.alternative)[0]
    totals = Total(job.rule, keys[tested]), Total(rule, scores)
    spans = _split(range(job.plan.blocks), 1)
    work = partial(_tally_maps, job, values, keys, lattice, (rule, scores))
    for tallies in progress(workers.map(work, spans), len(spans)):
        for total, tally in zip(totals, tallies, strict=True):
            total.counts += tally.counts
            total.add_maxima(tally.maxima)
    return totals[0].p_values(), scores, totals[1].p_values()


def _is_doubled(plan: Plan, two_sided: str) -> bool:
    """Whether a two-sided p-value is twice the smaller tail, and not the tail of the absolute value.

    The two differ only for unequal groups. Where those can be enumerated, "auto" doubles by any method,
    to equal `scipy.stats.permutation_test`. Beyond, it takes absolute values, with which Welch's t
    keeps its level far better when the groups' variances differ.
    """
    if two_sided != "auto":
        return two_sided == "doubled"
    return (
        plan.scheme == "labels"
        and plan.first != plan.second
        and can_enumerate(plan.scheme, plan.first, plan.second)
    )


def _make_job(
    statistic: Statistic, plan: Plan, alternative: str, two_sided: str, shape: Sequence[int]
) -> _Test:
    sampled = plan.method == "permutation"
    single = (
        sampled and shape[1] >= _SINGLE_LEAST_ELEMENTS and min(plan.first, plan.second) >= _SINGLE_LEAST_GROUP
    )
    doubled = alternative == "two-sided" and _is_doubled(plan, two_sided)
    rule = Rule(alternative, doubled, _SINGLE_TOLERANCE if single else TIE_TOLERANCE, 1.0)
    few_elements = int(np.prod(shape[1:])) <= _KERNEL_MOST_COLUMNS
    in_kernel = sampled and few_elements and plan.scheme == "labels" and plan.draws >= _KERNEL_LEAST_DRAWS
    return _Test(statistic, plan, rule, single, in_kernel)


@np.errstate(all="ignore")
def permutation_test(
    statistic: Statistic,
    values: Values,
    observed: Observed,
    plan: Plan,
    alternative: str = "two-sided",
    *,
    two_sided: str = "auto",
    voxels: Array | None = None,
    workers: Workers = SERIAL,
    progress: Progress = lambda pieces, _: pieces,
) -> Result:
    """p-values, plain and corrected by the largest statistic over elements (Westfall and Young 1993).

    With the elements' `voxels` (elements, 3), TFCE scores are tested too. They and the correction always use
    absolute values for two sides.
    """
    job, keys = (
        _make_job(statistic, plan, alternative, two_sided, values.shape),
        statistic.to_key(observed.stat),
    )
    scores = enhanced = None
    if voxels is None:
        elementwise = _test_elements(job, values, keys, workers, progress)
    else:
        elementwise, scores, enhanced = _test_maps(job, values, keys, voxels, workers, progress)
    return Result(
        replace(elementwise, null=statistic.from_key(elementwise.null)), job.rule.doubled, scores, enhanced
    )
