"""Posterior predictive regions of a new subject's vector at each landmark, and two groups' overlap.

Huzurbazar, Kuang and Lee, section 4.2.2.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from frugal_cli.inference.predictive.diagnostics import diagnose
from frugal_cli.inference.predictive.model import Posterior, covariance_factor, sample_posterior
from frugal_cli.inference.statistics.landmark_groups import NO_SPREAD
from frugal_cli.runtime.arrays import Array

LEVEL = 0.95
PREDICTOR_OVERLAP = 0.5
_REGION_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Predictive:
    """Arrays start with (groups, landmarks), or (landmarks,) for those that compare the two groups.

    A region is `centre + factor @ u` for |u| ≤ 1: the ellipsoid with the predictive mean and covariance
    that holds 95% of new vectors. `overlap` is the paper's ratio, intersection over union, of the boxes
    of central 95% intervals; `region_overlap` is that of the ellipsoids.
    """

    centre: Array
    factor: Array
    overlap: Array
    region_overlap: Array
    r_hat: Array
    effective_draws: Array


def central_intervals(mean: Array, deviation: Array) -> Array:
    """(2, ...): the ends of the central 95% of an equal-weight mixture of normals, given as (draws, ...)."""
    ends = []
    for side in (-1, 1):
        # Beyond the modes the distribution function is concave, so Newton's steps approach from inside.
        end = side * mean.mean(axis=0) + 1.5 * np.median(deviation, axis=0)
        for _ in range(6):
            z = (end - side * mean) / deviation
            density = (np.exp(-(z**2) / 2) / deviation).mean(axis=0) / np.sqrt(2 * np.pi)
            end = end + ((1 + LEVEL) / 2 - ndtr(z).mean(axis=0)) / density
        ends.append(side * end)
    return np.array(ends)


def box_overlap(first: Array, second: Array) -> float:
    """Intersection over union of two boxes of (2, dim): the lower corner, then the upper."""
    shared = np.maximum(np.minimum(first[1], second[1]) - np.maximum(first[0], second[0]), 0).prod()
    return float(shared / ((first[1] - first[0]).prod() + (second[1] - second[0]).prod() - shared))


def ellipsoid_overlap(centres: Array, factors: Array, ball: Array) -> float:
    """Intersection over union, from points of the unit ball (dim, points) mapped into the smaller one."""
    volumes = np.abs(np.linalg.det(factors))
    small, large = np.argsort(volumes)
    inside = np.linalg.inv(factors[large]) @ (
        factors[small] @ ball + (centres[small] - centres[large])[:, None]
    )
    shared = volumes[small] * np.mean((inside**2).sum(axis=0) <= 1)
    return float(shared / (volumes.sum() - shared))


def _summarise(posterior: Posterior, cell: int, noise: Array) -> tuple[Array, ...]:
    """A cell's box, ellipsoid and worst diagnostics."""
    parts = [part[..., cell] for part in (posterior.mean, posterior.deviation, posterior.correlation)]
    r_hat, effective = diagnose(np.concatenate(parts, axis=1).swapaxes(1, 2))
    mean, deviation, correlation = (
        part.swapaxes(0, 1).reshape(part.shape[1], -1).astype(float) for part in parts
    )
    factors = covariance_factor(deviation, np.clip(correlation, -1 + 1e-9, 1 - 1e-9))
    centre = mean.mean(axis=1)
    shape = np.linalg.cholesky(np.einsum("ikn,jkn->ij", factors, factors) / mean.shape[1] + np.cov(mean))
    offsets = np.einsum("ikn,rkn->rin", factors, noise) + mean - centre[:, None]
    reach = np.quantile(np.linalg.norm(np.linalg.inv(shape) @ offsets, axis=1), LEVEL)
    return central_intervals(mean.T, deviation.T), centre, shape * reach, r_hat.max(), effective.min()


def _varying_axes(offsets: Array, axes: Array) -> Array:
    """Flat shapes in a 3-D file vary along two axes only, and a region needs a volume."""
    spread = np.abs(offsets @ axes).max(axis=(0, 1))
    return axes[:, np.sort(np.argsort(-spread)[:2])] if spread.min() <= NO_SPREAD * spread.max() else axes


def predict_groups(first: Array, second: Array, axes: Array, draws: int, seed: int) -> Predictive:
    """Compare two groups of (subjects, landmarks, dim). The model and its boxes follow the columns of `axes`.

    The priors suit data of unit size, so each landmark is centred and all share one scale.
    """
    origin = np.concatenate([first, second]).mean(axis=0)
    offsets = np.concatenate([first, second]) - origin
    axes, reach = _varying_axes(offsets, axes), np.linalg.norm(offsets, axis=2).max(axis=0)
    varies, scale, rng = reach > NO_SPREAD * reach.max(), reach.max(), np.random.default_rng(seed)
    posterior = sample_posterior(np.split(offsets[:, varies] @ axes / scale, [len(first)]), draws, rng)
    length, dim, chains, cells = posterior.mean.shape
    noise = rng.standard_normal((-(-_REGION_POINTS // (length * chains)), dim, length * chains))
    summaries = zip(*(_summarise(posterior, cell, noise) for cell in range(cells)), strict=True)
    boxes, centres, factors, r_hat, effective = (
        np.reshape(part, (2, -1, *part[0].shape)) for part in summaries
    )
    ball = rng.standard_normal((dim, _REGION_POINTS))
    ball *= rng.random(_REGION_POINTS) ** (1 / dim) / np.linalg.norm(ball, axis=0)

    def everywhere(values: Array, axis: int = 0) -> Array:
        return np.insert(values, np.cumsum(varies)[~varies], np.nan, axis=axis)

    return Predictive(
        origin + everywhere(scale * centres @ axes.T, 1),
        everywhere(scale * axes @ factors, 1),
        everywhere(np.array([box_overlap(*boxes[:, i]) for i in range(cells // 2)])),
        everywhere(
            np.array([ellipsoid_overlap(centres[:, i], factors[:, i], ball) for i in range(cells // 2)])
        ),
        everywhere(r_hat.max(axis=0)),
        everywhere(effective.min(axis=0)),
    )
