"""Least squares in spherical harmonics by iterative residual fitting (Chung et al. 2007)."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry.harmonics.basis import (
    VertexGrid,
    evaluate_series,
    from_moments,
    legendre_series,
    to_series,
    vertex_moments,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

# The fit has converged when |Yᵀ residual| / |Yᵀ f| is below this.
TOLERANCE = 1e-12
MAX_PASSES = 5_000
# The fit moves on to the next degree once a pass removes less than this share of the squared error.
_MIN_GAIN = 1e-4
_MAX_EARLY_PASSES = 30
_COLUMNS_PER_BATCH = 8


@dataclass(frozen=True, eq=False)
class Expansion:
    """A fit in (degree + 1)² functions, of which 2l + 1 have degree l.

    `coefficients` (functions, columns) are unweighted. `fitted` (vertices, columns) has the heat
    kernel's `weights`, exp(−eigenvalue × bandwidth). `errors` (degree + 1,) are the RMS lengths of
    the unweighted residual when the fit stops at each degree.
    """

    eigenvalues: Array
    weights: Array
    coefficients: Array
    fitted: Array
    errors: Array
    passes: int
    converged: bool


def degrees_and_orders(degree: int) -> tuple[Array, Array]:
    """l and m of each function: (0, 0), (1, −1), (1, 0), (1, 1), (2, −2), ..."""
    degrees = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    return degrees, np.arange(len(degrees)) - degrees * (degrees + 1)


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("mlc,mlc->c", first.conj(), second).real)


def _refit(
    grid: VertexGrid, table: Array, target: Array, found: Array, squares: Array, last: bool
) -> tuple[Array, int, bool]:
    """Improve `found` in place. Returns each column's squared error, the passes, and whether it converged.

    These are conjugate gradients on the normal equations. A single fit of the residual would be least
    squares only on evenly spread vertices.
    """

    def gram(coefficients: Array) -> Array:
        return from_moments(table, grid.moments(to_series(table, coefficients)))

    residual = target - gram(found)
    error, goal = squares - _dot(found, target + residual), TOLERANCE**2 * _dot(target, target)
    direction, size = residual.copy(), _dot(residual, residual)
    for passes in range(MAX_PASSES if last else _MAX_EARLY_PASSES):
        active = size > goal
        if not active.any():
            break
        effect = gram(direction)
        curvature = _dot(direction, effect)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        found += step * direction
        residual -= step * effect
        error -= step * size
        if not last and (step * size <= _MIN_GAIN * np.abs(error)).all():
            return error, passes + 1, False
        previous, size = size, _dot(residual, residual)
        direction = residual + direction * np.divide(size, previous, out=np.zeros_like(size), where=active)
    return error, passes, bool((size <= goal).all())


def _fit_columns(
    density: Array, table: Array, moments: Array, squares: Array
) -> tuple[Array, Array, int, bool]:
    """Raise the degree one at a time, each time fitting the residual of the degrees before."""
    target = from_moments(table, moments)
    found, errors = np.zeros_like(target), np.empty(len(target))
    for degree in range(len(target)):
        part = np.s_[: degree + 1, : degree + 1]
        grid, last = VertexGrid(density, degree), degree == len(target) - 1
        error, passes, converged = _refit(grid, table, target[part], found[part], squares, last)
        errors[degree] = error.sum()
    return found, errors, passes, converged


def fit_harmonics(
    points: Array, values: Array, degree: int, *, bandwidth: float = 0.0, workers: Workers = SERIAL
) -> Expansion:
    """Minimise |values − Yβ|² for (vertices, columns) at unit vectors (vertices, 3).

    Vertices with a NaN are left out of the fit and stay NaN: across a hole, the series means nothing.
    """
    known = np.asarray(np.isfinite(values).all(axis=1))
    mean, table, count = values[known].mean(axis=0), legendre_series(degree), int(known.sum())
    density = vertex_moments(points, known[:, None].astype(float), 2 * degree, workers)[..., 0]
    degrees, orders = degrees_and_orders(degree)
    eigenvalues = np.arange(degree + 1.0) * np.arange(1, degree + 2)
    weights = np.exp(-eigenvalues * bandwidth)
    coefficients, fitted = np.empty((len(degrees), len(mean))), np.empty(values.shape)
    squares, passes, converged = np.zeros(degree + 1), 0, True
    for first in range(0, len(mean), _COLUMNS_PER_BATCH):
        batch = slice(first, first + _COLUMNS_PER_BATCH)
        offsets = np.where(known[:, None], values[:, batch] - mean[batch], 0)
        moments = vertex_moments(points, offsets, degree, workers)
        found, errors, used, done = _fit_columns(density, table, moments, (offsets**2).sum(axis=0))
        found[0, 0] += mean[batch] * np.sqrt(4 * np.pi)
        pairs = found[np.abs(orders), degrees]
        coefficients[:, batch] = np.where(orders[:, None] < 0, pairs.imag, pairs.real)
        fitted[:, batch] = evaluate_series(points, to_series(table, found * weights[:, None]), workers)
        squares, passes, converged = squares + errors, max(passes, used), converged and done
    fitted[~known] = np.nan
    errors = np.sqrt(np.maximum(squares, 0) / count)
    return Expansion(eigenvalues[degrees], weights[degrees], coefficients, fitted, errors, passes, converged)


def sphere_directions(vertices: Array) -> tuple[Array, float]:
    """Unit vectors from the centre of the best sphere, and how far the radii vary (SD over mean)."""
    middle = vertices.mean(axis=0)
    design = np.column_stack([2 * (vertices - middle), np.ones(len(vertices))])
    centre = middle + np.linalg.lstsq(design, ((vertices - middle) ** 2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(vertices - centre, axis=1)
    # A sphere that was made about the origin keeps it, whatever rounding did to its radii.
    if np.linalg.norm(centre) <= max(float(radii.std()), 1e-6 * float(radii.mean())):
        centre, radii = np.zeros(3), np.linalg.norm(vertices, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (vertices - centre) / radii[:, None], float(radii.std() / radii.mean())
