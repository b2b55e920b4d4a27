"""Shrinking the log-Euclidean means of many elements towards one target (Yang and Vemuri 2019).

With X̄_i an element's mean logarithm, V_i = A_i / N_i its variance and b_i = V_i / (λ + V_i), the estimate is
(1 − b_i) X̄_i + b_i μ. Over p elements and q entries, λ and μ minimise Stein's unbiased risk estimate

    SURE = (1/p) Σ_i b_i² ‖X̄_i − μ‖² + q V_i (1 − 2 b_i).

Given λ the best μ is the mean of the X̄_i with weights b_i², so the search is over λ alone.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

MIN_ELEMENTS = 3
# Past this many elements, those whose variances agree within 1.6% share a bin during the search for λ.
_BINS = 4096
_BIN_SHIFT = 46
_GRID_POINTS = 32
_HALVINGS = 20


@dataclass(frozen=True)
class Shrinkage:
    """`logs` (elements, q) are the estimates and `weights` (elements,) the b_i; `target` (q,) is log μ.

    `risk` and `plain_risk` estimate the mean squared log-Euclidean error, with shrinkage and without.
    """

    logs: Array
    weights: Array
    prior_variance: float
    target: Array
    risk: float
    plain_risk: float


def element_variances(scatter: Array, count: Array, entries: int) -> Array:
    """Unbiased estimates of each element's A_i. An element with one subject takes the pooled estimate."""
    dof = entries * np.maximum(count - 1, 0)
    pooled = scatter.sum() / max(dof.sum(), 1)
    return np.asarray(np.where(dof > 0, scatter / np.maximum(dof, 1), pooled))


@kernel(fast=True)
def _bin_by_variance(means: Array, variances: Array, centre: Array) -> tuple[Array, float]:
    """Rows of count, mean V, Σ‖X̄ − centre‖² and Σ(X̄ − centre); and the largest ‖X̄ − centre‖²."""
    elements, entries = means.shape
    table = np.zeros((min(elements, _BINS), entries + 3))
    # A positive float's leading bits rise with its logarithm.
    bits = variances.view(np.int64)
    top, farthest = 0, 0.0
    for i in range(elements):
        top = max(top, bits[i] >> _BIN_SHIFT)
    for i in range(elements):
        if variances[i] > 0:
            row = i if elements <= _BINS else min(top - (bits[i] >> _BIN_SHIFT), _BINS - 1)
            squared = 0.0
            for j in range(entries):
                offset = means[i, j] - centre[j]
                table[row, 3 + j] += offset
                squared += offset * offset
            table[row, 0] += 1
            table[row, 1] += (variances[i] - table[row, 1]) / table[row, 0]
            table[row, 2] += squared
            farthest = max(farthest, squared)
    return table, farthest


@kernel(fast=True)
def _profile(table: Array, prior_variance: float, target: Array) -> float:
    """The part of p · SURE that depends on λ, at the best μ; `target` receives μ minus the centre."""
    entries = len(target)
    total, risk = 0.0, 0.0
    for j in range(entries):
        target[j] = 0.0
    for row in range(len(table)):
        count, variance = table[row, 0], table[row, 1]
        if count > 0:
            weight = variance / (prior_variance + variance)
            total += count * weight * weight
            risk += weight * (weight * table[row, 2] - 2 * entries * count * variance)
            for j in range(entries):
                target[j] += weight * weight * table[row, 3 + j]
    for j in range(entries):
        target[j] /= total
        risk -= total * target[j] * target[j]
    return risk


@kernel()
def fit_priors(means: Array, variances: Array, priors: Array, targets: Array) -> None:
    """Fill λ (fits,) and μ (fits, q) from isometric means (fits, elements, q) and V (fits, elements).

    Elements whose V is 0 take no part. SURE can have several minima, so a grid comes before the bisection.
    """
    entries = means.shape[2]
    offset = np.empty(entries)
    for fit in range(len(means)):
        largest = 0
        for i in range(means.shape[1]):
            largest = i if variances[fit, i] > variances[fit, largest] else largest
        centre, ceiling = means[fit, largest], variances[fit, largest]
        priors[fit] = 1.0
        for j in range(entries):
            targets[fit, j] = centre[j]
        if ceiling > 0:
            table, farthest = _bin_by_variance(means[fit], variances[fit], centre)
            # SURE only rises once λ is past every ‖X̄ − μ‖² / q.
            low, high = np.log(1e-9 * ceiling), np.log(4 * farthest / entries + ceiling)
            step = (high - low) / _GRID_POINTS
            best, least = low, np.inf
            for trial in range(_GRID_POINTS + 1 + 2 * _HALVINGS):
                log_prior = low + trial * step
                if trial > _GRID_POINTS:
                    step *= -1.0 if (trial - _GRID_POINTS) % 2 == 0 else 0.5
                    log_prior = best + step
                risk = _profile(table, np.exp(log_prior), offset)
                if risk < least:
                    best, least = log_prior, risk
            priors[fit] = np.exp(best)
            _profile(table, priors[fit], offset)
            for j in range(entries):
                targets[fit, j] += offset[j]


def _debiased_weights(mean_variance: Array, prior_variance: float, dof: Array) -> Array:
    """g such that V̂ g is unbiased for V b(V̂), when V̂ is V χ²_m / m with m = `dof`.

    Putting V̂ b(V̂) in SURE would understate the risk, since the factors are correlated. Stein's identity for
    the χ² law gives g = E b(V̂ exp(−2T / m)), over a standard exponential T.
    """
    rate = np.where(dof > 0, 2 / np.maximum(dof, 1), 0)
    weights = np.zeros(len(mean_variance))
    for node, share in zip(*np.polynomial.laguerre.laggauss(8), strict=True):
        lowered = mean_variance * np.exp(-rate * node)
        weights += share * lowered / (prior_variance + lowered)
    return weights


def shrink(logs: Array, variances: Array, count: Array, *, estimated: bool = False) -> Shrinkage:
    """Shrink mean logarithms (elements, q), given each element's A_i and number of subjects, which may be 0.

    `estimated` says that the A_i come from `element_variances`, which the risk then allows for.
    """
    entries, present = logs.shape[1], count > 0
    scale = spd.isometry(entries)
    mean_variance = np.where(present, variances / np.maximum(count, 1), 0.0)
    prior, target = np.empty(1), np.empty((1, entries))
    fit_priors(np.ascontiguousarray(logs * scale)[None], mean_variance[None], prior, target)
    weights = mean_variance / (prior[0] + mean_variance)
    pull = (target[0] / scale - logs) * weights[:, None]
    gained = _debiased_weights(mean_variance, prior[0], entries * (count - 1)) if estimated else weights
    risk = spd.squared_norm(pull) + entries * mean_variance * (1 - 2 * gained)
    return Shrinkage(
        logs + pull,
        weights,
        float(prior[0]) if mean_variance.any() else np.inf,
        target[0] / scale,
        float(risk[present].mean()),
        float(entries * mean_variance[present].mean()),
    )
