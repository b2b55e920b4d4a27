"""Age, sex and other covariates: they shift the controls' mean at each voxel, and scale the score."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.runtime.arrays import Array

_SPREAD_SHRINKAGE, _SPREAD_STEPS = 4.0, 40
# The share of voxels flagged falls about this fast with the log of the threshold.
_RATE_PER_LOG_THRESHOLD = 8.0


def spread_terms(covariates: Sequence[Covariate], rows: Array) -> Array:
    """The columns, then the squares of the numbers: scores rise faster in old age than in middle age."""
    numeric = np.array([not one.levels for one in by_column(covariates)], bool)
    return np.concatenate([rows, (rows[..., numeric] ** 2 - 1) / 2], axis=-1)


def beyond_bounds(covariates: Sequence[Covariate], row: Array, bounds: Array) -> list[str]:
    """A sentence for each number that lies outside the controls' range."""
    sentences = []
    for one, *standard in zip(by_column(covariates), row, *bounds, strict=True):
        value, low, high = (one.centre + one.scale * number for number in standard)
        if not one.levels and (standard[0] < standard[1] or standard[0] > standard[2]):
            sentences.append(
                f"{one.name} is {value:.4g}, outside the controls' {low:.4g} to {high:.4g}. It is "
                "mapped as if at the nearer end, so differences that come with that may be flagged."
            )
    return sentences


@dataclass(frozen=True, eq=False)
class Slopes:
    """Sums over `count` people: `gram` of c cᵀ, and `cross` (columns, rows, voxels) of c r.

    c is a person's design row less `centre`, and r its residual.
    """

    domain: Domain
    parameters: BaselineParameters
    count: int
    centre: Array
    gram: Array
    cross: Array

    def _smoothed(self, values: Array) -> Array:
        return self.domain.smooth(values, self.parameters.slope_mm)

    @cached_property
    def _smoothed_cross(self) -> Array:
        return self._smoothed(self.cross)

    def _weights(self, gram: Array, offset: Array) -> Array:
        ridge = self.parameters.slope_shrinkage * np.eye(len(gram))
        return np.linalg.solve(gram + ridge, offset).astype(np.float32)

    def shift(self, row: Array) -> Array:
        """How far a subject with this design row is expected to lie from the controls' mean."""
        return np.tensordot(self._weights(self.gram, row - self.centre), self._smoothed_cross, 1)

    def shifts_of_member(self, rows: Array, residual: Array) -> Array:
        """The same for each session of a control, from the other people alone.

        `residual` is the person's average one, from the others' mean.
        """
        row = rows.mean(axis=0)
        offset = row - self.centre
        from_others = offset * self.count / (self.count - 1)
        gram, own = self.gram - np.outer(from_others, offset), self._smoothed(np.nan_to_num(residual))
        by_session = (self._weights(gram, from_others + change) for change in rows - row)
        return np.array(
            [
                np.tensordot(weights, self._smoothed_cross, 1) - np.float32(weights @ offset) * own
                for weights in by_session
            ]
        )


@dataclass(frozen=True, eq=False)
class CovariateModel:
    """`bounds` are the lowest and the highest value of each column among the controls.

    Scores are divided by exp(`spread` · terms). `spread_prior` is what `spread` is shrunk towards.
    """

    covariates: tuple[Covariate, ...]
    bounds: Array
    slopes: Slopes
    spread: Array
    spread_prior: Array

    def completed(self, row: Array) -> Array:
        """Missing values become the controls' mean, and nothing is extrapolated past the controls."""
        return np.asarray(np.clip(np.where(np.isnan(row), self.slopes.centre, row), *self.bounds))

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
