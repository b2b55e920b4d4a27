"""The M-step (Oudoumanessah et al. 2023, supplement, section 2), for features of about unit spread."""

import itertools

import numpy as np

from frugal_cli.mixture.expectation import SufficientStatistics
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.special import solve_dof
from frugal_cli.runtime.arrays import Array

# Relative to the standardised features, so it means the same for MD as for T1w.
SCALE_FLOOR = 1e-6
_MIN_WEIGHT = 1e-12


def _rotate_axes(scatters: Array, axes: Array) -> Array:
    """Lower Σ_m log d_mᵀ S_m d_m for each component by one sweep of Jacobi rotations.

    Each rotation is a majorise–minimise step on the logarithms' tangents, so none can raise
    the sum. It starts from the last step's axes, so one sweep keeps up with the statistics.
    """
    axes = axes.copy()
    for p, q in itertools.combinations(range(axes.shape[1]), 2):
        both = slice(p, q + 1, q - p)
        plane = axes[:, None, :, both]
        forms = plane.swapaxes(2, 3) @ scatters[:, both] @ plane
        tangent = forms[:, 1] / forms[:, 1, 1:, 1:] - forms[:, 0] / forms[:, 0, :1, :1]
        angles = np.arctan2(2 * tangent[:, 0, 1], tangent[:, 0, 0] - tangent[:, 1, 1]) / 2
        rotated = (axes[:, :, p] + 1j * axes[:, :, q]) * np.exp(-1j * angles)[:, None]
        axes[:, :, p], axes[:, :, q] = rotated.real, rotated.imag
    return axes


def maximise(statistics: SufficientStatistics, previous: Mixture) -> Mixture:
    """The maximum-likelihood parameters. Axes keep their order, as the statistics need.

    For MST the weights' own scale is estimated too and folded into A (Liu, Rubin and Wu's parameter
    expansion). At a fixed point it is 1, which gives Oudoumanessah et al.'s equations; ν gets there sooner.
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
    axes = _rotate_axes(scatters, previous.axes)
    scales = np.maximum(np.einsum("kim,kmij,kjm->km", axes, scatters, axes), SCALE_FLOOR)
    means = np.einsum("kim,km->ki", axes, np.einsum("kjm,kmj->km", axes, centres))
    mass = statistics.mass[:, None]
    return Mixture(
        weights, means, axes, scales, solve_dof(np.log(totals / mass) - statistics.log_weights / mass)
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
