"""Statistics as functions of a few sums over subjects, which is what makes them quick to redraw.

For a draw that gives subject i the slot s(i), sum k at an element is Σᵢ weights[k, s(i)] features[k, i].
Many draws at many elements are then one matrix product, and a transposition changes two terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from frugal_cli.runtime.arrays import Array

# With a few hundred draws, this many elements keep a product and what follows it in a core's cache.
TILE_ELEMENTS = 1024


@dataclass(frozen=True, eq=False)
class Tile:
    """`elements` that share their `weights` (sums or 1, rows); `features` are (sums or 1, rows, columns).

    `keys` turns sums (sums, draws, columns), which it may overwrite, into keys (draws, elements).
    If `absent` (rows,) marks subjects, draws move the others only among their own slots.
    """

    elements: Array
    weights: Array
    features: Array
    keys: Callable[[Array], Array]
    absent: Array | None = None


@dataclass(frozen=True, eq=False)
class Observed:
    """Values for each element. `stat` is NaN where there is no test, as at a `constant` element."""

    stat: Array
    effect: Array
    constant: Array
    incomplete: Array
    extras: dict[str, Array] = field(default_factory=dict)


class Statistic(Protocol):
    """`values` are float64 (rows, elements, ...), with NaN for what is missing.

    A key rises with the statistic and lies in [−1, 1], so that one absolute tolerance covers its
    rounding, even where the statistic is infinite. It is NaN where a draw leaves it undefined.
    """

    def observe(self, values: Array) -> Observed: ...

    def tiles(self, values: Array, single: bool) -> Iterator[Tile]:
        """Tiles for elements that have a test. `single` allows float32 where that is safe."""

    def to_key(self, stat: Array) -> Array: ...

    def from_key(self, key: Array) -> Array: ...


def in_tiles(elements: Array) -> Iterator[Array]:
    return (elements[start : start + TILE_ELEMENTS] for start in range(0, len(elements), TILE_ELEMENTS))


def columns(values: Array, elements: Array) -> Array:
    """values[:, elements] for ascending elements; a view where they are contiguous."""
    if len(elements) and elements[-1] - elements[0] + 1 == len(elements):
        return values[:, elements[0] : elements[-1] + 1]
    return np.take(values, elements, axis=1)


def first_group_weights(first: int, rows: int) -> Array:
    return (np.arange(rows) < first).astype(np.float64)[None]


def squares(values: Array) -> Array:
    """The sum of squares over rows."""
    return np.asarray(np.einsum("i...,i...->...", values, values))


def deviations(values: Array) -> tuple[Array, Array, Array]:
    """Over the rows that are not NaN: their count, their mean, and each one's deviation (0 if missing)."""
    mean = values.mean(axis=0)
    if not np.isnan(mean).any():
        return np.full(mean.shape, len(values)), mean, values - mean
    present = ~np.isnan(values)
    count = present.sum(axis=0)
    mean = np.where(present, values, 0).sum(axis=0) / count
    return count, mean, np.where(present, values - mean, 0)


def from_largest(values: Array) -> Array:
    """Values less each element's largest: a large offset goes without rounding, and a constant becomes 0."""
    return np.asarray(values - np.fmax.reduce(values, axis=0))


def standardised(values: Array) -> Array:
    """Deviations whose squares sum to 1 at each element."""
    centred = deviations(from_largest(values))[2]
    centred *= 1 / np.sqrt(squares(centred))
    return centred


def _skip_absent(slots: Array, absent: Array) -> Array:
    """Follow each permutation's cycles past absent subjects.

    That leaves a uniform permutation of the rest, as like the whole one as it can be, so elements
    that lack different subjects stay correlated.
    """
    kept = slots.astype(np.intp)
    draw, row = np.nonzero(absent[slots] & ~absent)
    while len(draw):
        kept[draw, row] = onward = slots[draw, kept[draw, row]]
        draw, row = draw[absent[onward]], row[absent[onward]]
    return kept


def product_sums(tiles: list[Tile], slots: Array) -> Iterator[Array]:
    """Each tile's sums (sums, draws, columns) for `slots` (draws, rows)."""
    weights, drawn = None, slots
    for tile in tiles:
        if tile.weights is not weights or drawn.dtype != tile.features.dtype:
            weights = tile.weights
            own = slots if tile.absent is None else _skip_absent(slots, tile.absent)
            drawn = np.take(weights.astype(tile.features.dtype), own, axis=1)
        if len(tile.features) == 1:
            yield (drawn.reshape(-1, drawn.shape[2]) @ tile.features[0]).reshape(*drawn.shape[:2], -1)
        else:
            yield drawn @ tile.features
