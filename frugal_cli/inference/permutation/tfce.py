"""Threshold-free cluster enhancement (Smith and Nichols 2009) on a neighbour graph, as an exact integral.

TFCE(v) = ∫₀^t(v) e(h)^E h^H dh, where e(h) is the extent of v's cluster at the threshold h. Extents change
only at the elements' own heights, so no grid of thresholds is needed. Each element belongs to the basin of
the peak that it reaches by climbing, and clusters merge only at the highest link between two basins. With
those few links found first, one pass from the highest element down needs no neighbours at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frugal_cli.inference.permutation.neighbours import Graph
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# An element's code is its rank, with the top bit set if it is negative.
_NEGATIVE, _ABSENT, _RANKS = np.uint32(2**31), np.uint32(2**31 - 1), np.uint32(2**30)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LAST = np.uint64(2**64 - 1)
_CACHE_BITS = 12
_RUN = 2048


@kernel(allocates=False)
def _raise_junctions(heights: Array, links: Array, elements: int) -> None:
    """A junction is as high as the highest element of its sign that is linked to it."""
    for link in range(links.shape[1]):
        height, junction = heights[links[0, link]], links[1, link]
        sign = 1 - 2 * ((junction - elements) & 1)
        if sign * height > sign * heights[junction]:
            heights[junction] = height


@kernel(allocates=False)
def _pack(heights: Array, positive: bool, negative: bool, keys: Array) -> int:
    """Keys that sort the positive first and then the largest first, with the element in their low half."""
    count, bits = 0, heights.view(np.uint32)
    for item in range(len(heights)):
        tested = (positive & (heights[item] > 0)) | (negative & (heights[item] < 0))
        # Floats of one sign sort as their bits do.
        key = np.uint64(bits[item] ^ _ABSENT) << _HALF | np.uint64(item)
        keys[item] = key if tested else _LAST
        count += tested
    return count


@kernel(allocates=False)
def _rank(keys: Array, codes: Array, items: Array, magnitudes: Array) -> None:
    """From sorted keys: each element's code, and each rank's element and magnitude."""
    bits = magnitudes.view(np.uint32)
    for item in range(len(codes)):
        codes[item] = _ABSENT
    for rank in range(len(keys)):
        items[rank], bits[rank] = keys[rank] & _ABSENT, ~(keys[rank] >> _HALF) & _ABSENT
    for rank in range(len(keys)):
        codes[items[rank]] = np.uint32(rank) | ((keys[rank] >> _HALF) & _NEGATIVE)


@kernel(allocates=False)
def _climb(runs: Array, codes: Array, higher: Array) -> None:
    """The rank of each element's highest neighbour of its own sign, or its own rank if that is higher."""
    for item in range(len(codes)):
        higher[item] = codes[item] & _ABSENT
    for run in range(len(runs)):
        for end in range(2):
            own, other = np.uint64(runs[run, end]), np.uint64(runs[run, 1 - end])
            for step in range(np.uint64(runs[run, 2])):
                # A neighbour of the other sign keeps its top bit, and so is never the highest.
                rank = np.uint32(codes[other + step] ^ (codes[own + step] & _NEGATIVE))
                higher[own + step] = min(higher[own + step], rank)


@kernel(allocates=False)
def _find_basins(items: Array, codes: Array, higher: Array, basins: Array, ranked: Array) -> int:
    """Number the basins from 1, by rank in `ranked`, and by element in `basins` with its code's top bits."""
    count = 0
    for rank in range(len(items)):
        ranked[rank] = higher[items[rank]]
    for rank in range(len(items)):
        if ranked[rank] == rank:
            count += 1
            ranked[rank] = count
        else:
            ranked[rank] = ranked[ranked[rank]]
    for rank in range(len(items)):
        basins[items[rank]] = ranked[rank]
    for item in range(len(basins)):
        basins[item] = _ABSENT if codes[item] == _ABSENT else basins[item] | (codes[item] & _NEGATIVE)
    return count


@kernel()
def _find_saddles(runs: Array, codes: Array, basins: Array, saddles: Array, pairs: Array) -> int:
    """List the `pairs` of adjacent basins. `saddles` packs the rank where each meets with its index.

    A small cache finds most of the pairs that are listed already.
    """
    cache, crossing = np.zeros(1 << _CACHE_BITS, np.uint32), np.empty(_RUN + 1, np.uint32)
    count, pairs[0] = np.uint64(0), 0
    for run in range(len(runs)):
        first, second, found = np.uint64(runs[run, 0]), np.uint64(runs[run, 1]), np.uint64(0)
        # No branches, as which links cross cannot be predicted.
        for step in range(np.uint64(runs[run, 2])):
            crossing[found] = step
            found += np.uint64(np.uint32((basins[first + step] ^ basins[second + step]) - 1) < _RANKS - 1)
        for place in range(found):
            a, b = first + crossing[place], second + crossing[place]
            pair = np.uint64(min(basins[a], basins[b])) << _HALF | np.uint64(max(basins[a], basins[b]))
            entry = (pair * _GOLDEN) >> np.uint64(64 - _CACHE_BITS)
            at = np.uint64(cache[entry])
            if pairs[at] != pair:
                at, count = count, count + np.uint64(1)
                cache[entry], pairs[at], saddles[at] = at, pair, _LAST
            saddles[at] = min(saddles[at], np.uint64(max(codes[a], codes[b]) & _ABSENT) << _HALF | at)
    return int(count)


