"""The spatial reference: what is normal at each place, with evidence pooled over neighbours.

A scan's features, in units of their spread over the brain, pass through three steps:

1. residual r from the controls' mean at each place, after a smooth gain is taken out, and clipped;
2. departure d, the mean of r over a few millimetres, weighted by each voxel's precision among controls;
3. score √(dᵀ N⁻¹ d) + u, with N the covariance of the controls' own departures there, and u the
   length of the voxel's standardised residual, which keeps lesions that are too small to pool.

Each step's parameters are sums over controls, so one can be left out by subtraction, or added later.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

DEFAULT_POOLING_MM = 3.0
# A sulcus out of place differs far more than a subtle lesion does; clipping stops it outweighing one.
CLIP = 0.9
# How many controls' worth of belief the borrowed variance, and the borrowed covariance, count for.
BORROWED_VARIANCE, BORROWED_COVARIANCE = 1.0, 4.0
_NEIGHBOURHOOD_MM = 2.0
_SHARE_OF_TISSUE_VARIANCE = 0.1
_GAIN_VOXELS = 16_000
_GAIN_STEPS = 3
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Means:
    """Step 1. `mean` is (features, voxels), over `counts` controls.

    `tissue_variance` is the global mixture's variance within a component, and `has_gain` says which
    features are in arbitrary units.
    """

    domain: Domain
    counts: Array
    mean: Array
    tissue_variance: Array
    has_gain: Array

    @cached_property
    def borrowed_variance(self) -> Array:
        """What the variance should be, going by the neighbours' means and the global mixture."""
        weight = self.domain.pool(np.ones(len(self.domain)), _NEIGHBOURHOOD_MM)
        centred = self.mean - self.mean.mean(axis=1, keepdims=True)
        first, second = self.domain.pool(np.array([centred, centred**2]), _NEIGHBOURHOOD_MM) / weight
        floor = _SHARE_OF_TISSUE_VARIANCE * self.tissue_variance[:, None]
        return np.asarray(np.maximum(second - first**2, 0) + floor, np.float32)

    def _without_gain(self, feature: int, residual: Array, present: Array) -> Array:
        """Robustly regress out a smooth field times the mean, and a quadratic change of contrast."""
        chosen = np.flatnonzero(present)[:: max(1, len(present) // _GAIN_VOXELS)]
        if not len(chosen):
            return residual
        mean, trends = self.mean[feature], self.domain.trends
        basis = np.vstack([trends[:, chosen] * mean[chosen], np.ones(len(chosen)), mean[chosen] ** 2])
        precision = 1 / self.borrowed_variance[feature, chosen]
        error = target = residual[chosen]
        for _ in range(_GAIN_STEPS):
            weighted = basis * (precision / (1 + error**2 * precision / 8) ** 2)
            fit = np.linalg.lstsq(weighted @ basis.T, weighted @ target, rcond=1e-10)[0].astype(np.float32)
            error = target - fit @ basis
        return np.asarray(residual - (fit[:-2] @ trends + fit[-1] * mean) * mean - fit[-2])

    def residual(self, values: Array, *, member: bool = False) -> Array:
        """NaN where there is none. A `member` is one of the controls, and is compared with the others."""
        residual = values - self.mean
        if member:
            residual *= np.where(self.counts > 1, self.counts / np.maximum(self.counts - 1, 1), np.nan)
        for feature in np.flatnonzero(self.has_gain).tolist():
            residual[feature] = self._without_gain(feature, residual[feature], ~np.isnan(residual[0]))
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
    """Step 2. `squares` (features, voxels) is Σ r² over `counts` controls."""

    means: Means
    counts: Array
    squares: Array
    pooling_mm: float

    def _precision(self, counts: Array, squares: Array) -> Array:
        borrowed = BORROWED_VARIANCE * np.minimum(self.means.borrowed_variance, CLIP**2)
        return np.asarray((counts + BORROWED_VARIANCE) / (np.maximum(squares, 0) + borrowed), np.float32)

    @cached_property
    def precision(self) -> Array:
        return self._precision(self.counts, self.squares)

    @cached_property
    def pooled_precision(self) -> Array:
        return self.means.domain.pool(self.precision, self.pooling_mm)

    def evidence(self, residual: Array, *, member: bool = False) -> Array:
        """Rows of the departure, then a row of the voxel's own distance u; NaN where the residual is.

        Missing neighbours count as no departure, so the edge of a mask raises no alarm.
        """
        missing = np.isnan(residual[0])
        residual = np.where(missing, np.float32(0), residual)
        precision, total = self.precision, self.pooled_precision
        if member:
            precision = self._precision(
                self.counts - ~missing, _without_member(self.squares, residual**2, self.counts)
            )
            total = self.means.domain.pool(precision, self.pooling_mm)
        weighted = precision * residual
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
        """The whole brain's covariance, scaled to each place by the precision pooled there."""
        local = outer_products(self.variances.pooled_precision**-0.5)
        overall = (self.products / local).sum(axis=1, dtype=float) / max(self.variances.counts.sum(), 1)
        # Keeps the covariance invertible even for identical controls.
        overall[np.equal(*np.tril_indices(len(self.variances.squares)))] += _RIDGE**2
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


@dataclass(frozen=True, eq=False)
class SpatialReference:
    """`control_masses` holds each left-out control's largest clusters (see `clusters.largest_masses`).

    `grid` is that of the controls' images, or of their `from_template` maps if `through_transforms`.
    """

    covariances: Covariances
    control_masses: Array
    grid: Grid
    through_transforms: bool

    @property
    def means(self) -> Means:
        return self.covariances.variances.means

    @property
    def domain(self) -> Domain:
        return self.means.domain

    def compare(self, values: Array) -> tuple[Array, Array]:
        """The score, and each feature's z, of values on the domain. Both are NaN where the values are."""
        evidence = self.covariances.variances.evidence(self.means.residual(values))
        return self.covariances.score(evidence), self.covariances.z_scores(evidence[:-1])
