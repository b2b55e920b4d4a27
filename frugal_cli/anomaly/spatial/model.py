"""The distance from the controls: what is normal at each location, with evidence pooled over neighbours.

A scan's features, in units of their spread over the brain, pass through three steps:

1. residual r from the controls' mean at each location, after a smooth gain is taken out, and clipped;
2. departure d, the mean of r over a few millimetres, weighted by each voxel's precision among controls;
3. score √(dᵀ N⁻¹ d) + u, with N the covariance of the controls' own departures there, and u the
   length of the voxel's standardised residual, which keeps lesions that are too small to pool.

Each step's parameters are sums over controls, so one can be left out by subtraction, or added later.
Arrays are (rows, voxels): a row for each feature, then any that describe the anatomy, for the focal score.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.gain import remove_gain
from frugal_cli.runtime.arrays import Array

DEFAULT_POOLING_MM = 3.0
# A sulcus out of place differs far more than a subtle lesion does; clipping stops it outweighing one.
CLIP = 0.9
# How many controls' worth of belief the borrowed variance, and the borrowed covariance, count for.
BORROWED_VARIANCE, BORROWED_COVARIANCE = 1.0, 4.0
_NEIGHBOURHOOD_MM = 2.0
_SHARE_OF_TISSUE_VARIANCE = 0.1
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Means:
    """Step 1. `mean` is over `counts` controls.

    `tissue_variance` is the global mixture's variance within a component, and `has_gain` says which
    rows are in arbitrary units. `spares_lesions` is False for a model of format 1.
    """

    domain: Domain
    counts: Array
    mean: Array
    tissue_variance: Array
    has_gain: Array
    spares_lesions: bool = True

    @cached_property
    def borrowed_variance(self) -> Array:
        """What the variance should be, going by the neighbours' means and the global mixture."""
        weight = self.domain.support(_NEIGHBOURHOOD_MM)
        centred = self.mean - self.mean.mean(axis=1, keepdims=True)
        first, second = self.domain.pool(np.array([centred, centred**2]), _NEIGHBOURHOOD_MM) / weight
        floor = _SHARE_OF_TISSUE_VARIANCE * self.tissue_variance[:, None]
        return np.asarray(np.maximum(second - first**2, 0) + floor, np.float32)

    def residual(self, values: Array, *, member: bool = False) -> Array:
        """Not yet clipped, and NaN where there is none. A `member` is a control, compared with the others."""
        residual = values - self.mean
        if member:
            residual *= np.where(self.counts > 1, self.counts / np.maximum(self.counts - 1, 1e-6), np.nan)
        for row in np.flatnonzero(self.has_gain).tolist():
            residual[row] = remove_gain(
                self.domain,
                self.mean[row],
                self.borrowed_variance[row],
                residual[row],
                spare_lesions=self.spares_lesions,
            )
        return np.asarray(residual)


def clipped(residual: Array) -> Array:
    return np.asarray(np.clip(residual, -CLIP, CLIP))


def _without_member(total: Array, own: Array, counts: Array) -> Array:
    """What a sum of products of residuals over n controls would be, had the one with `own` never been there.

    Its values are in the others' residuals too, through the mean, so subtracting `own` is not enough.
    """
    n = np.maximum(counts, 3)
    # Of two controls, the one that remains has nobody to differ from.
    scale = ((n - 1) ** 2 / (n * (n - 2))) ** 2 * (counts > 2)
    return np.asarray((total - own * (n / (n - 1))) * scale)


@dataclass(frozen=True, eq=False)
class Variances:
    """Step 2. `squares` is Σ r² over `counts` controls. The first `features` rows make the score."""

    means: Means
    counts: Array
    squares: Array
    pooling_mm: float
    features: int

    def _precision(self, counts: Array, squares: Array) -> Array:
        borrowed = BORROWED_VARIANCE * np.minimum(self.means.borrowed_variance, CLIP**2)
        return np.asarray((counts + BORROWED_VARIANCE) / (np.maximum(squares, 0) + borrowed), np.float32)

    @cached_property
    def precision(self) -> Array:
        return self._precision(self.counts, self.squares)

    @cached_property
    def pooled_precision(self) -> Array:
        return self.means.domain.pool(self.precision[: self.features], self.pooling_mm)

    def precision_without(self, residual: Array) -> Array:
        """The precision among the other controls, for the member with this residual."""
        own = np.nan_to_num(residual) ** 2
        others = self.counts - ~np.isnan(residual[0])
        return self._precision(others, _without_member(self.squares, own, self.counts))

    def evidence(self, residual: Array, precision: Array | None = None) -> Array:
        """Rows of the departure, then a row of the voxel's own distance u; NaN where the residual is.

        A member has a `precision` of its own. Missing neighbours count as no departure, so the edge of a
        mask raises no alarm.
        """
        missing = np.isnan(residual[0])
        residual = np.where(missing, np.float32(0), residual[: self.features])
        if precision is None:
            precision, total = self.precision, self.pooled_precision
        else:
            total = self.means.domain.pool(precision[: self.features], self.pooling_mm)
        weighted = precision[: self.features] * residual
        departure = self.means.domain.pool(weighted, self.pooling_mm) / total
        evidence = np.vstack([departure, np.sqrt((weighted * residual).sum(axis=0))])
        evidence[:, missing] = np.nan
        return evidence


