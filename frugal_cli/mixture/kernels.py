"""The E-step and the scores, fused: each group of 16 voxels goes from features to sums in one visit.

`voxels` is (features, n) float32. `features` is a tuple as long as there are features, which makes
their number a constant of the compiled code. `tails` is None for Gaussians, and numba compiles the
other family's branches away. `model.Mixture.packed` gives the parameters; logarithms are in base 2.
"""

from typing import Any

from frugal_cli.mixture.simd import WIDTH, exp2, filled, load, log2, maximum, registers, store
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# float32 sums are emptied into float64 after this many voxels, 256 in each lane.
BLOCK = 4096
# Bounds a Gaussian's weight 1/δ², which is infinite on its axes.
SMALLEST_SQUARE = 1e-12


@kernel(inline=True)
def _fetch(voxels: Array, start: int, features: tuple[int, ...], y: Any, spare: Array) -> Any:
    """Put the voxels from `start` in `y`. Returns 1 in the lanes that hold one, and 0 past the end."""
    n = voxels.shape[1]
    if start + WIDTH <= n:
        for m in range(len(features)):
            y[m] = load(voxels, m * n + start)
        return filled(1.0)
    for m in range(len(features)):
        for lane in range(WIDTH):
            spare[lane] = voxels[m, min(start + lane, n - 1)]
        y[m] = load(spare, 0)
    for lane in range(WIDTH):
        spare[lane] = start + lane < n
    return load(spare, 0)


@kernel(allocates=False)
def _posterior(
    y: Any,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    shares: Array,
    squares: Array,
    logs: Array,
) -> tuple[Any, Any]:
    """The log density, and the factor that turns `shares` into responsibilities.

    For each component and axis, `squares` gets δ²/2 in base-2 units (Gaussian) or q = 1 + δ²/ν (MST),
    and `logs` gets log q.
    """
    count = len(features)
    centred = registers(features)
    top = filled(-3e38)
    for k in range(len(peaks)):
        for m in range(count):
            centred[m] = y[m] - means[k, m]
        log_joint = filled(peaks[k])
        for m in range(count):
            z = centred[0] * whitening[k, m, 0]
            for j in range(1, count):
                z += centred[j] * whitening[k, m, j]
            at = (k * count + m) * WIDTH
            if tails is None:
                log_joint -= z * z
                if len(squares):
                    store(squares, at, z * z)
            else:
                q = z * z + 1.0
                log_q = log2(q)
                log_joint -= log_q * tails[k, m]
                store(squares, at, q)
                store(logs, at, log_q)
        store(shares, k * WIDTH, log_joint)
        top = maximum(top, log_joint)
    total = filled(0.0)
    for k in range(len(peaks)):
        share = exp2(load(shares, k * WIDTH) - top)
        store(shares, k * WIDTH, share)
        total += share
    return top + log2(total), 1.0 / total


@kernel(inline=True)
def _add(sums: Array, slot: int, value: Any) -> int:
    store(sums, slot * WIDTH, load(sums, slot * WIDTH) + value)
    return slot + 1


@kernel(inline=True)
def _add_moments(sums: Array, slot: int, weight: Any, centred: Any, features: tuple[int, ...]) -> int:
    """The lower triangle of weight · [1, d][1, d]ᵀ, row by row."""
    slot = _add(sums, slot, weight)
    for i in range(len(features)):
        weighted = weight * centred[i]
        slot = _add(sums, slot, weighted)
        for j in range(len(features)):
            if j <= i:
                slot = _add(sums, slot, weighted * centred[j])
    return slot


@kernel(fast=True, allocates=False)
def _empty_into(totals: Array, sums: Array) -> None:
    for slot in range(len(totals)):
        total = 0.0
        for lane in range(WIDTH):
            total += sums[slot * WIDTH + lane]
        totals[slot] += total
        store(sums, slot * WIDTH, filled(0.0))


@kernel(allocates=False)
def accumulate(
    voxels: Array,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    shares: Array,
    squares: Array,
    logs: Array,
    spare: Array,
    sums: Array,
    totals: Array,
) -> None:
    """Add to `totals` the log density, then for each component, with responsibility t,

    - Gaussian: the moments about its mean, weighted by t
    - MST: t, then for each axis t log q and the moments weighted by t / q
    """
    count = len(features)
    y, centred = registers(features), registers(features)
    for block in range(0, voxels.shape[1], BLOCK):
        for start in range(block, min(block + BLOCK, voxels.shape[1]), WIDTH):
            present = _fetch(voxels, start, features, y, spare)
            log_density, scale = _posterior(
                y, features, means, whitening, peaks, tails, shares, squares, logs
            )
            scale *= present
            slot = _add(sums, 0, log_density * present)
            for k in range(len(peaks)):
                responsibility = load(shares, k * WIDTH) * scale
                for m in range(count):
                    centred[m] = y[m] - means[k, m]
                if tails is None:
                    slot = _add_moments(sums, slot, responsibility, centred, features)
                else:
                    slot = _add(sums, slot, responsibility)
                    for m in range(count):
                        at = (k * count + m) * WIDTH
                        slot = _add(sums, slot, responsibility * load(logs, at))
                        slot = _add_moments(sums, slot, responsibility / load(squares, at), centred, features)
        _empty_into(totals, sums)


@kernel(allocates=False)
def evaluate(
    voxels: Array,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    shares: Array,
    squares: Array,
    logs: Array,
    spare: Array,
    gains: Array,
    log_densities: Array,
    proximities: Array,
) -> None:
    """Each voxel's log density and, unless `proximities` is empty, max over m of Σ_k t_k gain_km / square_km.

    Both outputs are padded to a whole number of lanes.
    """
    count = len(features)
    y = registers(features)
    for start in range(0, voxels.shape[1], WIDTH):
        _fetch(voxels, start, features, y, spare)
        log_density, scale = _posterior(y, features, means, whitening, peaks, tails, shares, squares, logs)
        store(log_densities, start, log_density)
        if len(proximities):
            nearest = filled(0.0)
            for m in range(count):
                weight = filled(0.0)
                for k in range(len(peaks)):
                    square = maximum(load(squares, (k * count + m) * WIDTH), SMALLEST_SQUARE)
                    weight += load(shares, k * WIDTH) * gains[k, m] / square
                nearest = maximum(nearest, weight)
            store(proximities, start, nearest * scale)
