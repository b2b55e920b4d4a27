"""Geodesic shooting: Exp and Log for landmarks. Shapes and momenta are (landmarks, dim), with dim 2 or 3."""

import math
from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry.landmarks.flow import flow
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.mixing import AndersonMixer
from frugal_cli.geometry.landmarks.procrustes import radius
from frugal_cli.geometry.landmarks.tableau import ORDER
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError

# Both are RMS errors of a landmark, relative to the shape's radius.
MISS_TOLERANCE = 1e-9
INTEGRATION_TOLERANCE = 1e-7
MAX_STEPS = 384
_GAINS = (1.0, 0.3)
# The fewest time steps of each attempt at a shot.
_MIN_STEPS = (1, 2, 6, 12)
_CORRECTIONS = 120
_SECANTS = 20
# Corrections in a row that may bring no improvement before a search is given up.
_PATIENCE = 12
# Newton's method takes one shot for each coordinate.
_MAX_COORDINATES_FOR_NEWTON = 600


@dataclass(frozen=True, eq=False)
class Shot:
    """Initial momenta, the time steps that they need, and their relative RMS miss of the target."""

    momenta: Array
    steps: int = 1
    miss: float = math.inf
    converged: bool = False
    retries: int = 0


class ShapeTemplate:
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
        steps, end = 1, self.shoot(momenta, 1)[0]
        while steps <= MAX_STEPS:
            steps *= 2
            coarse, end = end, self.shoot(momenta, steps)[0]
            if self.separation(coarse, end) <= INTEGRATION_TOLERANCE:
                return end
        raise RunError("Landmarks collide along a geodesic. Use a smaller --kernel-width.")

    def flat_guess(self, target: Array) -> Shot:
        """The momenta that would reach `target` if landmarks moved in straight lines."""
        return Shot(self.inverse @ (target - self.shape))

    def log(
        self,
        target: Array,
        guess: Shot | None = None,
        tolerance: float = MISS_TOLERANCE,
        *,
        check: bool = True,
    ) -> Shot:
        """The momenta that carry the template to `target`, by prediction and correction.

        A search that fails is tried again with smaller corrections and time steps, and last from
        a relaxed path. A shot has converged only if time steps half as long end at the same place.
        Without `check`, the time steps of a guess that had converged are trusted.
        """
        guess = guess or self.flat_guess(target)
        for retries, fewest in enumerate(_MIN_STEPS):
            momenta, steps = guess.momenta, max(guess.steps, fewest)
            if retries > len(_GAINS):
                from frugal_cli.geometry.landmarks.paths import relaxed_momenta

                momenta = relaxed_momenta(self.shape, target, self.kernel)
            elif retries == len(_GAINS) and not guess.converged:
                # From a poor guess, Newton's method may find a geodesic that is not the shortest.
                continue
            trusted = guess.converged and not check and not retries
            with np.errstate(over="ignore", invalid="ignore"):
                shot = self._search(target, momenta, steps, tolerance, retries, trusted)
            if shot.converged:
                break
        return shot

    def _search(
        self, target: Array, momenta: Array, steps: int, tolerance: float, retries: int, trusted: bool
    ) -> Shot:
        while True:
            momenta, end = self._correct(target, momenta, steps, tolerance, retries)
            if not self.separation(end, target) <= tolerance and retries >= len(_GAINS):
                momenta, end = self._newton(target, momenta, steps)
            miss = self.separation(end, target)
            if trusted or not miss <= tolerance:
                return Shot(momenta, steps, miss, miss <= tolerance, retries)
            finer = self.shoot(momenta, 2 * steps)[0]
            error, miss = self.separation(finer, end), self.separation(finer, target)
            if error <= INTEGRATION_TOLERANCE or steps >= MAX_STEPS:
                return Shot(momenta, steps, miss, error <= INTEGRATION_TOLERANCE, retries)
            growth = (error / INTEGRATION_TOLERANCE) ** (1 / ORDER) if error < 1 else 4
            steps = min(math.ceil(steps * min(growth, 4)), MAX_STEPS)

    def _correct(
        self, target: Array, momenta: Array, steps: int, tolerance: float, retries: int
    ) -> tuple[Array, Array]:
        """The best momenta of p ← p + gain · K⁻¹ (target − Exp p) (eq. 2.14 and 2.15), and their end."""
        gain = _GAINS[min(retries, len(_GAINS) - 1)]
        best, least, stalled = (momenta, np.full_like(target, np.inf)), math.inf, 0
        mixer = AndersonMixer(target.size, _SECANTS)
        for _ in range(_CORRECTIONS):
            end = self.shoot(momenta, steps)[0]
            error, stalled = self.separation(end, target), stalled + 1
            if error < least:
                best, least, stalled = (momenta, end), error, 0
            if least <= tolerance or stalled > _PATIENCE or not error < 100 * least:
                break
            mixed, miss = mixer.mix(momenta, target - end)
            momenta = mixed + gain * (self.inverse @ miss)
        return best

    def _newton(self, target: Array, momenta: Array, steps: int) -> tuple[Array, Array]:
        from scipy.optimize import root

        def misses(flat: Array) -> Array:
            return np.asarray((self.shoot(flat.reshape(target.shape), steps)[0] - target).ravel())

        if target.size <= _MAX_COORDINATES_FOR_NEWTON:
            options = {"xtol": 1e-12, "maxfev": 12 * target.size + 200, "factor": 0.1}
            momenta = root(misses, momenta.ravel(), options=options).x.reshape(target.shape)
        return momenta, self.shoot(momenta, steps)[0]
