"""Compiled algebra of symmetric 3 × 3 matrices, packed as xx xy yy xz yz zz.

Eigenvectors come from Jacobi rotations. Unlike the closed-form roots of the cubic, these stay
orthonormal when eigenvalues repeat, and they have no branches, so they vectorise across matrices.
"""

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

_BLOCK = 128
_MAX_SWEEPS = 12
_NEGLIGIBLE = 1e-17
# Rows of the scratch block: the diagonal, the entry opposite each diagonal one, then the eigenvectors.
_OFF, _VECTORS, _SCALE = 3 * _BLOCK, 6 * _BLOCK, 15 * _BLOCK


@kernel(fast=True, inline=True)
def _rotate(work: Array, p: int, q: int, r: int) -> None:
    """Zero the entry (p, q) of every matrix in the block; r is the third index."""
    for i in range(_BLOCK):
        entry = work[_OFF + r * _BLOCK + i]
        half = 0.5 * (work[q * _BLOCK + i] - work[p * _BLOCK + i])
        # Flushing to zero avoids slow subnormal numbers, and the 1e-150 avoids 0 / 0.
        entry = entry if abs(entry) > 1e-100 else 0.0
        tangent = entry / (half + np.copysign(np.sqrt(half * half + entry * entry) + 1e-150, half))
        cosine = 1.0 / np.sqrt(1.0 + tangent * tangent)
        sine = tangent * cosine
        work[p * _BLOCK + i] -= tangent * entry
        work[q * _BLOCK + i] += tangent * entry
        work[_OFF + r * _BLOCK + i] = 0.0
        first, second = work[_OFF + q * _BLOCK + i], work[_OFF + p * _BLOCK + i]
        work[_OFF + q * _BLOCK + i] = cosine * first - sine * second
        work[_OFF + p * _BLOCK + i] = sine * first + cosine * second
        for axis in range(3):
            at_p, at_q = _VECTORS + (3 * p + axis) * _BLOCK + i, _VECTORS + (3 * q + axis) * _BLOCK + i
            first, second = work[at_p], work[at_q]
            work[at_p] = cosine * first - sine * second
            work[at_q] = sine * first + cosine * second


@kernel(fast=True)
def eigen(packed: Array, values: Array, vectors: Array) -> None:
    """Fill `values` (3, m), in no order, and `vectors` (3, 3, m), one per row, from `packed` (m, 6)."""
    work = np.empty(16 * _BLOCK)
    for start in range(0, len(packed), _BLOCK):
        size = min(_BLOCK, len(packed) - start)
        work[:] = 0.0
        for i in range(size):
            xx, xy, yy = packed[start + i, 0], packed[start + i, 1], packed[start + i, 2]
            xz, yz, zz = packed[start + i, 3], packed[start + i, 4], packed[start + i, 5]
            scale = abs(xx) + abs(yy) + abs(zz) + abs(xy) + abs(xz) + abs(yz) + 1e-300
            inverse = 1.0 / scale
            work[i], work[_BLOCK + i], work[2 * _BLOCK + i] = xx * inverse, yy * inverse, zz * inverse
            work[_OFF + i], work[_OFF + _BLOCK + i] = yz * inverse, xz * inverse
            work[_OFF + 2 * _BLOCK + i], work[_SCALE + i] = xy * inverse, scale
            for axis in range(3):
                work[_VECTORS + 4 * axis * _BLOCK + i] = 1.0
        for _ in range(_MAX_SWEEPS):
            _rotate(work, 0, 1, 2)
            _rotate(work, 0, 2, 1)
            _rotate(work, 1, 2, 0)
            unfinished = 0
            for i in range(_OFF, _VECTORS):
                unfinished += abs(work[i]) > _NEGLIGIBLE
            if unfinished == 0:
                break
        for j in range(3):
            for i in range(size):
                values[j, start + i] = work[j * _BLOCK + i] * work[_SCALE + i]
            for axis in range(3):
                for i in range(size):
                    vectors[j, axis, start + i] = work[_VECTORS + (3 * j + axis) * _BLOCK + i]


@kernel(fast=True)
def compose(values: Array, vectors: Array, packed: Array) -> None:
    """Fill `packed` with Σ_j values_j v_j v_jᵀ."""
    for i in range(len(packed)):
        xx = xy = yy = xz = yz = zz = 0.0
        for j in range(3):
            value, x, y, z = values[j, i], vectors[j, 0, i], vectors[j, 1, i], vectors[j, 2, i]
            xx, xy, yy = xx + value * x * x, xy + value * x * y, yy + value * y * y
            xz, yz, zz = xz + value * x * z, yz + value * y * z, zz + value * z * z
        packed[i, 0], packed[i, 1], packed[i, 2] = xx, xy, yy
        packed[i, 3], packed[i, 4], packed[i, 5] = xz, yz, zz


@kernel(fast=True)
def sandwich(outer: Array, inner: Array, packed: Array) -> None:
    """Fill `packed` with A X A, for A in `outer` and X in `inner`."""
    for i in range(len(packed)):
        a, b, c, d, e, f = outer[i, 0], outer[i, 1], outer[i, 2], outer[i, 3], outer[i, 4], outer[i, 5]
        xx, xy, yy, xz, yz, zz = inner[i, 0], inner[i, 1], inner[i, 2], inner[i, 3], inner[i, 4], inner[i, 5]
        x, y, z = a * xx + b * xy + d * xz, a * xy + b * yy + d * yz, a * xz + b * yz + d * zz
        packed[i, 0] = x * a + y * b + z * d
        x, y, z = b * xx + c * xy + e * xz, b * xy + c * yy + e * yz, b * xz + c * yz + e * zz
        packed[i, 1], packed[i, 2] = x * a + y * b + z * d, x * b + y * c + z * e
        x, y, z = d * xx + e * xy + f * xz, d * xy + e * yy + f * yz, d * xz + e * yz + f * zz
        packed[i, 3], packed[i, 4] = x * a + y * b + z * d, x * b + y * c + z * e
        packed[i, 5] = x * d + y * e + z * f


@kernel(fast=True, allocates=False)
def accumulate(logs: Array, metric: Array, count: Array, mean: Array, scatter: Array) -> None:
    """Welford's update at each element where `logs` (m, q) is not NaN, for matrices of any size."""
    for i in range(len(logs)):
        if not np.isnan(logs[i, 0]):
            count[i] += 1
            share, squared = 1.0 / count[i], 0.0
            for j in range(logs.shape[1]):
                change = logs[i, j] - mean[i, j]
                mean[i, j] += share * change
                squared += metric[j] * change * change
            scatter[i] += (1 - share) * squared
