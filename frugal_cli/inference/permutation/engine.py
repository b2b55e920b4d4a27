"""A permutation test at many elements, in pieces of bounded size that any worker can take.

A piece is some elements and some batches of draws. It returns exceedance counts and each draw's maximum
statistic. Cluster inference needs whole maps, so there a piece is all the elements and one batch.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from frugal_cli.inference.permutation.exceedances import (
    ExceedanceCounts,
    PValues,
    TailCounter,
    TailRule,
    TailTotals,
)
from frugal_cli.inference.permutation.plans import BATCH, Plan, Shuffling
from frugal_cli.inference.permutation.resampling import TIE_TOLERANCE
from frugal_cli.inference.statistics.sums import (
    TILE_ELEMENTS,
    Observed,
    Statistic,
    Tile,
    as_slice,
    batched,
    columns,
    minus_max,
    product_sums,
    without_rounding,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

CHUNK_VALUES = 2**20
# What a test assumes is checked on a sample of the elements, of at most so many values.
SAMPLED_ELEMENTS, _SAMPLED_VALUES = 4096, 2**21
PIECE_KEYS = 2**26
PIECE_DRAWS = 2**17
_SHARED_SLOTS = 2**23
# However many the subjects, a piece has this many elements and draws, so that time stays linear in them.
_MIN_ELEMENTS, _MIN_DRAWS = 32, 5 * BATCH
_BATCH_VALUES = 3 * BATCH * TILE_ELEMENTS
# float32 is twice as quick. Its keys are good to about 3e-7, so closer ones count as ties.
_SINGLE_TOLERANCE = 4e-6
_SINGLE_MIN_ELEMENTS = 1000
_SINGLE_MIN_ROWS = 20
_SCORE_TOLERANCE = 1e-4
# Tiles of whole maps are cached up to this size. Larger ones are rebuilt for each batch.
_KEPT_TILE_BYTES = 2**27
# Loading a kernel takes about as long as this many of NumPy's shuffles.
_KERNEL_MIN_DRAWS = 100_000
_KERNEL_MAX_COLUMNS = 16

Progress = Callable[[Iterable[Any], int], Iterable[Any]]


class Values(Protocol):
    """An array (rows, elements, ...) that may be on disk. Only `values[:, start:stop]` is asked of it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Array: ...


class Enhancer(Protocol):
    """Turns maps (maps, elements) into signed scores in place, such as TFCE's or the sizes of clusters."""

    def on(self, kept: Array) -> Self: ...

    def __call__(self, maps: Array, alternative: str) -> Array: ...


@dataclass(frozen=True, eq=False)
class PValueMaps:
    """p-values of the elements whose statistic is not NaN; with an enhancer, also of their `scores`."""

    elementwise: PValues
    doubled: bool
    scores: Array | None = None
    enhanced: PValues | None = None

    def maximum(self, other: "PValueMaps") -> "PValueMaps":
        """The larger of two tests' p-values, which are valid if either test is."""
        enhanced = self.enhanced and other.enhanced and self.enhanced.maximum(other.enhanced)
        return replace(self, elementwise=self.elementwise.maximum(other.elementwise), enhanced=enhanced)