def outer_products(vectors: Array) -> Array:
    """The lower triangle of v vᵀ for each voxel, row by row: (features, n) to (pairs, n)."""
    return np.array([vectors[i] * vectors[j] for i, j in zip(*np.tril_indices(len(vectors)), strict=True)])


def _squared_distances(covariances: Array, vectors: Array) -> Array:
    """vᵀ C⁻¹ v for each voxel, by a Cholesky factorisation that runs over all voxels at once."""
    factor: list[list[Array]] = []
    whitened: list[Array] = []
    entries = iter(covariances)
    for i, component in enumerate(vectors):
        row: list[Array] = []
        for j in range(i):
            row.append(
                (next(entries) - sum(a * b for a, b in zip(row, factor[j], strict=False))) / factor[j][j]
            )
        variance = next(entries)
        diagonal = np.sqrt(np.maximum(variance - sum(a * a for a in row), _RIDGE * np.abs(variance)))
        whitened.append((component - sum(a * z for a, z in zip(row, whitened, strict=True))) / diagonal)
        factor.append([*row, diagonal])
    return np.asarray(sum(z * z for z in whitened))


@dataclass(frozen=True, eq=False)
class Covariances:
    """Step 3. `products` (pairs, voxels) is Σ d dᵀ over the controls that `variances.counts` counts."""

    variances: Variances
    products: Array

    @cached_property
    def _borrowed(self) -> Array:
        """The whole brain's covariance, scaled to each location by the precision pooled there."""
        local = outer_products(self.variances.pooled_precision**-0.5)
        overall = (self.products / local).sum(axis=1, dtype=float) / max(self.variances.counts.sum(), 1)
        # Keeps the covariance invertible even for identical controls.
        overall[np.equal(*np.tril_indices(self.variances.features))] += _RIDGE**2
        return np.asarray(BORROWED_COVARIANCE * overall[:, None] * local, np.float32)

    @cached_property
    def _with_borrowed(self) -> Array:
        return np.asarray(self.products + self._borrowed)

    def z_scores(self, departure: Array) -> Array:
        """Each feature's departure on its own, in standard deviations."""
        diagonal = self._with_borrowed[np.equal(*np.tril_indices(len(departure)))]
        return np.asarray(departure / np.sqrt(diagonal / (self.variances.counts + BORROWED_COVARIANCE)))

    def _squared_departure(self, departure: Array, member: bool) -> Array:
        counts = self.variances.counts
        if not member:
            return np.asarray(
                _squared_distances(self._with_borrowed, departure) * (counts + BORROWED_COVARIANCE)
            )
        others = _without_member(self.products, outer_products(departure), counts)
        # Clipping makes the subtraction inexact, yet the others can only add to what is borrowed.
        distances = (
            _squared_distances(sums, departure) for sums in (self._borrowed + others, self._borrowed)
        )
        return np.asarray(np.minimum(*distances) * (counts - 1 + BORROWED_COVARIANCE))

    def score(self, evidence: Array, *, member: bool = False) -> Array:
        missing = np.isnan(evidence[0])
        evidence = np.where(missing, np.float32(0), evidence)
        departure, own_distance = evidence[:-1], evidence[-1]
        parts = np.array([self._squared_departure(departure, member), own_distance, ~missing])
        # A light second pooling fills the gaps where a departure changes sign or tissue.
        squared, own_distance, weight = self.variances.means.domain.pool(parts, self.variances.pooling_mm / 2)
        weight[missing] = np.nan
        return np.asarray(np.sqrt(squared / weight) + own_distance / weight)