@kernel(allocates=False)
def _to_power(magnitudes: Array, exponent: float, levels: Array) -> None:
    if exponent == 3:
        for rank in range(len(magnitudes)):
            levels[rank] = np.float64(magnitudes[rank]) ** 3
    else:
        for rank in range(len(magnitudes)):
            levels[rank] = np.float64(magnitudes[rank]) ** exponent


@kernel()
def _integrate(
    items: Array,
    ranked: Array,
    count: int,
    saddles: Array,
    pairs: Array,
    extents: Array,
    powers: Array,
    levels: Array,
    positive: int,
    scores: Array,
) -> None:
    """Integrate from the top down, merging clusters at their saddles.

    A cluster's integral runs down to 0 at its current extent. An element's score is the final integral, minus
    the part above the height at which it joined. `cluster` is each basin's root, and `ring` a circular list
    of each cluster's basins.
    """
    cluster, ring = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    for basin in range(count + 1):
        cluster[basin] = ring[basin] = basin
    extent, integral = np.zeros(count + 1, np.uint32), np.zeros(count + 1)
    merged, merges, start = np.empty((count, 2), np.uint32), 0, np.uint64(0)
    height = 0.0
    for place in range(len(saddles) + 1):
        stop, own, other = np.uint64(len(items)), np.uint32(0), np.uint32(0)
        if place < len(saddles):
            pair, stop = pairs[saddles[place] & _LOW_HALF], (saddles[place] >> _HALF) + np.uint64(1)
            own, other = cluster[pair >> _HALF & _ABSENT], cluster[pair & _ABSENT]
            if own == other:
                continue
        for rank in range(start, stop):
            height, at = levels[rank], cluster[ranked[rank]]
            before, total = extent[at], integral[at]
            extent[at] = after = np.uint32(before + extents[items[rank]])
            levels[rank], ranked[rank] = total - powers[before] * height, at
            integral[at] = total + (powers[after] - powers[before]) * height
        start = stop
        if own != other:
            if extent[other] > extent[own]:
                own, other = other, own
            both = extent[own] + extent[other]
            integral[own] += (powers[both] - powers[extent[own]]) * height
            integral[other] += (powers[both] - powers[extent[other]]) * height - integral[own]
            extent[own] = both
            merged[merges, 0], merged[merges, 1], merges, member = other, own, merges + 1, other
            while cluster[member] != own:
                cluster[member], member = own, ring[member]
            ring[own], ring[other] = ring[other], ring[own]
    for merge in range(merges - 1, -1, -1):
        integral[merged[merge, 0]] += integral[merged[merge, 1]]
    for rank in range(len(items)):
        score = integral[ranked[rank]] - levels[rank]
        scores[items[rank]] = score if rank < positive else -score


@dataclass(frozen=True, eq=False)
class Tfce:
    """`extent` and `height` are the exponents E and H."""

    graph: Graph
    extent: float = 0.5
    height: float = 2.0

    def on(self, kept: Array) -> "Tfce":
        return replace(self, graph=self.graph.take(kept))

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """What each element and junction adds to an extent, and e^E / (H + 1) for each extent."""
        powers = np.arange(self.graph.size + 1.0) ** self.extent / (self.height + 1)
        powers[0] = 0
        return np.r_[self.graph.extents, np.zeros(self.graph.junctions, np.uint8)], powers

    @cached_property
    def _runs(self) -> Array:
        """(runs, 3): two elements, and how many links go on from them in step, as along a row."""
        links = self.graph.links.astype(np.int64)
        begins = (np.diff(links, prepend=-2) != 1).any(axis=0)
        begins[::_RUN] = True
        starts = np.flatnonzero(begins)
        return np.column_stack([*links[:, starts], np.diff(starts, append=len(begins))]).astype(np.uint32)

    def __call__(self, maps: Array, alternative: str) -> Array:
        """Signed scores of `maps` (maps, elements), in place. NaN, and an untested sign, score 0."""
        links, size, elements = self.graph.links, self.graph.size, maps.shape[1]
        codes, higher, basins, ranked, all_items = np.empty((5, size), np.uint32)
        keys, (all_saddles, pairs) = np.empty(size, np.uint64), np.empty((2, links.shape[1] + 1), np.uint64)
        (heights, scores), all_levels = np.empty((2, size), np.float32), np.empty(size)
        for row in maps:
            heights[:elements], heights[elements:] = row, 0
            if self.graph.junctions:
                _raise_junctions(heights, links, elements)
            count = _pack(heights, alternative != "less", alternative != "greater", keys)
            keys.sort()
            items, magnitudes, levels = all_items[:count], heights[:count], all_levels[:count]
            _rank(keys[:count], codes, items, magnitudes)
            _climb(self._runs, codes, higher)
            peaks = _find_basins(items, codes, higher, basins, ranked)
            saddles = all_saddles[: _find_saddles(self._runs, codes, basins, all_saddles, pairs)]
            saddles.sort()
            _to_power(magnitudes, self.height + 1.0, levels)
            scores.fill(0)
            positive = int(np.searchsorted(keys[:count], np.uint64(2**63)))
            _integrate(items, ranked, peaks, saddles, pairs, *self._tables, levels, positive, scores)
            row[:] = scores[:elements]
        return maps
