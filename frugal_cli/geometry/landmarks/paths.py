"""Path relaxation: minimising a whole path's energy gives initial momenta where shooting has failed."""

import numpy as np
from scipy.optimize import minimize

from frugal_cli.geometry.landmarks.kernels import Kernel, separations
from frugal_cli.runtime.arrays import Array

_SEGMENTS = 24
_ITERATIONS = 400
# Keeps K invertible where a trial path takes two landmarks through one point.
_RIDGE = 1e-9
# Beyond this many entries of K along the path, relaxing costs more than a user would wait.
_MAX_ENTRIES = 4_000_000


def _segments(path: Array, kernel: Kernel) -> tuple[Array, Array, Array]:
    """Velocity, momentum and force in the middle of each segment of (times, landmarks, dim)."""
    middle, velocity = (path[1:] + path[:-1]) / 2, np.diff(path, axis=0) * _SEGMENTS
    apart = separations(middle)
    value, slope = kernel.profile(apart)
    momenta = np.linalg.solve(value + _RIDGE * np.eye(path.shape[1]), velocity)
    push = -(momenta @ momenta.mT) * slope / np.where(apart > 0, apart, 1)
    return velocity, momenta, push.sum(axis=2)[..., None] * middle - push @ middle


def relaxed_momenta(start: Array, target: Array, kernel: Kernel) -> Array:
    """Initial momenta of the path that minimises ½ ∫ q̇ᵀK(q)⁻¹q̇ dt, starting from straight lines."""
    if _SEGMENTS * len(start) ** 2 > _MAX_ENTRIES:
        return np.asarray(np.linalg.solve(kernel.matrix(start), target - start))
    times = np.linspace(0, 1, _SEGMENTS + 1)
    straight = (start - start.mean(axis=0) + times[:, None, None] * (target - start)) / kernel.width
    # Bends are sines in time, scaled so that each costs about the same energy.
    waves = np.pi * np.arange(1, _SEGMENTS)
    sines = np.sin(np.outer(times, waves)) / waves

    def bent(bends: Array) -> Array:
        return np.asarray(straight + (sines @ bends.reshape(len(waves), -1)).reshape(straight.shape))

    def energy(bends: Array) -> tuple[float, Array]:
        velocity, momenta, force = _segments(bent(bends), kernel)
        slope = momenta[:-1] - momenta[1:] + (force[:-1] + force[1:]) / (2 * _SEGMENTS)
        total = float((velocity * momenta).sum()) / (2 * _SEGMENTS)
        return total, (sines[1:-1].T @ slope.reshape(len(waves), -1)).ravel()

    # A nudge off the straight lines, on which swapped landmarks would meet head on.
    nudge = 1e-3 * np.abs(straight[-1] - straight[0]).max() * np.cos(np.arange(len(waves) * start.size) ** 2)
    options = {"maxiter": _ITERATIONS, "ftol": 1e-10, "gtol": 0, "maxcor": 20}
    bends = minimize(energy, nudge, jac=True, method="L-BFGS-B", options=options).x
    _, momenta, force = _segments(bent(bends), kernel)
    return np.asarray((momenta[0] - force[0] / (2 * _SEGMENTS)) * kernel.width)
