"""Sums for permutations that leave missing values where they are.

A subject whose slot is missing at an element goes on along the permutation's cycle to the next slot that
is not. That is a uniform permutation of the subjects present, and as like the whole one as it can be, so
elements that lack different subjects stay correlated.
"""

import numpy as np

from frugal_cli.inference.statistics.sums import Tile
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# Elements are taken side by side, this many at a time, so that their weights stay in the cache.
_LANES = 64


@kernel(inline=True)
def _list_cycles(slots: Array, path: Array, ends: Array) -> None:
    """Fill `path` with the rows, cycle after cycle, and `ends` with where each place's cycle ends."""
    seen, place = np.zeros(len(slots), np.bool_), 0
    for start in range(len(slots)):
        first, row = place, start
        while not seen[row]:
            seen[row], path[place] = True, row
            row, place = np.int64(slots[row]), place + 1
        for member in range(first, place):
            ends[member] = place


@kernel(fast=True)
def _sums(weights: Array, features: Array, most_missing: int, slots: Array, out: Array) -> None:
    """`weights` and `features` are (runs of elements, kinds, rows, lanes); features are NaN if missing."""
    count, draws = out.shape[:2]
    kinds, rows = features.shape[1:3]
    paths, ends = np.empty((draws, rows), np.uint32), np.empty((draws, rows), np.uint32)
    for draw in range(draws):
        _list_cycles(slots[draw], paths[draw], ends[draw])
    moved, carried = np.empty((rows, _LANES), out.dtype), np.empty(_LANES, out.dtype)
    total = np.empty(_LANES, out.dtype)
    for run in range(len(features)):
        for draw in range(draws):
            for k in range(count):
                start = 0
                while k < kinds and start < rows:
                    end = np.int64(ends[draw, start])
                    carried[:] = 0
                    # The cycle's last values come first: one of them reaches its first slot.
                    for step in range(-min(end - start, most_missing + 1), end - start):
                        row = paths[draw, start + step if step >= 0 else end + step]
                        for lane in range(_LANES):
                            value, before = features[run, k, row, lane], carried[lane]
                            moved[row, lane], carried[lane] = before, before if np.isnan(value) else value
                    start = end
                own = min(k, weights.shape[1] - 1)
                total[:] = 0
                for row in range(rows):
                    for lane in range(_LANES):
                        total[lane] += weights[run, own, row, lane] * moved[row, lane]
                for lane in range(_LANES):
                    out[k, draw, np.uint64(run * _LANES + lane)] = total[lane]


class GapSums:
    """The sums of a tile whose elements have weights of their own."""

    def __init__(self, tile: Tile) -> None:
        self._count, self._width = tile.sums, tile.features.shape[2]
        self._most_missing = int(np.isnan(tile.features[0]).sum(axis=0).max())
        self._weights, self._features = (
            self._in_runs(array, tile.features.dtype) for array in (tile.weights, tile.features)
        )

    def _in_runs(self, array: Array, dtype: np.dtype[np.floating]) -> Array:
        padded = np.zeros((*array.shape[:2], -(-self._width // _LANES) * _LANES), dtype)
        padded[..., : self._width] = array
        return np.ascontiguousarray(np.moveaxis(padded.reshape(*array.shape[:2], -1, _LANES), 2, 0))

    def __call__(self, slots: Array) -> Array:
        out = np.empty((self._count, len(slots), len(self._features) * _LANES), self._features.dtype)
        _sums(self._weights, self._features, self._most_missing, slots.astype(np.uint32), out)
        return out[..., : self._width]
