"""The difference between two groups' Pearson correlations, and Fisher's test of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.sums import (
    Observed,
    Tile,
    batched,
    columns,
    deviations,
    first_group_weights,
    minus_max,
    squares,
    standardised,
)
from frugal_cli.runtime.arrays import Array

MIN_SUBJECTS = 3
# A group with less than this share of a measure's sum of squares is constant but for rounding.
_NO_SPREAD = 1e-13
# Groups are standardised apart if a measure's mean or variance differs by this many standard errors.
_DIFFERENCE_Z = 2.5


def _pearson(count: Array, xx: Array, yy: Array, xy: Array) -> Array:
    """From centred sums of standardised values; NaN for too few subjects or a constant measure."""
    defined = (count >= MIN_SUBJECTS) & (xx > _NO_SPREAD) & (yy > _NO_SPREAD)
    return np.where(defined, np.clip(xy / np.sqrt(xx * yy), -1, 1), np.nan)


def _from_sums(sums: Array) -> Array:
    count, x, y, xx, yy, xy = sums
    return _pearson(count, xx - x * x / count, yy - y * y / count, xy - x * y / count)


def _keys(totals: Array, sums: Array) -> Array:
    return np.asarray((_from_sums(sums) - _from_sums(totals[:, None] - sums)) / 2)


def _complete_pairs(values: Array) -> Array:
    return np.where(np.isnan(values).any(axis=-1, keepdims=True), np.nan, values)


def normal_p(z: Array, alternative: str) -> Array:
    """Tail areas of the standard normal distribution."""
    score = {"greater": z, "less": -z}.get(alternative, np.abs(z))
    twice_tail = np.vectorize(math.erfc, otypes=[float])(score / math.sqrt(2))
    return np.asarray(twice_tail if alternative == "two-sided" else twice_tail / 2)


@dataclass(frozen=True)
class CorrelationDifference:
    """r in the first group minus r in the second, for values (rows, elements, 2).

    The sums are the first group's size, Σx, Σy, Σx², Σy² and Σxy (Chung et al. 2019). The effect is
    Cohen's q = atanh r₁ − atanh r₂, and Fisher's z is q / √(1/(m − 3) + 1/(n − 3)).
    Relabelling groups with different means or variances induces spurious correlations, so
    `standardize` centres and scales each group first: by default, at the elements where they differ.
    """

    first: int
    standardize: bool | None = None

    def _groups_differ(self, pairs: Array) -> Array:
        shifted = minus_max(pairs)
        (m, mean_a, a), (n, mean_b, b) = deviations(shifted[: self.first]), deviations(shifted[self.first :])
        spread_a, spread_b = squares(a) / (m - 1), squares(b) / (n - 1)
        apart = np.abs(mean_a - mean_b) > _DIFFERENCE_Z * np.sqrt(spread_a / m + spread_b / n)
        # Variances are noisier under heavy tails.
        kurtosis = (m + n) * (squares(a * a) + squares(b * b)) / (squares(a) + squares(b)) ** 2
        noise = np.maximum(kurtosis - 1, 2) * (1 / (m - 1) + 1 / (n - 1))
        scaled = np.abs(np.log(spread_a / spread_b)) > _DIFFERENCE_Z * np.sqrt(noise)
        return np.asarray((apart | scaled).any(axis=-1))

    def observe(self, values: Array) -> Observed:
        pairs = _complete_pairs(values)
        z = np.where(np.isnan(pairs), np.nan, standardised(pairs))
        (m, _, a), (n, _, b) = deviations(z[: self.first]), deviations(z[self.first :])
        m, n = m[:, 0], n[:, 0]
        r_a, r_b = (
            _pearson(size, squares(x), squares(y), (x * y).sum(axis=0))
            for size, (x, y) in ((m, np.moveaxis(a, -1, 0)), (n, np.moveaxis(b, -1, 0)))
        )
        effect = np.arctanh(r_a) - np.arctanh(r_b)
        fisher = np.where((m > 3) & (n > 3), effect / np.sqrt(1 / (m - 3) + 1 / (n - 3)), np.nan)
        constant = (np.fmin.reduce(minus_max(pairs), axis=0) == 0).any(axis=-1)
        extras = {"r_first": r_a, "r_second": r_b, "fisher_z": fisher, "unlike": self._groups_differ(pairs)}
        return Observed(r_a - r_b, effect, constant, m + n < len(values), extras)

    def tiles(self, values: Array, shuffling: Shuffling, single: bool) -> Iterator[Tile]:
        weights = first_group_weights(self.first, len(values))
        for elements in batched(np.arange(values.shape[1])):
            pairs = _complete_pairs(columns(values, elements))
            present = ~np.isnan(pairs[..., 0])
            apart = np.concatenate(
                [
                    standardised(group) * np.sqrt((~np.isnan(group)).sum(0) / present.sum(0)[:, None])
                    for group in np.split(pairs, [self.first])
                ]
            )
            chosen = self._groups_differ(pairs)[:, None] if self.standardize is None else self.standardize
            x, y = np.moveaxis(np.where(chosen, apart, standardised(pairs)), -1, 0)
            features = np.stack([present, x, y, x * x, y * y, x * y])
            keys = partial(_keys, features.sum(axis=1))
            if shuffling.scheme == "residuals" and not present.all():
                yield Tile(elements, weights[..., None] * present, np.where(present, features, np.nan), keys)
            else:
                yield Tile(elements, weights, features, keys)

    def to_key(self, stat: Array) -> Array:
        return stat / 2

    def from_key(self, key: Array) -> Array:
        return key * 2
