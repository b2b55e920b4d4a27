"""Mahalanobis distances at every voxel at once. A symmetric matrix is its lower triangle, row by row."""

import numpy as np

from frugal_cli.runtime.arrays import Array


def pairs(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size)


def diagonal(size: int) -> Array:
    return np.asarray(np.equal(*pairs(size)))


def outer_products(vectors: Array) -> Array:
    """v vᵀ for each voxel: (features, n) to (pairs, n)."""
    return np.array([vectors[i] * vectors[j] for i, j in zip(*pairs(len(vectors)), strict=True)])


def squared_distances(covariances: Array, vectors: Array, ridge: float) -> Array:
    """vᵀ C⁻¹ v by Cholesky factorisation, over the components of each v that are not NaN.

    No pivot falls below the share `ridge` of its variance.
    """
    factor: list[list[Array]] = []
    whitened: list[Array] = []
    entries, observed = iter(covariances), ~np.isnan(vectors)
    for i, component in enumerate(np.where(observed, vectors, np.float32(0))):
        row: list[Array] = []
        for j in range(i):
            # With no covariance, a missing component drops out of the distance.
            covariance = next(entries) * (observed[i] & observed[j])
            row.append((covariance - sum(a * b for a, b in zip(row, factor[j], strict=False))) / factor[j][j])
        variance = next(entries)
        pivot = np.sqrt(np.maximum(variance - sum(a * a for a in row), ridge * np.abs(variance)))
        whitened.append((component - sum(a * z for a, z in zip(row, whitened, strict=True))) / pivot)
        factor.append([*row, pivot])
    return np.asarray(sum(z * z for z in whitened))
