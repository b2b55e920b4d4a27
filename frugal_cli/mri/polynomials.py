"""Polynomials of position, which model every bias and gain field, and their least-squares fit."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from frugal_cli.runtime.arrays import Array


def powers(coordinates: Array, degree: int) -> Array:
    return np.array([coordinates**power for power in range(degree + 1)]).T


class PolynomialBasis:
    """Products of a polynomial along each axis, up to a total `degree`, of coordinates from −1 to 1.

    `family` is Legendre polynomials or plain `powers`. `exponents` (terms, 3) are each term's degrees along
    the axes, which `axis_degrees` may limit, and `degrees` are their sums.
    """

    def __init__(
        self, degree: int, family: Callable[..., Array] = legvander, axis_degrees: Array | None = None
    ) -> None:
        self._degree, self._family = degree, family
        exponents = np.indices((degree + 1,) * 3).reshape(3, -1).T
        limits = degree if axis_degrees is None else axis_degrees
        self.exponents = exponents[(exponents.sum(axis=1) <= degree) & (exponents <= limits).all(axis=1)]
        self.degrees = self.exponents.sum(axis=1)

    def at(self, coordinates: Sequence[Array] | Array) -> Array:
        """The terms (terms, n) at coordinates (3, n)."""
        x, y, z = (self._family(along, self._degree).T for along in coordinates)
        return np.array([x[a] * y[b] * z[c] for a, b, c in self.exponents])

    def on_grid(self, coefficients: Array, axes: Sequence[Array]) -> Array:
        """The field (x, y, z) at every combination of the `axes`' coordinates, in the coefficients' type."""
        field = np.zeros((self._degree + 1,) * 3, coefficients.dtype)
        field[tuple(self.exponents.T)] = coefficients
        for along in axes:
            field = np.tensordot(field, self._family(along, self._degree).astype(field.dtype), (0, 1))
        return field


def fit_field(terms: Array, values: Array, weights: Array, ridge: Array | None = None) -> Array:
    """The coefficients of `terms` (terms, n), by weighted least squares with a `ridge` penalty on each.

    The ridge keeps the field flat where no voxel measures it. Without one, the solution has the least norm.
    """
    weighted = terms * weights
    normal, moments = weighted @ terms.T, weighted @ values
    if ridge is None:
        return np.asarray(np.linalg.lstsq(normal, moments, rcond=1e-10)[0])
    return np.asarray(np.linalg.solve(normal + np.diag(ridge), moments))
