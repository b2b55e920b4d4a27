"""Sums for permutations that leave missing values where they are.

Cycle walking: a subject sent to a missing slot follows the permutation's cycle to the next slot with a value.
That permutes the subjects present uniformly, and changes the full permutation as little as possible, so
elements that lack different subjects stay correlated.
"""

import numpy as np

from frugal_cli.inference.statistics.sums import Tile
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# Elements are taken side by side, this many at a time, so that their weights stay in the cache.
_LANES = 128
# Rows summed in registers before a total is stored.
_ROWS = 4


@kernel()
def _list_moves(slots: Array, lead: int) -> tuple[Array, Array]:
    """Each draw's rows in the order of their cycles, and how many those are.

    The last `lead` rows of a cycle also come before it, since one of their values reaches its first slot.
    """
    draws, rows = slots.shape
    moves, counts = np.empty((draws, 2 * rows), np.uint32), np.zeros(draws, np.uint32)
    cycle = np.empty(rows, np.uint32)
    for draw in range(draws):
        seen = np.zeros(rows, np.bool_)
        for start in range(rows):
            length, row = 0, start
            while not seen[row]:
                seen[row], cycle[length] = True, row
                row, length = int(slots[draw, row]), length + 1
            for step in range(-min(length, lead), length):
                moves[draw, counts[draw]] = cycle[step if step >= 0 else length + step]
                counts[draw] += 1
    return moves, counts


@kernel(fast=True)
def _sums(weights: Array, features: Array, moves: Array, counts: Array, out: Array) -> None:
    """`weights` and `features` are (runs of elements, kinds, rows, lanes); features are NaN if missing."""
    kinds, rows = features.shape[1:3]
    moved, carried = np.zeros((rows, _LANES), out.dtype), np.zeros(_LANES, out.dtype)
    total = np.empty(_LANES, out.dtype)
    for run in range(len(features)):
        for draw in range(len(moves)):
            for k in range(len(out)):
                for step in range(counts[draw] if k < kinds else 0):
                    row = moves[draw, step]
                    for lane in range(_LANES):
                        value, before = features[run, k, row, lane], carried[lane]
                        moved[row, lane], carried[lane] = before, value if value == value else before
                own = min(k, weights.shape[1] - 1)
                for lane in range(_LANES):
                    total[lane] = 0
                for group in range(rows // _ROWS):
                    for lane in range(_LANES):
                        part = total[lane]
                        for offset in range(_ROWS):
                            at = np.uint64(group * _ROWS + offset)
                            part += weights[run, own, at, lane] * moved[at, lane]
                        total[lane] = part
                for lane in range(_LANES):
                    out[k, draw, np.uint64(run * _LANES + lane)] = total[lane]


class MissingValueSums:
    """The sums of a tile whose elements have weights of their own."""

    def __init__(self, tile: Tile) -> None:
        self._count, self._width = tile.sums, tile.features.shape[2]
        self._max_missing = int(np.isnan(tile.features[0]).sum(axis=0).max())
        self._weights, self._features = (
            self._in_runs(array, tile.features.dtype) for array in (tile.weights, tile.features)
        )

    def _in_runs(self, array: Array, dtype: np.dtype[np.floating]) -> Array:
        kinds, rows, width = array.shape
        padded = np.pad(array.astype(dtype), ((0, 0), (0, -rows % _ROWS), (0, -width % _LANES)))
        return np.ascontiguousarray(np.moveaxis(padded.reshape(kinds, padded.shape[1], -1, _LANES), 2, 0))

    def __call__(self, slots: Array) -> Array:
        out = np.empty((self._count, len(slots), len(self._features) * _LANES), self._features.dtype)
        _sums(
            self._weights, self._features, *_list_moves(slots.astype(np.uint32), self._max_missing + 1), out
        )
        return out[..., : self._width]
