"""Expansion in a mesh's own Laplace–Beltrami eigenfunctions, a band of the spectrum at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from frugal_cli.geometry.harmonics.fit import Expansion
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError

BAND = 80
_SMALL_MESH = 500
_UNSOLVED = (
    "The mesh's eigenfunctions could not all be found. Remesh it, or use --basis harmonic with --sphere."
)


def mesh_laplacian(vertices: Array, triangles: Array) -> tuple[Any, Array]:
    """The cotangent stiffness matrix, and each vertex's area: a third of its triangles'."""
    corners = vertices[triangles]
    edges = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    # A triangle with no area has infinite cotangents, and covers nothing.
    real = areas > 1e-12 * areas.mean()
    edges, areas, triangles = edges[real], areas[real], triangles[real]
    local = edges @ edges.mT / (4 * areas[:, None, None])
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sparse.csc_array((local.ravel(), places), shape=(len(vertices),) * 2)
    return stiffness, np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), len(vertices))


def _factorise(operator: Any, shift: float, pivoting: float) -> Any:
    shifted = (operator - shift * sparse.eye_array(operator.shape[0])).tocsc()
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options={"SymmetricMode": True})


def _nearest(operator: Any, shift: float, count: int) -> tuple[Array, Array]:
    inverse = LinearOperator(operator.shape, _factorise(operator, shift, 1e-3).solve, dtype=float)
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    values, vectors = eigsh(operator, count, sigma=shift, OPinv=inverse, v0=start, tol=1e-11)
    order = np.argsort(values)
    return values[order], vectors[:, order]


def _count_below(operator: Any, value: float) -> int:
    """By Sylvester's law of inertia, the negative pivots count the eigenvalues below a shift."""
    return int((_factorise(operator, value, 0.0).U.diagonal() < 0).sum())


def spectrum_bands(operator: Any, functions: int) -> Iterator[tuple[Array, Array]]:
    """The lowest eigenvalues and orthonormal eigenvectors of a sparse symmetric matrix, in rising bands."""
    size = operator.shape[0]
    if size <= _SMALL_MESH:
        values, vectors = np.linalg.eigh(operator.toarray())
        yield values[:functions], vectors[:, :functions]
        return
    done, edge, ahead, count = 0, -0.1, 0.0, min(BAND, functions + 12)
    while done < functions:
        shift = edge + ahead
        values, vectors = _nearest(operator, shift, count)
        first = int(np.searchsorted(values, edge))
        if np.abs(values - shift).max() < ahead or count - first < 2:
            # The band does not join the last one, or adds nothing to it.
            ahead, count = ahead / 2, _widened(count, size)
            continue
        # Cut in a wide gap, so that no eigenspace is shared between two bands.
        tail = max(first, count - 12)
        stop = tail + int(np.diff(values[tail:]).argmax()) + 1
        new_edge = float(values[stop - 1] + values[stop]) / 2
        if _count_below(operator, new_edge) != done + stop - first:
            count = _widened(count, size)
            continue
        wanted = slice(first, min(stop, first + functions - done))
        yield values[wanted], vectors[:, wanted]
        done, edge, ahead, count = done + stop - first, new_edge, 0.4 * float(values[-1] - values[0]), BAND


def _widened(count: int, size: int) -> int:
    if count > min(4 * BAND, size // 2):
        raise RunError(_UNSOLVED)
    return count + BAND // 2


def fit_eigenfunctions(
    stiffness: Any, areas: Array, values: Array, degree: int, *, bandwidth: float = 0.0
) -> Expansion:
    """Least squares, weighted by vertex area, in the first (degree + 1)² eigenfunctions.

    They are orthogonal under those weights, so each band is fitted to the residual once and then
    dropped. The surface is scaled to the unit sphere's area, so that a bandwidth means what it does there.
    """
    root = np.sqrt(areas * 4 * np.pi / areas.sum())
    scaling = sparse.diags_array(1 / root)
    residual, fitted = values * root[:, None], np.zeros(values.shape)
    eigenvalues, coefficients = [], []
    for band, vectors in spectrum_bands(scaling @ stiffness @ scaling, (degree + 1) ** 2):
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(band))])
        eigenvalues.append(np.maximum(band, 0))
        coefficients.append(vectors.T @ residual)
        residual -= vectors @ coefficients[-1]
        fitted += vectors @ (np.exp(-bandwidth * eigenvalues[-1])[:, None] * coefficients[-1])
    spectrum, found = np.concatenate(eigenvalues), np.concatenate(coefficients)
    left = np.cumsum(np.r_[(found**2).sum(axis=1), (residual**2).sum()][::-1])[::-1]
    errors = np.sqrt(left[np.arange(1, degree + 2) ** 2] / (4 * np.pi))
    return Expansion(spectrum, np.exp(-bandwidth * spectrum), found, fitted / root[:, None], errors, 1, True)
