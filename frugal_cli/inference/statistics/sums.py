"""Statistics as functions of a few sums over subjects, which is what makes them quick to redraw.

For a draw that gives subject i the slot s(i), sum k at an element is Σᵢ weights[k, s(i)] features[k, i];
for one that gives it a sign, that multiplies its term. Many draws at many elements are then one matrix
product, and a transposition changes two terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.runtime.arrays import Array

# With a few hundred draws, this many elements keep a product and what follows it in a core's cache.
TILE_ELEMENTS = 1024
# A wide design has too many weights to shuffle them all at once.
_DRAWN_WEIGHTS = 2**21
_SINGLE, _DOUBLE = 2.0**-23, 2.0**-52
# In units of the last place.
_ROUNDING = 4
# From here on, whole numbers that differ by 1 could pass for float32's rounding.
_WHOLE_NUMBERS = 2**21
_Items = TypeVar("_Items", Array, range)


@dataclass(frozen=True, eq=False)
class Tile:
    """A cache-sized run of `elements`, with `weights` (kinds, rows) and `features` (kinds, rows, columns).

    Sum k pairs weight k with feature k; whichever has fewer kinds repeats its last one. `keys` turns sums
    (sums, draws, columns), which it may overwrite, into keys (draws, elements). Where missing values stay in
    place, they are NaN in `features` and 0 in `weights`, which are then (kinds, rows, columns).
    """

    elements: Array
    weights: Array
    features: Array
    keys: Callable[[Array], Array]

    @property
    def sums(self) -> int:
        return max(len(self.weights), len(self.features))


@dataclass(frozen=True, eq=False)
class Observed:
    """Values for each element. `stat` is NaN where there is no test, as at a `constant` element.

    Where elements differ in degrees of freedom, the extra "comparable" is the statistic on a common scale.
    """

    stat: Array
    effect: Array
    constant: Array
    incomplete: Array
    extras: dict[str, Array] = field(default_factory=dict)

    @property
    def tested(self) -> Array:
        return np.asarray(~np.isnan(self.stat))

    @property
    def comparable(self) -> Array:
        return self.extras.get("comparable", self.stat)


class Statistic(Protocol):
    """`values` are float64 (rows, elements, ...), with NaN for what is missing.

    Draws are compared by a key: an increasing transform of the statistic into [−1, 1]. One absolute tolerance
    then covers rounding, even where the statistic is infinite. A key is NaN where a draw leaves it undefined.
    """

    def observe(self, values: Array) -> Observed: ...

    def tiles(self, values: Array, shuffling: Shuffling, single: bool) -> Iterator[Tile]:
        """Tiles for elements that have a test. `single` allows float32 where that is safe."""

    def to_key(self, stat: Array) -> Array: ...

    def from_key(self, key: Array) -> Array: ...


def batched(items: _Items, size: int = TILE_ELEMENTS) -> list[_Items]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def as_slice(elements: Array) -> slice | Array:
    """Ascending elements as an index, which gives a view where they are contiguous."""
    contiguous = len(elements) and elements[-1] - elements[0] + 1 == len(elements)
    return slice(elements[0], elements[-1] + 1) if contiguous else elements


def columns(values: Array, elements: Array) -> Array:
    index = as_slice(elements)
    return values[:, index] if isinstance(index, slice) else np.take(values, index, axis=1)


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


def bounded(stat: Array, nu: float) -> Array:
    """The key of t is t / √(t² + ν). For Student's t with ν degrees of freedom, that is Pearson's r."""
    return np.where(np.isinf(stat), np.sign(stat), stat / np.hypot(stat, nu**0.5))


def unbounded(key: Array, nu: float) -> Array:
    # In place, since whole maps pass through here for every draw.
    left = np.square(key)
    np.subtract(1 / nu, np.multiply(left, 1 / nu, out=left), out=left)
    np.sqrt(np.maximum(left, np.finfo(key.dtype).eps / nu, out=left), out=left)
    return np.asarray(np.divide(key, left, out=left))


def minus_max(values: Array) -> Array:
    """Values minus each element's maximum. Unlike centring, this leaves a constant element exactly 0."""
    return np.asarray(values - np.fmax.reduce(values, axis=0))


def standardised(values: Array) -> Array:
    """Deviations whose squares sum to 1 at each element."""
    centred = deviations(minus_max(values))[2]
    centred *= 1 / np.sqrt(squares(centred))
    return centred


def without_rounding(values: Array) -> Array:
    """Float64 `values` (rows, ...) in which elements that vary by rounding alone are constant.

    Such an element spans a few units in the last place, as the diagonal of a correlation matrix does,
    or holds what is left of such values after subtracting 1.
    """
    high, low = np.fmax.reduce(values, axis=0), np.fmin.reduce(values, axis=0)
    size, spread = np.maximum(high, -low), high - low
    suspect = (spread > 0) & ((spread <= _ROUNDING * _SINGLE * size) | (size <= _ROUNDING * _DOUBLE))
    if not suspect.any():
        return values
    own, size, spread = values[:, suspect], size[suspect], spread[suspect]
    missing = np.isnan(own)
    was_single = ((own.astype(np.float32) == own) | missing).all(axis=0) & (size < _WHOLE_NUMBERS)
    left_over = ((own % (_DOUBLE / 2) == 0) | missing).all(axis=0) & (size <= _ROUNDING * _DOUBLE)
    noise = left_over | (spread <= _ROUNDING * np.where(was_single, _SINGLE, _DOUBLE) * size)
    cleaned = values.copy()
    cleaned[:, suspect] = np.where(noise & ~missing, high[suspect], own)
    return cleaned


def product_sums(tile: Tile, shuffling: Shuffling, slots: Array) -> Array:
    """The tile's sums (sums, draws, columns) for `slots` (draws, rows)."""
    weights, (kinds, rows, width) = tile.weights.astype(tile.features.dtype), tile.features.shape
    if len(weights) == 1:
        return np.asarray(shuffling.weigh(weights, slots) @ tile.features)
    sums = np.empty((len(weights), len(slots), width), tile.features.dtype)
    np.matmul(shuffling.weigh(weights[: kinds - 1], slots), tile.features[:-1], out=sums[: kinds - 1])
    for part in batched(range(kinds - 1, len(weights)), max(1, _DRAWN_WEIGHTS // slots.size)):
        drawn = shuffling.weigh(weights[part.start : part.stop], slots).reshape(-1, rows)
        np.matmul(drawn, tile.features[-1], out=sums[part.start : part.stop].reshape(-1, width))
    return sums
