"""The Bessel family of kernels that couple landmarks, scaled so that G(0) = 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.runtime.arrays import Array

CONIC = 0.5
# In kernel widths. Every member is below 1e-20 from here on.
REACH = 64.0
_PIECES = 4096


def separations(shape: Array) -> Array:
    """(..., landmarks, landmarks): the distances within shapes of (..., landmarks, dim)."""
    squares = sum((axis[..., :, None] - axis[..., None, :]) ** 2 for axis in np.moveaxis(shape, -1, 0))
    return np.asarray(np.sqrt(squares))


@dataclass(frozen=True)
class Kernel:
    """G(r) = 2^(1−ν) / Γ(ν) · s^ν K_ν(s), with s = r / width and ν = order.

    It is the Green's function of (1 − a²Δ)^b in n dimensions, for ν = b − n/2 (Huzurbazar, Kuang
    and Lee, eq. 2.2). The order ½ is the conic kernel, exp(−s).
    """

    width: float
    order: float = CONIC

    def profile(self, s: Array) -> tuple[Array, Array]:
        """G and dG/ds at s widths. At s = 0 the slope is taken as 0: no landmark pushes itself."""
        if self.order == CONIC:
            value = np.exp(-s)
            return value, np.where(s > 0, -value, 0)
        from scipy.special import gamma, kv

        apart = np.where(s > 0, s, 1)
        factor = 2 ** (1 - self.order) / gamma(self.order) * apart**self.order
        value, slope = factor * kv(self.order, apart), -factor * kv(self.order - 1, apart)
        return np.where(s > 0, value, 1), np.where(s > 0, slope, 0)

    def matrix(self, shape: Array) -> Array:
        """(..., landmarks, landmarks): K, which turns momenta into velocities."""
        return self.profile(separations(shape) / self.width)[0]

    @cached_property
    def spline(self) -> Array | None:
        """(pieces, 4): G as cubics, for compiled code. The conic kernel needs none.

        The knots are evenly spaced in √s, in which G is smooth at 0 as well.
        """
        if self.order == CONIC:
            return None
        roots, spacing = np.linspace(0, np.sqrt(REACH), _PIECES + 1, retstep=True)
        value, slope = self.profile(roots**2)
        slope = slope * 2 * roots * spacing
        rise, left, right = np.diff(value), slope[:-1], slope[1:]
        return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])
