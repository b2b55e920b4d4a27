"""The M-step (Oudoumanessah et al. 2023, supplement, section 2), for features of about unit spread."""

import math

import numpy as np

from frugal_cli.mixture.expectation import Statistics
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.special import invert_digamma_gap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

# Relative to the standardised features, so it means the same for MD as for T1w.
SCALE_FLOOR = 1e-6
MIN_DOF, MAX_DOF = 0.5, 200.0
_MIN_WEIGHT = 1e-12
_SWEEPS = 3


@kernel()
def _form(matrix: Array, axes: Array, first: int, second: int) -> float:
    total = 0.0
    for i in range(len(axes)):
        for j in range(len(axes)):
            total += axes[i, first] * matrix[i, j] * axes[j, second]
    return total


@kernel()
def _rotate_axes(scatters: Array, axes: Array) -> None:
    """Lower Σ_m log d_mᵀ S_m d_m for each component by plane rotations, in place.

    Each rotation minimises the tangent of the two logarithms, which lies above them, so none can raise
    the sum. It starts from the last step's axes, so a few sweeps keep up with the statistics.
    """
    for k in range(len(axes)):
        d = axes[k]
        for _ in range(_SWEEPS):
            for p in range(len(d) - 1):
                for q in range(p + 1, len(d)):
                    s_p, s_q = scatters[k, p], scatters[k, q]
                    along_p, along_q = _form(s_p, d, p, p), _form(s_q, d, q, q)
                    cosine_term = _form(s_p, d, q, q) / along_p + _form(s_q, d, p, p) / along_q - 2
                    sine_term = 2 * (_form(s_q, d, p, q) / along_q - _form(s_p, d, p, q) / along_p)
                    angle = math.atan2(sine_term, cosine_term) / 2
                    cos, sin = math.cos(angle), math.sin(angle)
                    for i in range(len(d)):
                        d[i, p], d[i, q] = cos * d[i, p] + sin * d[i, q], cos * d[i, q] - sin * d[i, p]


@kernel()
def _solve_dof(gaps: Array) -> Array:
    dof = np.empty_like(gaps)
    for k in range(gaps.shape[0]):
        for m in range(gaps.shape[1]):
            solved = 2 * invert_digamma_gap(max(gaps[k, m], 0.5 / MAX_DOF))
            dof[k, m] = min(max(solved, MIN_DOF), MAX_DOF)
    return dof


def maximise(statistics: Statistics, previous: Mixture) -> Mixture:
    """The parameters that the statistics point to. Axes keep their order, as the statistics need.

    For MST the weights' own scale is estimated too and folded into A (Liu, Rubin and Wu's parameter
    expansion). At a fixed point it is 1, which gives the paper's equations, and ν gets there sooner.
    """
    totals = statistics.moments[:, :, 0, 0]
    centres = statistics.moments[:, :, 1:, 0] / totals[:, :, None]
    scatters = statistics.moments[:, :, 1:, 1:] / totals[:, :, None, None]
    scatters -= centres[:, :, :, None] * centres[:, :, None, :]
    scatters += SCALE_FLOOR * np.eye(previous.features)
    weights = np.maximum(statistics.mass / statistics.mass.sum(), _MIN_WEIGHT)
    if previous.dof is None:
        scales, axes = np.linalg.eigh(scatters[:, 0])
        return Mixture(weights, centres[:, 0], axes[:, :, ::-1], np.maximum(scales[:, ::-1], SCALE_FLOOR))
    axes = previous.axes.copy()
    _rotate_axes(scatters, axes)
    scales = np.maximum(np.einsum("kim,kmij,kjm->km", axes, scatters, axes), SCALE_FLOOR)
    means = np.einsum("kim,km->ki", axes, np.einsum("kjm,kmj->km", axes, centres))
    mass = statistics.mass[:, None]
    return Mixture(
        weights, means, axes, scales, _solve_dof(np.log(totals / mass) - statistics.log_weights / mass)
    )


def in_standard_order(mixture: Mixture) -> Mixture:
    """Components by falling weight, axes by falling scale.

    Proximity adds up the m-th weights of all components, so it depends on the order of the axes.
    """
    ranked = mixture.take(np.argsort(-mixture.weights, kind="stable"))
    order = np.argsort(-ranked.scales, axis=1, kind="stable")
    return Mixture(
        ranked.weights,
        ranked.means,
        np.take_along_axis(ranked.axes, order[:, None, :], axis=2),
        np.take_along_axis(ranked.scales, order, axis=1),
        None if ranked.dof is None else np.take_along_axis(ranked.dof, order, axis=1),
    )
