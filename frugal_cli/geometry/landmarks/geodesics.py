"""Exp and Log between sets of landmarks. Shapes and momenta are (landmarks, dim), with dim 2 or 3."""

import math
from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry.landmarks.flow import flow
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.procrustes import radius
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError

# Both are RMS errors of a landmark, relative to the shape's radius.
MISS_TOLERANCE = 1e-9
INTEGRATION_TOLERANCE = 1e-7
MAX_STEPS = 1024
_GAINS = (1.0, 0.3)
_CORRECTIONS = 120
_SECANTS = 12
# Corrections in a row that may bring no improvement before a search is given up.
_PATIENCE = 12
# Newton's method takes one shot for each coordinate.
_MAX_COORDINATES_FOR_NEWTON = 600


@dataclass(frozen=True, eq=False)
class Shot:
    """Initial momenta, the time steps that they need, and their relative RMS miss of the target."""

    momenta: Array
    steps: int = 2
    miss: float = math.inf
    converged: bool = False
    retries: int = 0


def _unexplained(secants: Array, pair: Array) -> Array:
    """A pair of momenta and miss, less the mix of `secants` (pairs of changes in both) nearest in miss."""
    shares = secants[:, 1] @ pair[1]
    return np.asarray(pair - (shares @ secants.reshape(len(secants), pair.size)).reshape(pair.shape))


def _with_secant(secants: Array, change: Array) -> Array:
    """Add a change to the memory, which starts afresh when it is full or the change tells nothing new."""
    secants = secants[: len(secants) % _SECANTS]
    new = _unexplained(secants, change)
    size = new[1] @ new[1]
    if not size > 1e-8 * (change[1] @ change[1]):
        return secants[:0]
    return np.concatenate([secants, new[None] / math.sqrt(size)])


class Template:
    """A shape from which geodesics start."""

    def __init__(self, shape: Array, kernel: Kernel) -> None:
        self.shape = shape
        self.kernel = kernel
        self.radius = float(radius(shape))
        self.matrix = kernel.matrix(shape)
        try:
            self.factor = np.linalg.cholesky(self.matrix)
            self.inverse = np.ascontiguousarray(np.linalg.inv(self.matrix))
        except np.linalg.LinAlgError:
            raise RunError(
                "The kernel cannot tell the closest landmarks apart. Use a smaller --kernel-width or "
                "--kernel-order, or remove one of them."
            ) from None
        self._centre = shape.mean(axis=0)
        self._start = (shape - self._centre) / kernel.width

    def hamiltonian(self, momenta: Array) -> Array:
        """H = ½ pᵀKp for (..., landmarks, dim). The geodesic's length is √(2H)."""
        return np.asarray(((self.factor.T @ momenta) ** 2).sum(axis=(-2, -1)) / 2)

    def separation(self, first: Array, second: Array) -> float:
        """The RMS distance between matching landmarks, in radii of the template."""
        offsets = first - second
        return math.sqrt(np.vdot(offsets, offsets) / len(first)) / self.radius

    def shoot(self, momenta: Array, steps: int) -> tuple[Array, Array]:
        """Positions and momenta at time 1."""
        width = self.kernel.width
        end, final = flow(self._start, momenta / width, steps, self.kernel.spline)
        return end * width + self._centre, final * width

    def exp(self, momenta: Array) -> Array:
        """The end of the geodesic, with time steps halved until that no longer moves it."""
        steps, end = 2, self.shoot(momenta, 2)[0]
        while steps <= MAX_STEPS:
            steps *= 2
            coarse, end = end, self.shoot(momenta, steps)[0]
            if self.separation(coarse, end) <= INTEGRATION_TOLERANCE:
                return end
        raise RunError("Landmarks collide along a geodesic. Use a smaller --kernel-width.")

    def log(self, target: Array, guess: Shot | None = None, tolerance: float = MISS_TOLERANCE) -> Shot:
        """The momenta that carry the template to `target`, by prediction and correction.

        A search that fails is tried again with smaller corrections and time steps, and last from
        a relaxed path. A shot has converged only if it also hits with time steps half as long.
        """
        guess = guess or Shot(self.inverse @ (target - self.shape))
        for retries in range(len(_GAINS) + 2):
            momenta, steps = guess.momenta, max(guess.steps, 16 if retries else 0)
            if retries > len(_GAINS):
                from frugal_cli.geometry.landmarks.paths import relaxed_momenta

                momenta, steps = relaxed_momenta(self.shape, target, self.kernel), max(steps, 32)
            elif retries == len(_GAINS) and not guess.converged:
                # From a blind guess, Newton's method may find a geodesic that is not the shortest.
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                shot = self._search(target, momenta, steps, tolerance, retries)
            if shot.converged:
                break
        return shot

    def _search(self, target: Array, momenta: Array, steps: int, tolerance: float, retries: int) -> Shot:
        allowed = max(tolerance, INTEGRATION_TOLERANCE)
        while True:
            momenta, miss = self._correct(target, momenta, steps, tolerance, retries)
            if miss > tolerance and retries >= len(_GAINS):
                momenta, miss = self._newton(target, momenta, steps)
            if not miss <= tolerance:
                return Shot(momenta, steps, miss, False, retries)
            miss = self.separation(self.shoot(momenta, 2 * steps)[0], target)
            if miss <= 2 * allowed or steps >= MAX_STEPS:
                return Shot(momenta, steps, miss, miss <= 2 * allowed, retries)
            # The error of Runge–Kutta falls with the fourth power of the step.
            growth = (miss / allowed) ** 0.25 if miss < 1 else 4
            steps = min(math.ceil(1.1 * steps * min(growth, 8)), MAX_STEPS)

    def _correct(
        self, target: Array, momenta: Array, steps: int, tolerance: float, retries: int
    ) -> tuple[Array, float]:
        """The best momenta of p ← p + gain · K⁻¹ (target − Exp p) (eq. 2.14 and 2.15), and their miss.

        Anderson's mixing speeds this up: the part of the miss that earlier corrections explain is
        removed by those corrections. Their effects are kept orthonormal, so no system is solved.
        """
        gain = _GAINS[min(retries, len(_GAINS) - 1)]
        best, least, stalled = momenta, math.inf, 0
        secants, last = np.empty((0, 2, target.size)), None
        for _ in range(_CORRECTIONS):
            end = self.shoot(momenta, steps)[0]
            error, stalled = self.separation(end, target), stalled + 1
            if error < least:
                best, least, stalled = momenta, error, 0
            if least <= tolerance or stalled > _PATIENCE or not error < 100 * least:
                break
            pair = np.array([momenta, target - end]).reshape(2, -1)
            if last is not None:
                secants = _with_secant(secants, pair - last)
            last = pair
            mixed, miss = _unexplained(secants, pair).reshape(2, *target.shape)
            momenta = mixed + gain * (self.inverse @ miss)
        return best, least

    def _newton(self, target: Array, momenta: Array, steps: int) -> tuple[Array, float]:
        from scipy.optimize import root

        def misses(flat: Array) -> Array:
            return np.asarray((self.shoot(flat.reshape(target.shape), steps)[0] - target).ravel())

        if target.size <= _MAX_COORDINATES_FOR_NEWTON:
            options = {"xtol": 1e-12, "maxfev": 12 * target.size + 200, "factor": 0.1}
            momenta = root(misses, momenta.ravel(), options=options).x.reshape(target.shape)
        return momenta, self.separation(self.shoot(momenta, steps)[0], target)
