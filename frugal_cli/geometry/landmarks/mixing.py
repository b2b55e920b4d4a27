"""Anderson acceleration of a fixed-point iteration x ← x + P r(x) that drives a residual r to zero."""

import math

import numpy as np

from frugal_cli.runtime.arrays import Array


class AndersonMixer:
    """Keeps secant pairs (Δx, Δr). The Δr are orthonormal, so least squares is a projection."""

    def __init__(self, size: int, memory: int) -> None:
        self._secants = np.empty((memory, 2 * size))
        self._size, self._count = size, 0
        self._last: Array | None = None

    def mix(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The x with the smallest residual that the secants predict, and that residual."""
        pair = np.concatenate([x.ravel(), residual.ravel()])
        if self._last is not None:
            self._remember(pair - self._last)
        self._last = pair
        mixed, left = self._unexplained(pair).reshape(2, *x.shape)
        return mixed, left

    def _unexplained(self, pair: Array) -> Array:
        secants = self._secants[: self._count]
        return np.asarray(pair - (secants[:, self._size :] @ pair[self._size :]) @ secants)

    def _remember(self, change: Array) -> None:
        """Restart when the memory is full, or when the new secant depends linearly on the others."""
        self._count %= len(self._secants)
        new = self._unexplained(change)
        square, whole = (one[self._size :] @ one[self._size :] for one in (new, change))
        if square > 1e-8 * whole:
            self._secants[self._count] = new / math.sqrt(square)
            self._count += 1
        else:
            self._count = 0
