"""Real spherical harmonics at scattered points, without their design matrix.

Y_lm = c_lm P_l^|m|(cos θ) × cos mφ for m > 0, 1/√2 for m = 0 and sin |m|φ for m < 0: orthonormal on
the unit sphere, with no Condon–Shortley sign. P_l^m(cos θ) is a short series in cos kθ (m even) or
sin kθ (m odd), so a sum of harmonics is a double Fourier series, and sums over
vertices are matrix products of small tables of sines and cosines.

    coefficients   (m, l, columns) complex: β_{l,m} + i β_{l,−m} for m ≥ 0
    series         (m, k, columns) complex: f = Re Σ series[m, k] · wave_k(θ) · exp(−imφ)
    moments        (m, k, columns) complex: Σ over vertices of f · wave_k(θ) · exp(imφ)
"""

import numpy as np
from scipy import fft

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

_VERTICES_PER_BLOCK = 1024
_VERTICES_PER_PIECE = 16 * _VERTICES_PER_BLOCK


def waves(angles: Array, degree: int) -> Array:
    """(2, k, angles): cos kθ, then sin kθ."""
    phases = np.outer(np.arange(degree + 1), angles)
    return np.array([np.cos(phases), np.sin(phases)])


def legendre_series(degree: int) -> Array:
    """(m, l, k): the harmonics' factor in θ as a series of waves, by the recurrence in l."""
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    values = np.zeros((degree + 1, degree + 1, len(angles)))
    values[0, 0] = np.sqrt(1 / (4 * np.pi))
    for n in range(1, degree + 1):
        m = np.arange(n)[:, None]
        earlier = np.sqrt(((n - 1) ** 2 - m**2) / (4 * (n - 1) ** 2 - 1)) * values[:n, n - 2]
        values[:n, n] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2)) * (
            np.cos(angles) * values[:n, n - 1] - earlier
        )
        values[n, n] = np.sqrt(1 + 1 / (2 * n)) * np.sin(angles) * values[n - 1, n - 1]
    values[1:] *= np.sqrt(2)
    # At these angles the waves are orthogonal.
    projection = waves(angles, degree) * 2 / len(angles)
    projection[:, 0] /= 2
    for order in range(degree + 1):
        values[order] = values[order] @ projection[order % 2].T
    return values


def _real_product(matrices: Array, values: Array) -> Array:
    """Real matrices times complex values, without a complex copy of the matrices."""
    return np.asarray((matrices @ np.ascontiguousarray(values).view(float)).view(complex))


def to_series(table: Array, coefficients: Array) -> Array:
    size = len(coefficients)
    return _real_product(table[:size, :size, :size].mT, coefficients)


def from_moments(table: Array, moments: Array) -> Array:
    """Yᵀf, laid out like the coefficients."""
    size = len(moments)
    return _real_product(table[:size, :size, :size], moments)


def _powers(base: Array, degree: int) -> Array:
    powers = np.ones((degree + 1, len(base)), complex)
    for k in range(degree):
        np.multiply(powers[k], base, out=powers[k + 1])
    return powers


def _tables(points: Array, degree: int) -> list[tuple[Array, Array]]:
    """For even and for odd m: the waves in θ (k, vertices), and cos mφ with sin mφ (m, 2, vertices)."""
    x, y, z = points.T
    polar = _powers(z + 1j * np.hypot(x, y), degree)
    around = _powers(np.exp(1j * np.arctan2(y, x)), degree)
    return [
        (np.ascontiguousarray(wave), np.stack([around[odd::2].real, around[odd::2].imag], axis=1))
        for odd, wave in enumerate((polar.real, polar.imag))
    ]


def _blocks(first: int, vertices: int) -> list[slice]:
    starts = range(first, min(first + _VERTICES_PER_PIECE, vertices), _VERTICES_PER_BLOCK)
    return [slice(start, start + _VERTICES_PER_BLOCK) for start in starts]


def vertex_moments(points: Array, values: Array, degree: int, workers: Workers = SERIAL) -> Array:
    """The moments of (vertices, columns) at unit vectors (vertices, 3)."""

    def sum_piece(first: int) -> Array:
        sums = np.zeros((values.shape[1], degree + 1, 2, degree + 1))
        for block in _blocks(first, len(points)):
            for odd, (wave, azimuthal) in enumerate(_tables(points[block], degree)):
                for total, column in zip(sums, values[block].T, strict=True):
                    product = azimuthal.reshape(-1, len(column)) @ (wave * column).T
                    total[odd::2] += product.reshape(-1, 2, degree + 1)
        return np.asarray((sums[:, :, 0] + 1j * sums[:, :, 1]).transpose(1, 2, 0))

    return np.asarray(sum(workers.map(sum_piece, range(0, len(points), _VERTICES_PER_PIECE), where="here")))


def evaluate_series(points: Array, series: Array, workers: Workers = SERIAL) -> Array:
    """(vertices, columns) at unit vectors (vertices, 3)."""
    size = len(series)
    parts = np.stack([series.real, series.imag], axis=1).transpose(3, 0, 1, 2)
    by_parity = [parts[:, odd::2].reshape(len(parts), -1, size) for odd in (0, 1)]
    values = np.zeros((len(points), len(parts)))

    def fill_piece(first: int) -> None:
        for block in _blocks(first, len(points)):
            for own, (wave, azimuthal) in zip(by_parity, _tables(points[block], size - 1), strict=True):
                for column, part in enumerate(own):
                    values[block, column] += np.einsum(
                        "iv,iv->v", part @ wave, azimuthal.reshape(-1, wave.shape[1])
                    )

    list(workers.map(fill_piece, range(0, len(points), _VERTICES_PER_PIECE), where="here"))
    return values


class VertexGrid:
    """A quadrature grid whose weights reproduce the sum over vertices of any product of two series.

    Such a product has at most twice the degree, so its sum over vertices depends only on `density`,
    the moments of 1 up to twice the degree. YᵀY is then applied at a cost independent of the vertices.
    """

    def __init__(self, density: Array, degree: int) -> None:
        size = 2 * degree + 1
        angles = np.pi * (np.arange(size) + 0.5) / size
        long_waves = waves(angles, size - 1)
        self._waves = np.ascontiguousarray(long_waves[:, : degree + 1])
        self._around = fft.next_fast_len(2 * size - 1, real=True)
        long_waves[:, 0] /= 2
        rings = np.empty((size, size), complex)
        for odd in (0, 1):
            rings[odd::2] = density[odd:size:2, :size] @ long_waves[odd] * 2 / size
        self._weights = fft.irfft(rings.conj().T, self._around)

    def moments(self, series: Array) -> Array:
        """What `vertex_moments` would give for the values of a series."""
        size, _, columns = series.shape
        rings = np.zeros((columns, len(self._weights), self._around // 2 + 1), complex)
        for odd in (0, 1):
            rings[..., odd:size:2] = _real_product(self._waves[odd].T, series[odd::2].T.conj())
        rings[..., 1:size] /= 2
        weighted = fft.rfft(fft.irfft(rings, self._around, norm="forward") * self._weights)
        moments = np.empty_like(series)
        for odd in (0, 1):
            moments[odd::2] = _real_product(self._waves[odd], weighted[..., odd:size:2]).T.conj()
        return moments
