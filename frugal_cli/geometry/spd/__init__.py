"""Symmetric matrices and their functions.

Matrices are packed as (m, q), with q = n (n + 1) / 2: the lower triangle row by row, which for tensors
is xx xy yy xz yz zz. A row of NaN is a missing matrix, and stays so through every function.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry.spd import kernels as spd_kernels
from frugal_cli.runtime.arrays import Array

TENSOR_ENTRIES = 6
# Matrices handled at once: their eigenvectors then stay in the processor's cache.
_BLOCK_VALUES = 6 * 4000


def matrix_size(entries: int) -> int:
    return math.isqrt(2 * entries)


def pack(matrices: Array) -> Array:
    rows, columns = np.tril_indices(matrices.shape[-1])
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return np.asarray(flat.take(rows * matrices.shape[-1] + columns, axis=-1))


def unpack(packed: Array) -> Array:
    index = np.arange(matrix_size(packed.shape[-1]))
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return np.asarray(packed.take(row * (row + 1) // 2 + column, axis=-1))


def isometry(entries: int) -> Array:
    """Factors (q,) that make a packed matrix's Euclidean length its Frobenius norm."""
    return np.where(pack(np.eye(matrix_size(entries))) == 1, 1.0, math.sqrt(2))


def squared_norm(packed: Array) -> Array:
    return np.asarray(packed**2 @ isometry(packed.shape[-1]) ** 2)


def trace(packed: Array) -> Array:
    return np.asarray(packed @ pack(np.eye(matrix_size(packed.shape[-1]))))


def blocks(packed: Array) -> list[slice]:
    step = max(1, _BLOCK_VALUES // packed.shape[1])
    return [slice(start, start + step) for start in range(0, len(packed), step)]


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues (n, m), in no order, and eigenvectors (n, n, m) with the vector's number first."""

    values: Array
    vectors: Array

    def compose(self, values: Array) -> Array:
        """The packed matrices with these eigenvectors and other eigenvalues."""
        if len(values) == 3:
            packed = np.empty((values.shape[1], TENSOR_ENTRIES))
            spd_kernels.compose(np.ascontiguousarray(values), self.vectors, packed)
            return packed
        columns = self.vectors.T
        return pack(columns * values.T[:, None] @ columns.swapaxes(1, 2))

    @property
    def resolved(self) -> Array:
        """The eigenvalues of SPD matrices, floored since rounding can make the smallest negative."""
        return np.asarray(np.maximum(self.values, self.values.max(axis=0) * np.finfo(float).eps / 8))


def decompose(packed: Array) -> Spectrum:
    if packed.shape[1] == TENSOR_ENTRIES:
        spectrum = Spectrum(np.empty((3, len(packed))), np.empty((3, 3, len(packed))))
        spd_kernels.eigen(np.ascontiguousarray(packed, float), spectrum.values, spectrum.vectors)
        return spectrum
    present: Array = np.asarray(np.isfinite(packed).all(axis=1))
    values, vectors = np.linalg.eigh(unpack(np.where(present[:, None], packed, 0.0)))
    values[~present] = np.nan
    return Spectrum(values.T, vectors.T)


def _apply(packed: Array, function: Callable[[Spectrum], Array]) -> Array:
    result = np.empty(packed.shape)
    for block in blocks(packed):
        spectrum = decompose(packed[block])
        result[block] = spectrum.compose(function(spectrum))
    return result


def log(packed: Array) -> Array:
    return _apply(packed, lambda spectrum: np.log(spectrum.resolved))


def exp(packed: Array) -> Array:
    return _apply(packed, lambda spectrum: np.exp(spectrum.values))


def checked_log(packed: Array, floor: float = 0) -> tuple[Array, Array]:
    """Logarithms, and each matrix's least eigenvalue, which is 0 if rounding could account for it.

    The logarithm is NaN unless that eigenvalue is above `floor`.
    """
    logs, least = np.empty(packed.shape), np.empty(len(packed))
    for block in blocks(packed):
        spectrum = decompose(packed[block])
        lowest = spectrum.values.min(axis=0)
        lowest[np.abs(lowest) <= len(spectrum.values) * np.finfo(float).eps * spectrum.values.max(axis=0)] = 0
        logs[block] = spectrum.compose(np.log(np.where(lowest > floor, spectrum.values, np.nan)))
        least[block] = lowest
    return logs, least


def roots(packed: Array) -> tuple[Array, Array]:
    """The square roots of SPD matrices, and their inverses."""
    spectrum = decompose(packed)
    root = np.sqrt(spectrum.resolved)
    return spectrum.compose(root), spectrum.compose(1 / root)


def sandwich(outer: Array, inner: Array) -> Array:
    """A X A, for symmetric A in `outer` and X in `inner`."""
    if outer.shape[1] == TENSOR_ENTRIES:
        packed = np.empty(inner.shape)
        spd_kernels.sandwich(np.ascontiguousarray(outer), np.ascontiguousarray(inner, float), packed)
        return packed
    matrices = unpack(outer)
    return pack(matrices @ unpack(inner) @ matrices)


def rotate(packed: Array, rotation: Array) -> Array:
    """R X Rᵀ, for one R (n, n) or one for each matrix (m, n, n)."""
    return pack(rotation @ unpack(packed) @ rotation.swapaxes(-1, -2))


def geodesic(start: Array, end: Array, fraction: Array) -> Array:
    """The affine-invariant geodesic A^½ (A^-½ B A^-½)^t A^½, at t = `fraction` (m,)."""
    root, inverse_root = roots(start)
    spectrum = decompose(sandwich(inverse_root, end))
    return sandwich(root, spectrum.compose(spectrum.resolved**fraction))


def anisotropy_and_diffusivity(tensors: Array) -> tuple[Array, Array]:
    """FA and MD of packed tensors, from their invariants."""
    diffusivity = trace(tensors) / 3
    deviation = squared_norm(tensors - diffusivity[:, None] * pack(np.eye(3)))
    return np.sqrt(1.5 * deviation / squared_norm(tensors)), diffusivity
