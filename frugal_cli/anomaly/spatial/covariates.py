"""Age, sex and other covariates: they shift the controls' mean at each voxel, and scale the score."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.runtime.arrays import Array

MIN_CONTROLS = 10
# Slopes at single voxels are noisy: they are smoothed, and shrunk as if by this many controls with no slope.
_SLOPE_MM, _SLOPE_SHRINKAGE = 2.0, 8.0
_SPREAD_SHRINKAGE, _SPREAD_STEPS = 4.0, 40
# The share of voxels flagged falls about this fast with the log of the threshold.
_RATE_PER_LOG_THRESHOLD = 8.0


def spread_terms(covariates: Sequence[Covariate], rows: Array) -> Array:
    """The columns, then the squares of the numbers: scores rise faster in old age than in middle age."""
    numeric = np.array([not one.levels for one in by_column(covariates)], bool)
    return np.concatenate([rows, (rows[..., numeric] ** 2 - 1) / 2], axis=-1)


@dataclass(frozen=True, eq=False)
class Slopes:
    """Sums over `count` controls: `gram` of c cᵀ, and `cross` (columns, rows, voxels) of c r.

    c is a control's design row less `centre`, and r its residual.
    """

    domain: Domain
    count: int
    centre: Array
    gram: Array
    cross: Array

    def _smoothed(self, values: Array) -> Array:
        return np.asarray(self.domain.pool(values, _SLOPE_MM) / self.domain.support(_SLOPE_MM))

    @cached_property
    def _smoothed_cross(self) -> Array:
        return self._smoothed(self.cross)

    def _weights(self, gram: Array, offset: Array) -> Array:
        return np.linalg.solve(gram + _SLOPE_SHRINKAGE * np.eye(len(gram)), offset).astype(np.float32)

    def shift(self, row: Array) -> Array:
        """How far a subject with this design row is expected to lie from the controls' mean."""
        return np.tensordot(self._weights(self.gram, row - self.centre), self._smoothed_cross, 1)

    def shift_of_member(self, row: Array, residual: Array) -> Array:
        """The same for one of the controls, from the others alone. `residual` is from the others' mean."""
        offset = row - self.centre
        from_others = offset * self.count / (self.count - 1)
        weights = self._weights(self.gram - np.outer(from_others, offset), from_others)
        own = np.float32(weights @ offset) * self._smoothed(np.nan_to_num(residual))
        return np.asarray(np.tensordot(weights, self._smoothed_cross, 1) - own)


@dataclass(frozen=True, eq=False)
class CovariateModel:
    """`rows` are the controls' design rows, and `bounds` the lowest and highest of each column.

    Scores are divided by exp(`spread` · terms). `spread_prior` is what `spread` is shrunk towards.
    """

    covariates: tuple[Covariate, ...]
    rows: Array
    bounds: Array
    slopes: Slopes
    spread: Array
    spread_prior: Array

    def completed(self, row: Array) -> Array:
        """Missing values become the controls' mean, and nothing is extrapolated past the controls."""
        return np.asarray(np.clip(np.where(np.isnan(row), self.slopes.centre, row), *self.bounds))

    def beyond_controls(self, row: Array) -> list[str]:
        """A sentence for each number that lies outside the controls' range."""
        sentences = []
        for one, *standard in zip(by_column(self.covariates), row, *self.bounds, strict=True):
            value, low, high = (one.centre + one.scale * number for number in standard)
            if not one.levels and (standard[0] < standard[1] or standard[0] > standard[2]):
                sentences.append(
                    f"{one.name} is {value:.4g}, outside the controls' {low:.4g} to {high:.4g}. It is "
                    "mapped as if at the nearer end, so differences that come with that may be flagged."
                )
        return sentences

    def scale(self, rows: Array) -> Array:
        return np.asarray(np.exp(spread_terms(self.covariates, rows) @ self.spread), np.float32)


def fit_spread(terms: Array, prior: Array, scores: Array, owners: Array, alpha: float) -> Array:
    """The coefficients at which the share of a control's voxels that is flagged does not depend on `terms`.

    `scores` are a sample of the controls' left-out scores, and `owners` their rows in `terms`.
    """
    centred, sizes = terms - terms.mean(axis=0), np.maximum(np.bincount(owners, minlength=len(terms)), 1)
    curvature = centred.T @ centred + _SPREAD_SHRINKAGE * np.eye(len(prior))
    logs, spread = np.log(np.maximum(scores, 1e-6)), prior.copy()
    for _ in range(_SPREAD_STEPS):
        scaled = logs - (terms @ spread).astype(np.float32)[owners]
        above = scaled > np.quantile(scaled, 1 - alpha)
        excess = np.bincount(owners[above], minlength=len(terms)) / sizes / alpha - 1
        pull = centred.T @ excess / _RATE_PER_LOG_THRESHOLD - _SPREAD_SHRINKAGE * (spread - prior)
        spread += np.linalg.solve(curvature, pull) / 2
    return spread
