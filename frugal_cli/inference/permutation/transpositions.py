"""Sums redrawn in compiled code: by a walk of transpositions (Chung et al. 2019), or by shuffles.

Besag and Clifford's (1989) serial scheme makes the walk a valid test. It runs in batches of equal length.
In the first, the observed arrangement takes a random place, and the walk runs both ways from it. The others
start from fresh shuffles. The walk is reversible, so under the null hypothesis the observed arrangement is
exchangeable with the other states.
"""

import numpy as np

from frugal_cli.inference.permutation.plans import BATCH, Plan
from frugal_cli.inference.statistics.sums import Tile
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

_LABELS, _PAIRS, _RESIDUALS = range(3)
_SCHEMES = {"labels": _LABELS, "pairs": _PAIRS, "residuals": _RESIDUALS}
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_WIDE = 12
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)


@kernel(inline=True)
def _mix(state: np.uint64) -> np.uint64:
    """SplitMix64's output (Steele, Lea and Flood 2014); its state advances by _GOLDEN."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel(inline=True)
def _below(bits: np.uint64, size: int) -> np.uint64:
    """A number in [0, size) from the low 32 bits."""
    return ((bits & _LOW_HALF) * np.uint64(size)) >> _HALF


@kernel(inline=True)
def _pick(scheme: int, bits: np.uint64, first: int, rows: int) -> tuple[np.uint64, np.uint64]:
    """Two slots to transpose. Pairs and residuals may stay put: a lazy walk avoids periodicity."""
    if scheme == _LABELS:
        return _below(bits, first), np.uint64(first) + _below(bits >> _HALF, rows - first)
    if scheme == _PAIRS:
        pair = _below(bits, first + 1)
        return pair, pair + np.uint64(first if pair < first else 0)
    return _below(bits, rows), _below(bits >> _HALF, rows)


@kernel()
def _restart(scheme: int, first: int, shuffle: bool, seed: np.uint64, order: Array) -> None:
    """Set `order`, the subject in each slot, to the observed arrangement or to a random one."""
    for slot in range(len(order)):
        order[slot] = slot
    for slot in range((first if scheme == _PAIRS else len(order)) if shuffle else 0):
        seed += _GOLDEN
        if scheme == _PAIRS:
            other = slot + first * int(_below(_mix(seed), 2))
        else:
            other = slot + int(_below(_mix(seed), len(order) - slot))
        order[slot], order[other] = order[other], order[slot]


@kernel(inline=True)
def _transpose(weights: Array, features: Array, moves: Array, sums: Array) -> None:
    """The online update: each move takes subject i from slot a to slot b, and subject j from b to a."""
    count, width = sums.shape
    for k in range(count):
        # The longer loop goes inside.
        if width < _WIDE:
            for column in range(width):
                total = sums[k, column]
                for step in range(moves.shape[1]):
                    a, b, i, j = moves[0, step], moves[1, step], moves[2, step], moves[3, step]
                    total += (weights[k, a] - weights[k, b]) * (
                        features[k, j, column] - features[k, i, column]
                    )
                sums[k, column] = total
        else:
            for step in range(moves.shape[1]):
                a, b, i, j = moves[0, step], moves[1, step], moves[2, step], moves[3, step]
                weight = weights[k, a] - weights[k, b]
                for column in range(width):
                    sums[k, column] += weight * (features[k, j, column] - features[k, i, column])


@kernel(fast=True)
def _walk(
    weights: Array, features: Array, scheme: int, first: int, stride: int, seeds: Array, turn: int, out: Array
) -> None:
    """Fill `out` (sums, draws, columns). With `turn` ≥ 0, that many draws precede the observed state."""
    count, rows, width = features.shape
    order, sums = np.empty(rows, np.uint32), np.empty((count, width))
    moves, draw = np.empty((4, stride), np.uint32), 0
    for batch in range(len(seeds)):
        state = seeds[batch]
        holds_observed = batch == 0 and turn >= 0
        for place in range(BATCH - 1 if holds_observed else BATCH):
            if place == 0 or (holds_observed and place == turn):
                _restart(scheme, first, not holds_observed, _mix(state), order)
                sums.fill(0)
                for k in range(count):
                    for slot in range(rows):
                        weight, subject = weights[k, slot], order[slot]
                        for column in range(width):
                            sums[k, column] += weight * features[k, subject, column]
            for step in range(stride):
                state += _GOLDEN
                a, b = _pick(scheme, _mix(state), first, rows)
                moves[0, step], moves[1, step], moves[2, step], moves[3, step] = a, b, order[a], order[b]
                order[a], order[b] = order[b], order[a]
            _transpose(weights, features, moves, sums)
            for k in range(count):
                for column in range(width):
                    out[k, draw, column] = sums[k, column]
            draw += 1


@kernel(fast=True)
def _shuffle(features: Array, chosen: int, seeds: Array, out: Array) -> None:
    """Fill `out` (columns, draws) with sums of `features` (columns, rows) over `chosen` random rows."""
    width, rows = features.shape
    order = np.empty(rows, np.uint32)
    state = seeds[0]
    for draw in range(out.shape[1]):
        if draw % BATCH == 0:
            state = seeds[draw // BATCH]
            for slot in range(rows):
                order[slot] = slot
        # Fisher and Yates's shuffle, stopped once the group is full; one number serves two swaps.
        bits = state
        for slot in range(chosen):
            if slot & 1:
                bits >>= _HALF
            else:
                state += _GOLDEN
                bits = _mix(state)
            here = np.uint64(slot)
            other = here + _below(bits, rows - slot)
            order[here], order[other] = order[other], order[here]
        for column in range(width):
            total = 0.0
            for slot in range(chosen):
                total += features[column, order[slot]]
            out[column, draw] = total


def _batch_seeds(plan: Plan, batches: range) -> Array:
    generator = np.random.PCG64(plan.seed)
    generator.advance(batches.start)
    return np.asarray(generator.random_raw(len(batches)))


def walked_sums(tile: Tile, plan: Plan, batches: range) -> Array:
    """The tile's sums (sums, draws, columns) after every `plan.stride` transpositions."""
    weights, features = (
        array[np.minimum(np.arange(tile.sums), len(array) - 1)].astype(np.float64, order="C")
        for array in (tile.weights, tile.features)
    )
    scheme, first = plan.shuffling.scheme, plan.shuffling.first
    if scheme == "signs":
        # To flip a sign is to swap a subject with its own negative.
        scheme, first = "pairs", plan.shuffling.rows
        weights, features = np.hstack([weights, 0 * weights]), np.hstack([features, -features])
    turn = int(np.random.default_rng([plan.seed, 1]).integers(BATCH)) if batches.start == 0 else -1
    out = np.empty((tile.sums, plan.count(batches), features.shape[2]))
    _walk(weights, features, _SCHEMES[scheme], first, plan.stride, _batch_seeds(plan, batches), turn, out)
    return out


def shuffled_sums(tile: Tile, plan: Plan, batches: range) -> Array:
    """The first group's sums for independent relabellings. For a few elements this beats a product."""
    count, rows, width = tile.features.shape
    features = np.array(tile.features.transpose(0, 2, 1).reshape(-1, rows), np.float64, order="C")
    out = np.empty((len(features), plan.count(batches)))
    first, second = plan.shuffling.first, plan.shuffling.second
    _shuffle(features, min(first, second), _batch_seeds(plan, batches), out)
    if second < first:
        out = features.sum(axis=1, keepdims=True) - out
    return out.reshape(count, width, -1).transpose(0, 2, 1)
