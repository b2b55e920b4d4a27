"""The E-step and the scores, fused: a tile of voxels goes from features to sums within the fastest cache.

`voxels` is (features, n) float32. `features` is a tuple as long as there are features, which makes
their number a constant of the compiled code. `tails` is None for Gaussians, and numba compiles the
other family's branches away. `model.Mixture.packed` gives the parameters; logarithms are in base 2.

The scratch arrays `tile`, `shares`, `squares` and `logs` are flat, in rows of `TILE` voxels.
"""

from frugal_cli.mixture.simd import (
    WIDTH,
    across,
    exp2,
    filled,
    increment,
    load,
    log2,
    maximum,
    registers,
    store,
    triangle_registers,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

TILE = 8 * WIDTH
# The rows of `tile`: the log density, the factor that turns `shares` into responsibilities, the features.
_LOG_DENSITY, _FACTOR, _FEATURES = 0, TILE, 2 * TILE
# float32 sums are emptied into float64 after this many voxels, 256 in each lane.
BLOCK = 4096
# Bounds a Gaussian's weight 1/δ², which is infinite on its axes.
SMALLEST_SQUARE = 1e-12


@kernel(allocates=False)
def _posterior(
    voxels: Array,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    tile: Array,
    shares: Array,
    squares: Array,
    logs: Array,
    start: int,
) -> int:
    """Fill the scratch arrays for the tile from `start`, and return how many voxels it has.

    For each component and axis, `squares` gets δ²/2 in base-2 units (Gaussian) or q = 1 + δ²/ν (MST),
    and `logs` gets log q. Past the last voxel, the log density and the factor are 0.
    """
    count, n = len(features), voxels.shape[1]
    size = n - start if n - start < TILE else TILE
    whole = size - size % WIDTH
    for m in range(count):
        for at in range(0, whole, WIDTH):
            store(tile, _FEATURES + m * TILE + at, load(voxels, m * n + start + at))
        for at in range(whole, size):
            tile[_FEATURES + m * TILE + at] = voxels[m, start + at]
    centred = registers(features)
    for k in range(len(peaks)):
        for at in range(0, size, WIDTH):
            for m in range(count):
                centred[m] = load(tile, _FEATURES + m * TILE + at) - means[k, m]
            log_joint = filled(peaks[k])
            for m in range(count):
                z = centred[0] * whitening[k, m, 0]
                for j in range(1, count):
                    z += centred[j] * whitening[k, m, j]
                if tails is None:
                    log_joint -= z * z
                    if len(squares):
                        store(squares, (k * count + m) * TILE + at, z * z)
                else:
                    q = z * z + 1.0
                    log_q = log2(q)
                    log_joint -= log_q * tails[k, m]
                    store(squares, (k * count + m) * TILE + at, q)
                    store(logs, (k * count + m) * TILE + at, log_q)
            store(shares, k * TILE + at, log_joint)
    for at in range(0, size, WIDTH):
        top, total = filled(-3e38), filled(0.0)
        for k in range(len(peaks)):
            top = maximum(top, load(shares, k * TILE + at))
        for k in range(len(peaks)):
            share = exp2(load(shares, k * TILE + at) - top)
            store(shares, k * TILE + at, share)
            total += share
        store(tile, _LOG_DENSITY + at, top + log2(total))
        store(tile, _FACTOR + at, 1.0 / total)
    for at in range(size, whole + WIDTH if size > whole else 0):
        tile[_LOG_DENSITY + at] = tile[_FACTOR + at] = 0
    return size


@kernel(allocates=False)
def accumulate(
    voxels: Array,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    tile: Array,
    shares: Array,
    squares: Array,
    logs: Array,
    sums: Array,
    totals: Array,
) -> None:
    """Add to `totals` the log density, then for each component's axes (one for a Gaussian):

    t, t log q, and the lower triangle of (t / q) [1, d][1, d]ᵀ. Here t is the responsibility, d the
    offset from the component's mean, and q is 1 for a Gaussian.
    """
    count, n = len(features), voxels.shape[1]
    centred, moments = registers(features), triangle_registers(features)
    triangle, axes = (count + 1) * (count + 2) // 2, 1 if tails is None else count
    for start in range(0, n, TILE):
        size = _posterior(
            voxels, features, means, whitening, peaks, tails, tile, shares, squares, logs, start
        )
        for at in range(0, size, WIDTH):
            increment(sums, 0, load(tile, _LOG_DENSITY + at))
        for axis in range(len(peaks) * axes):
            k = axis // axes
            mass = log_sum = filled(0.0)
            for slot in range(triangle):
                moments[slot] = filled(0.0)
            for at in range(0, size, WIDTH):
                weight = load(shares, k * TILE + at) * load(tile, _FACTOR + at)
                mass += weight
                if tails is not None:
                    log_sum += weight * load(logs, axis * TILE + at)
                    weight /= load(squares, axis * TILE + at)
                moments[0] += weight
                for i in range(count):
                    centred[i] = load(tile, _FEATURES + i * TILE + at) - means[k, i]
                    weighted, row = weight * centred[i], (i + 1) * (i + 2) // 2
                    moments[row] += weighted
                    for j in range(count):
                        if j <= i:
                            moments[row + 1 + j] += weighted * centred[j]
            first = (1 + axis * (2 + triangle)) * WIDTH
            increment(sums, first, mass)
            increment(sums, first + WIDTH, log_sum)
            for slot in range(triangle):
                increment(sums, first + (2 + slot) * WIDTH, moments[slot])
        if (start + TILE) % BLOCK == 0 or start + TILE >= n:
            for slot in range(len(totals)):
                totals[slot] += across(load(sums, slot * WIDTH))
                store(sums, slot * WIDTH, filled(0.0))


@kernel(allocates=False)
def evaluate(
    voxels: Array,
    features: tuple[int, ...],
    means: Array,
    whitening: Array,
    peaks: Array,
    tails: Array | None,
    tile: Array,
    shares: Array,
    squares: Array,
    logs: Array,
    gains: Array,
    log_densities: Array,
    proximities: Array,
) -> None:
    """Each voxel's log density and, unless `proximities` is empty, max over m of Σ_k t_k gain_km / square_km.

    Both outputs are padded to a whole number of lanes.
    """
    count = len(features)
    for start in range(0, voxels.shape[1], TILE):
        size = _posterior(
            voxels, features, means, whitening, peaks, tails, tile, shares, squares, logs, start
        )
        for at in range(0, size, WIDTH):
            store(log_densities, start + at, load(tile, _LOG_DENSITY + at))
            if len(proximities):
                nearest = filled(0.0)
                for m in range(count):
                    weight = filled(0.0)
                    for k in range(len(peaks)):
                        square = maximum(load(squares, (k * count + m) * TILE + at), SMALLEST_SQUARE)
                        weight += load(shares, k * TILE + at) * gains[k, m] / square
                    nearest = maximum(nearest, weight)
                store(proximities, start + at, nearest * load(tile, _FACTOR + at))
