"""Compiled shooting of the landmark particle system (Huzurbazar, Kuang and Lee, eq. 2.12).

    dq_i/dt = Σ_j G(r_ij) p_j        dp_i/dt = −Σ_{j≠i} (p_i · p_j) G′(r_ij) (q_i − q_j) / r_ij

Lengths are in kernel widths, and flat shapes have z = 0.
"""

import math

import numpy as np

from frugal_cli.geometry.landmarks.kernels import REACH
from frugal_cli.geometry.landmarks.tableau import STAGES, WEIGHTS
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

_LANES = 8
# Work is one flat array, with rows a fixed distance apart: the compiler then knows that they cannot
# overlap, and vectorises the loops that write to them. A block has rows x, y, z, px, py, pz.
_ROW = limits.LANDMARKS + _LANES
_Y, _Z, _PX, _PY, _PZ = (row * _ROW for row in range(1, 6))
_RATES = 6 * _ROW
# G and −G′/r between one landmark and those before it.
_VALUE, _PUSH = 12 * _ROW, 13 * _ROW
_ROOT_REACH = math.sqrt(REACH)


@kernel(fast=True, inline=True)
def _decay(s: float) -> float:
    """exp(−s) to 1e-14, as the 64th power of a short series: a call to exp would not be vectorised."""
    x = (s if s < REACH else REACH) * (-1 / 64)
    y = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880)))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * y)))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@kernel(fast=True, allocates=False)
def _rates(work: Array, count: int, is_3d: bool | None, spline: Array | None) -> None:
    """The rates at the state in the first block. Each pair of landmarks is met once, and acts on both.

    Tests for None are settled when compiling, so flat shapes skip z and no loop has a branch. Three
    short loops keep the processor busier than one long chain of steps that wait for each other.
    """
    for i in range(count):
        x, y, z = work[i], work[_Y + i], work[_Z + i]
        px, py, pz = work[_PX + i], work[_PY + i], work[_PZ + i]
        vx, vy, vz, fx, fy, fz = px, py, pz, 0.0, 0.0, 0.0
        # Padded to whole vector registers, which beats a remainder loop. The extra pairs get weight 0.
        before = (i + _LANES - 1) // _LANES * _LANES
        for j in range(before):
            dx, dy = x - work[j], y - work[_Y + j]
            dz = 0.0 if is_3d is None else z - work[_Z + j]
            s = math.sqrt(dx * dx + dy * dy + dz * dz + 1e-60)
            work[_VALUE + j], work[_PUSH + j] = s, (j < i) / s
        for j in range(before):
            s = work[_VALUE + j]
            if spline is None:
                value = fall = _decay(s)
            else:
                root, per_root = math.sqrt(s), len(spline) / _ROOT_REACH
                place = root * per_root
                place = place if place < len(spline) else len(spline) - 1.0
                k = np.int64(place)
                t = place - k
                value = spline[k, 0] + t * (spline[k, 1] + t * (spline[k, 2] + t * spline[k, 3]))
                fall = (spline[k, 1] + t * (2 * spline[k, 2] + 3 * t * spline[k, 3])) * per_root / (-2 * root)
            work[_VALUE + j] = value * (j < i)
            work[_PUSH + j] *= fall
        for j in range(before):
            dx, dy = x - work[j], y - work[_Y + j]
            value, qx, qy = work[_VALUE + j], work[_PX + j], work[_PY + j]
            qz = 0.0 if is_3d is None else work[_PZ + j]
            push = work[_PUSH + j] * (px * qx + py * qy + (0.0 if is_3d is None else pz * qz))
            vx, vy, fx, fy = vx + value * qx, vy + value * qy, fx + push * dx, fy + push * dy
            work[_RATES + j] += value * px
            work[_RATES + _Y + j] += value * py
            work[_RATES + _PX + j] -= push * dx
            work[_RATES + _PY + j] -= push * dy
            if is_3d is not None:
                dz = z - work[_Z + j]
                vz, fz = vz + value * qz, fz + push * dz
                work[_RATES + _Z + j] += value * pz
                work[_RATES + _PZ + j] -= push * dz
        work[_RATES + i], work[_RATES + _Y + i], work[_RATES + _Z + i] = vx, vy, vz
        work[_RATES + _PX + i], work[_RATES + _PY + i], work[_RATES + _PZ + i] = fx, fy, fz


@kernel(fast=True, allocates=False)
def _integrate(work: Array, stages: Array, steps: int, is_3d: bool | None, spline: Array | None) -> None:
    """Advance the first block. `stages` is room for each stage's rates, and last for a step's start."""
    count = stages.shape[2]
    for _ in range(steps):
        for stage in range(STAGES):
            _rates(work, count, is_3d, spline)
            for row in range(6):
                for i in range(count):
                    if stage == 0:
                        stages[STAGES, row, i] = work[row * _ROW + i]
                    stages[stage, row, i] = work[_RATES + row * _ROW + i]
                    work[row * _ROW + i] = stages[STAGES, row, i]
                for earlier in range(stage + 1):
                    weight = WEIGHTS[stage, earlier] / steps
                    for i in range(count):
                        work[row * _ROW + i] += weight * stages[earlier, row, i]


def flow(start: Array, momenta: Array, steps: int, spline: Array | None) -> tuple[Array, Array]:
    """Positions and momenta at time 1, after equal Runge–Kutta steps. All four are (landmarks, dim)."""
    count, dim = start.shape
    limits.require_within("A shape", count, limits.LANDMARKS, "landmarks")
    work = np.empty((14, _ROW))
    work[:, : count + _LANES] = 0
    work[:dim, :count], work[3 : 3 + dim, :count] = start.T, momenta.T
    _integrate(work.reshape(-1), np.empty((STAGES + 1, 6, count)), steps, dim == 3 or None, spline)
    return work[:dim, :count].T, work[3 : 3 + dim, :count].T