@dataclass(frozen=True, eq=False)
class _Test:
    statistic: Statistic
    plan: Plan
    rule: TailRule
    single: bool
    shuffle_in_kernel: bool

    def tiles(self, chunk: Array, tested: Array) -> Iterator[Tile]:
        values = as_float64(columns(chunk, np.flatnonzero(tested)))
        return self.statistic.tiles(values, self.plan.shuffling, self.single)

    @property
    def by_products(self) -> bool:
        return self.plan.method != "transposition" and not self.shuffle_in_kernel

    def keys(self, tile: Tile, batches: range, slots: Array | None) -> Iterator[Array]:
        """The tile's keys (draws, elements), a few batches at a time. `slots` are the draws, if known."""
        by_slots: Callable[[Array], Array] = partial(product_sums, tile, self.plan.shuffling)
        if tile.weights.ndim == 3:
            from frugal_cli.inference.permutation.missing import MissingValueSums

            by_slots = MissingValueSums(tile)
        width = max(
            tile.features.shape[2], tile.features.shape[1] if self.by_products else _KERNEL_MAX_COLUMNS
        )
        for part in batched(batches, max(1, _BATCH_VALUES // (BATCH * width * tile.sums))):
            if not self.by_products:
                from frugal_cli.inference.permutation.transpositions import shuffled_sums, walked_sums

                sums = (shuffled_sums if self.shuffle_in_kernel else walked_sums)(tile, self.plan, part)
            elif slots is None:
                sums = by_slots(self.plan.slots(part))
            else:
                sums = by_slots(slots[(part.start - batches.start) * BATCH :][: self.plan.count(part)])
            yield tile.keys(sums)


@dataclass(frozen=True, eq=False)
class _Piece:
    """A chunk of values, its observed keys and its batches. `slots` holds their draws if tiles share them."""

    chunk: Array
    keys: Array
    batches: range
    slots: Array | None


def as_float64(chunk: Array) -> Array:
    """With NaN for whatever is not finite."""
    values = np.asarray(chunk, np.float64)
    return values if np.isfinite(chunk).all() else np.where(np.isfinite(values), values, np.nan)


def element_chunks(values: Values) -> list[slice]:
    """Runs of elements small enough to hold."""
    rows, elements, *rest = values.shape
    width = max(1, max(CHUNK_VALUES // rows, _MIN_ELEMENTS) // int(np.prod(rest)))
    width = min(width - width % TILE_ELEMENTS or width, 8 * TILE_ELEMENTS)
    return [slice(start, min(start + width, elements)) for start in range(0, elements, width)]


def sample_elements(values: Values, among: Array | None = None) -> Array:
    """(rows, some elements): a random sample of those marked `among`, or of all that vary."""
    chunks = element_chunks(values)
    if among is None:
        among = np.concatenate(
            [np.fmin.reduce(minus_max(as_float64(values[:, part]))) < 0 for part in chunks]
        )
    count, chosen = min(SAMPLED_ELEMENTS, _SAMPLED_VALUES // values.shape[0] + 1), np.zeros(len(among), bool)
    chosen[np.random.default_rng(0).permutation(np.flatnonzero(among))[:count]] = True
    parts = [values[:, part][:, chosen[part]] for part in chunks if chosen[part].any()]
    return as_float64(np.hstack(parts or [values[:, :0]]))


@np.errstate(all="ignore")
def _observe_chunk(statistic: Statistic, values: Values, elements: slice) -> Observed:
    return statistic.observe(without_rounding(as_float64(values[:, elements])))


def observe(statistic: Statistic, values: Values, workers: Workers = SERIAL) -> Observed:
    """The statistic and effect size at every element, for the unpermuted data."""
    parts = list(
        workers.map(partial(_observe_chunk, statistic, values), element_chunks(values), where="here")
    )
    fields = zip(*((part.stat, part.effect, part.constant, part.incomplete) for part in parts), strict=True)
    stat, effect, constant, incomplete = (np.concatenate(field) for field in fields)
    extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in parts[0].extras}
    return Observed(stat, effect, constant, incomplete, extras)


@np.errstate(all="ignore")
def _count_elements(test: _Test, piece: _Piece) -> ExceedanceCounts:
    tested = ~np.isnan(piece.keys)
    observed = piece.keys[tested]
    counts, maxima = np.empty((3, len(observed)), np.int32), np.full(test.plan.count(piece.batches), -np.inf)
    for tile in test.tiles(piece.chunk, tested):
        counter = TailCounter(test.rule, observed[tile.elements], tile.features.dtype)
        extremes = [counter.add(keys) for keys in test.keys(tile, piece.batches, piece.slots)]
        np.maximum(maxima, np.concatenate(extremes), out=maxima)
        counts[:, tile.elements] = counter.counts
    return ExceedanceCounts(counts, maxima)


def _tested_chunks(values: Values, keys: Array) -> list[tuple[slice, slice]]:
    """Each chunk that has a test, and its place among the tested elements."""
    before = np.r_[0, np.cumsum(~np.isnan(keys))]
    places = [
        (elements, slice(before[elements.start], before[elements.stop]))
        for elements in element_chunks(values)
    ]
    return [(elements, place) for elements, place in places if place.stop > place.start]


def _test_elements(test: _Test, values: Values, keys: Array, workers: Workers, progress: Progress) -> PValues:
    chunks = _tested_chunks(values, keys)
    shared = test.by_products and (len(keys) > TILE_ELEMENTS or len(chunks) > 1)
    draws = min(PIECE_KEYS // (chunks[0][0].stop - chunks[0][0].start), PIECE_DRAWS)
    draws = min(draws, max(_SHARED_SLOTS // values.shape[0], _MIN_DRAWS)) if shared else draws
    spans = batched(range(test.plan.batches), max(1, draws // BATCH))

    def pieces() -> Iterator[_Piece]:
        for batches in spans:
            slots = test.plan.slots(batches) if shared else None
            yield from (_Piece(values[:, elements], keys[elements], batches, slots) for elements, _ in chunks)

    counted = progress(workers.map(partial(_count_elements, test), pieces()), len(spans) * len(chunks))
    total, maxima = TailTotals(test.rule, keys[~np.isnan(keys)]), np.zeros(0)
    for index, piece in enumerate(counted):
        position = index % len(chunks)
        total.counts[:, chunks[position][1]] += piece.counts
        maxima = np.maximum(maxima, piece.maxima) if position else piece.maxima
        if position == len(chunks) - 1:
            total.add_maxima(maxima)
    return total.p_values()


def _all_tiles(test: _Test, values: Values, keys: Array) -> Iterator[Tile]:
    """Tiles whose elements are numbered among all the tested ones."""
    for elements, place in _tested_chunks(values, keys):
        for tile in test.tiles(values[:, elements], ~np.isnan(keys[elements])):
            yield replace(tile, elements=tile.elements + place.start)


def _kept_tiles(test: _Test, values: Values, keys: Array) -> Callable[[], Iterator[Tile]]:
    kept, size = [], 0
    for tile in _all_tiles(test, values, keys):
        kept.append(tile)
        if (size := size + tile.features.nbytes + tile.weights.nbytes) > _KEPT_TILE_BYTES:
            return partial(_all_tiles, test, values, keys)
    return partial(iter, kept)


@np.errstate(all="ignore")
def _count_maps(
    test: _Test,
    tiles: Callable[[], Iterator[Tile]],
    observed: Array,
    enhancer: Enhancer,
    scoring: tuple[TailRule, Array],
    spare: list[Array],
    batches: range,
) -> tuple[ExceedanceCounts, ExceedanceCounts]:
    """`spare` is a pool of buffers, since fresh pages for each piece would cost a tenth of the time."""
    try:
        room = spare.pop()
    except IndexError:
        room = np.empty((BATCH, len(observed)), np.float32 if test.single else np.float64)
    maps = room[: test.plan.count(batches)]
    slots = test.plan.slots(batches) if test.by_products else None
    counts, maxima = np.empty((3, len(observed)), np.int32), np.full(len(maps), -np.inf)
    for tile in tiles():
        (keys,) = test.keys(tile, batches, slots)
        maps[:, as_slice(tile.elements)] = test.statistic.from_key(keys)
        counter = TailCounter(test.rule, observed[tile.elements], keys.dtype)
        np.maximum(maxima, counter.add(keys), out=maxima)
        counts[:, tile.elements] = counter.counts
    enhanced = TailCounter(*scoring, maps.dtype)
    enhancer(maps, test.rule.alternative)
    largest = np.concatenate([enhanced.add(maps[start : start + 2]) for start in range(0, len(maps), 2)])
    spare.append(room)
    return ExceedanceCounts(counts, maxima), ExceedanceCounts(enhanced.counts, largest)


def _test_maps(
    test: _Test, values: Values, keys: Array, enhancer: Enhancer, workers: Workers, progress: Progress
) -> tuple[PValues, Array, PValues]:
    observed, enhancer = keys[~np.isnan(keys)], enhancer.on(~np.isnan(keys))
    rule = TailRule(test.rule.alternative, False, _SCORE_TOLERANCE, 1e-9)
    scores = enhancer(test.statistic.from_key(observed)[None], rule.alternative)[0]
    totals, spans = (
        (TailTotals(test.rule, observed), TailTotals(rule, scores)),
        batched(range(test.plan.batches), 1),
    )
    work = partial(_count_maps, test, _kept_tiles(test, values, keys), observed, enhancer, (rule, scores), [])
    for pieces in progress(workers.map(work, spans), len(spans)):
        for total, piece in zip(totals, pieces, strict=True):
            total.counts += piece.counts
            total.add_maxima(piece.maxima)
    return totals[0].p_values(), scores, totals[1].p_values()


def _is_doubled(shuffling: Shuffling, two_sided: str) -> bool:
    """Whether a two-sided p-value is twice the smaller tail, and not the tail of the absolute value.

    The two differ only for groups of unequal size. If the labellings are few enough to enumerate, "auto"
    doubles, as `scipy.stats.permutation_test` does. Otherwise it takes absolute values, with which Welch's t
    keeps its level far better under unequal variances.
    """
    if two_sided != "auto":
        return two_sided == "doubled"
    return shuffling.scheme == "labels" and not shuffling.is_mirrored and shuffling.can_enumerate


def _make_test(
    statistic: Statistic, plan: Plan, alternative: str, two_sided: str, shape: Sequence[int]
) -> _Test:
    sampled, shuffling = plan.method == "permutation", plan.shuffling
    labels = shuffling.scheme == "labels"
    rows = 2 * min(shuffling.first, shuffling.second) if labels else shuffling.rows
    single = sampled and shape[1] >= _SINGLE_MIN_ELEMENTS and rows >= _SINGLE_MIN_ROWS
    doubled = alternative == "two-sided" and _is_doubled(shuffling, two_sided)
    rule = TailRule(alternative, doubled, _SINGLE_TOLERANCE if single else TIE_TOLERANCE, 1.0)
    few_elements = int(np.prod(shape[1:])) <= _KERNEL_MAX_COLUMNS
    in_kernel = sampled and few_elements and labels and plan.draws >= _KERNEL_MIN_DRAWS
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
    enhancer: Enhancer | None = None,
    workers: Workers = SERIAL,
    progress: Progress = lambda pieces, _: pieces,
) -> PValueMaps:
    """Uncorrected p-values, and FWE-corrected ones by the maximum statistic (Westfall and Young 1993).

    An `enhancer`'s scores are tested too. They and the correction always use absolute values for two sides.
    """
    test = _make_test(statistic, plan, alternative, two_sided, values.shape)
    keys, scores, enhanced = statistic.to_key(observed.comparable), None, None
    if enhancer is None:
        elementwise = _test_elements(test, values, keys, workers, progress)
    else:
        elementwise, scores, enhanced = _test_maps(test, values, keys, enhancer, workers, progress)
    null = statistic.from_key(elementwise.null)
    return PValueMaps(replace(elementwise, null=null), test.rule.doubled, scores, enhanced)
