"""Compiled shooting of the landmark particle system (Huzurbazar, Kuang and Lee, eq. 2.12).

    dq_i/dt = Σ_j G(r_ij) p_j        dp_i/dt = −Σ_{j≠i} (p_i · p_j) G′(r_ij) (q_i − q_j) / r_ij

Lengths are in kernel widths, and flat shapes have z = 0.
"""

import math

import numpy as np

from frugal_cli.geometry.landmarks.kernels import REACH
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

_LANES = 4
# Work is one flat array, with rows a fixed distance apart: the compiler then knows that they cannot
# overlap, and vectorises the loop that writes to them. Each block has rows x, y, z, px, py, pz.
_ROW = limits.LANDMARKS + 2 * _LANES
_Y, _Z, _PX, _PY, _PZ = (row * _ROW for row in range(1, 6))
_RATES, _STATE, _TOTAL = (6 * block * _ROW for block in range(1, 4))


@kernel(fast=True, inline=True)
def _decay(s: float) -> float:
    """exp(−s) to 1e-14, as the 64th power of a short series: a call to exp would not be vectorised."""
    x = min(s, REACH) * (-1 / 64)
    y = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880)))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * y)))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@kernel(fast=True)
def _rates(work: Array, count: int, spline: Array | None) -> None:
    """The rates at the state in the first block. Each pair of landmarks is met once, and acts on both."""
    for i in range(count):
        x, y, z = work[i], work[_Y + i], work[_Z + i]
        px, py, pz = work[_PX + i], work[_PY + i], work[_PZ + i]
        vx, vy, vz, fx, fy, fz = px, py, pz, 0.0, 0.0, 0.0
        # Whole vector registers are quicker than a remainder; the pairs too many count for nothing.
        for j in range((i + _LANES - 1) // _LANES * _LANES):
            dx, dy, dz = x - work[j], y - work[_Y + j], z - work[_Z + j]
            s = math.sqrt(dx * dx + dy * dy + dz * dz + 1e-60)
            # Settled when compiling, so that the conic kernel's loop has no branch.
            if spline is None:
                value = _decay(s) * (j < i)
                push = value / s
            else:
                pieces, root = len(spline), math.sqrt(s)
                per_root = pieces / math.sqrt(REACH)
                place = root * per_root if s < REACH else pieces - 1.0
                k = min(int(place), pieces - 1)
                t = place - k
                value = (spline[k, 0] + t * (spline[k, 1] + t * (spline[k, 2] + t * spline[k, 3]))) * (j < i)
                slope = (spline[k, 1] + t * (2 * spline[k, 2] + 3 * t * spline[k, 3])) * (j < i)
                push = -slope * per_root / (2 * root * s)
            qx, qy, qz = work[_PX + j], work[_PY + j], work[_PZ + j]
            push *= px * qx + py * qy + pz * qz
            vx, vy, vz = vx + value * qx, vy + value * qy, vz + value * qz
            fx, fy, fz = fx + push * dx, fy + push * dy, fz + push * dz
            work[_RATES + j] += value * px
            work[_RATES + _Y + j] += value * py
            work[_RATES + _Z + j] += value * pz
            work[_RATES + _PX + j] -= push * dx
            work[_RATES + _PY + j] -= push * dy
            work[_RATES + _PZ + j] -= push * dz
        work[_RATES + i], work[_RATES + _Y + i], work[_RATES + _Z + i] = vx, vy, vz
        work[_RATES + _PX + i], work[_RATES + _PY + i], work[_RATES + _PZ + i] = fx, fy, fz


@kernel(fast=True)
def _integrate(work: Array, count: int, steps: int, spline: Array | None) -> None:
    for evaluation in range(4 * steps):
        stage = evaluation % 4
        weight = (1 / 3 if stage == 1 or stage == 2 else 1 / 6) / steps
        ahead = (1.0 if stage == 2 else 0.5) / steps
        _rates(work, count, spline)
        for row in range(6):
            for landmark in range(count):
                i = row * _ROW + landmark
                work[_TOTAL + i] += weight * work[_RATES + i]
                if stage == 3:
                    work[i] = work[_STATE + i] = work[_TOTAL + i]
                else:
                    work[i] = work[_STATE + i] + ahead * work[_RATES + i]


def flow(start: Array, momenta: Array, steps: int, spline: Array | None) -> tuple[Array, Array]:
    """Positions and momenta at time 1, by classical Runge–Kutta. All four are (landmarks, dim)."""
    count, dim = start.shape
    limits.require_within("A shape", count, limits.LANDMARKS, "landmarks")
    work = np.empty((4, 6, _ROW))
    work[..., : count + _LANES] = 0
    work[:, :dim, :count], work[:, 3 : 3 + dim, :count] = start.T, momenta.T
    _integrate(work.reshape(-1), count, steps, spline)
    return work[0, :dim, :count].T, work[0, 3 : 3 + dim, :count].T
