"""The particle system in plain NumPy, as equation 2.12 has it."""

import numpy as np


def conic(r):
    value = np.exp(-r)
    return value, -value


def rates(q, p, profile):
    offsets = q[:, None] - q[None]
    r = np.sqrt(np.einsum("ijd,ijd->ij", offsets, offsets))
    value, slope = profile(r)
    np.fill_diagonal(r, np.inf)
    return np.array([value @ p, -np.einsum("ij,ijd->id", (p @ p.T) * slope / r, offsets)])


def flow(start, momenta, steps, profile=conic):
    state, h = np.array([start, momenta]), 1 / steps
    for _ in range(steps):
        a = rates(*state, profile)
        b = rates(*(state + h / 2 * a), profile)
        c = rates(*(state + h / 2 * b), profile)
        d = rates(*(state + h * c), profile)
        state = state + h / 6 * (a + 2 * b + 2 * c + d)
    return state
