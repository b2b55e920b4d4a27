"""The particle system in plain NumPy, as equation 2.12 has it."""

import numpy as np
from scipy.integrate import DOP853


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
    state = np.array([start, momenta])
    for _ in range(steps):
        stages = np.zeros((DOP853.n_stages, *state.shape))
        for stage, weights in enumerate(DOP853.A):
            stages[stage] = rates(*(state + np.tensordot(weights, stages, 1) / steps), profile)
        state = state + np.tensordot(DOP853.B, stages, 1) / steps
    return state
