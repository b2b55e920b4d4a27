"""Two-sample t statistics: Welch's and Student's, paired, and adjusted for covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.inference.statistics.sums import (
    Observed,
    Tile,
    columns,
    deviations,
    first_group_weights,
    from_largest,
    in_tiles,
    squares,
    standardised,
)
from frugal_cli.runtime.arrays import Array

# A share of a sum of squares below this is rounding.
_NOTHING_LEFT = 1e-22


def squared_error(m: Array, n: Array, squares_a: Array, squares_b: Array, *, welch: bool) -> Array:
    """The variance of a difference of means, from each group's size and centred sum of squares."""
    if welch:
        return np.asarray(squares_a / (m * (m - 1)) + squares_b / (n * (n - 1)))
    return np.asarray((squares_a + squares_b) / (m + n - 2) * (1 / m + 1 / n))


@dataclass(frozen=True, eq=False)
class _TKeys:
    """The key of t is t / √(t² + ν), with one ν for all elements. For Student's t it is Pearson's r."""

    first: int
    second: int

    @property
    def nu(self) -> float:
        return self.first + self.second - 2

    def to_key(self, stat: Array) -> Array:
        return np.where(np.isinf(stat), np.sign(stat), stat / np.hypot(stat, self.nu**0.5))

    def from_key(self, key: Array) -> Array:
        return np.asarray(key * np.sqrt(self.nu / np.maximum(1 - key * key, np.finfo(key.dtype).eps)))


def _only_sum(sums: Array) -> Array:
    return np.asarray(sums[0])


def _welch_keys(sums: Array) -> Array:
    total, spread = sums
    return np.asarray(np.divide(total, np.sqrt(spread, out=spread), out=total))


@dataclass(frozen=True, eq=False)
class GroupT(_TKeys):
    """t for the first group minus the second, each element on the subjects that it has.

    The sums are the first group's Σz and Σz² of standardised values z, and its size where values
    are missing; the second group's follow from the totals (Chung et al. 2019).
    """

    welch: bool

    @property
    def nu(self) -> float:
        """For Welch's t, the ν for which (Σz)² cancels from the key's denominator."""
        m, n = self.first, self.second
        return (m + n) ** 2 / (n**2 / (m - 1) + m**2 / (n - 1)) if self.welch else super().nu

    def observe(self, values: Array) -> Observed:
        shifted = from_largest(values)
        m, mean_a, around_a = deviations(shifted[: self.first])
        n, mean_b, around_b = deviations(shifted[self.first :])
        squares_a, squares_b, difference = squares(around_a), squares(around_b), mean_a - mean_b
        enough = (m >= 2) & (n >= 2)
        stat = difference / np.sqrt(squared_error(m, n, squares_a, squares_b, welch=self.welch))
        return Observed(
            np.where(enough, stat, np.nan),
            difference / np.sqrt((squares_a + squares_b) / (m + n - 2)),
            enough & (squares_a + squares_b == 0) & (difference == 0),
            m + n < len(values),
            {"difference": difference},
        )

    def tiles(self, values: Array, single: bool) -> Iterator[Tile]:
        weights = first_group_weights(self.first, len(values))
        gaps = np.isnan(values.sum(axis=0))
        for elements in in_tiles(np.flatnonzero(~gaps)):
            yield self._complete_tile(elements, weights, standardised(columns(values, elements)), single)
        for elements in in_tiles(np.flatnonzero(gaps)):
            z, present = standardised(columns(values, elements)), ~np.isnan(columns(values, elements))
            keys = partial(self._incomplete_keys, present.sum(axis=0))
            yield Tile(elements, weights, np.stack([z, z * z, present]), keys)

    def _complete_tile(self, elements: Array, weights: Array, z: Array, single: bool) -> Tile:
        m, n, dtype = self.first, self.second, np.float32 if single else np.float64
        gain = 1 / m + 1 / n
        # For groups of one size the two statistics are the same, and need only Σz.
        if not self.welch or m == n:
            return Tile(elements, weights, (z * gain**0.5).astype(dtype)[None], _only_sum)
        # The key is S / √(a·Q + b·(1 − Q)), for S = Σz and Q = Σz².
        a, b = (self.nu / (size * (size - 1) * gain**2) for size in (m, n))
        features = np.stack([z, (a - b) * z * z + b / m], dtype=dtype)
        return Tile(elements, weights, features, _welch_keys)

    def _incomplete_keys(self, count: Array, sums: Array) -> Array:
        total, power, m = sums
        n = count - m
        difference = total * (1 / m + 1 / n)
        error = squared_error(m, n, power - total**2 / m, 1 - power - total**2 / n, welch=self.welch)
        keys = difference / np.sqrt(difference**2 + self.nu * error)
        return np.where((m < 2) | (n < 2), np.nan, keys)


@dataclass(frozen=True, eq=False)
class _Model:
    """A regression on the `present` rows of the response, with 0 in the others.

    `basis` (rows, k) is orthonormal: the nuisance columns, then what is left of the tested column,
    whose length was `length`.
    """

    present: Array
    basis: Array
    length: float

    @property
    def freedom(self) -> int:
        return int(self.present.sum()) - int(self.basis.shape[1])

    @property
    def robust_weights(self) -> Array:
        """HC2: the variance of the last coefficient is these weights times the squared residuals."""
        return np.asarray(self.basis[:, -1] ** 2 / np.maximum(1 - squares(self.basis.T), 1e-12))

    def residuals(self, response: Array) -> Array:
        """What the nuisance columns leave."""
        filled, nuisance = np.where(self.present[:, None], response, 0), self.basis[:, :-1]
        return np.asarray(filled - nuisance @ (nuisance.T @ filled))


def _fit_design(nuisance: Array, tested: Array, present: Array) -> _Model | None:
    """None if these rows cannot tell the tested column from the rest."""
    basis = np.zeros((len(present), 0))
    for column in (*nuisance.T * present, tested * present):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        length = float(np.linalg.norm(left))
        # A covariate may be redundant among the subjects of one element.
        if independent := length > 1e-9 * np.linalg.norm(column):
            basis = np.column_stack([basis, left / length])
    model = _Model(present, basis, length)
    return model if independent and model.freedom > 0 else None


def _regression_keys(ratio: float, sums: Array) -> Array:
    """a / √(a² + ratio·RSS), where RSS = 1 − Σ sums² and a is the last sum."""
    if len(sums) == 1 and ratio == 1:
        return _only_sum(sums)
    # In place, since this is a large part of the time for images.
    left = np.square(sums[0], out=sums[0]) if len(sums) > 1 else np.zeros_like(sums[0])
    for other in sums[1:-1]:
        left += np.square(other, out=other)
    np.subtract(1, left, out=left)
    if ratio != 1:
        left = ratio * left + (1 - ratio) * np.square(sums[-1])
    return np.asarray(np.divide(sums[-1], np.sqrt(left, out=left), out=left))


def _robust_keys(nu: float, gram: Array, sums: Array) -> Array:
    """The sums are c = Hᵀy, HᵀWy and yᵀWy, and `gram` is HᵀWH: Σ w (y − Hc)² follows from them."""
    fitted, weighted = sums[: len(gram)], sums[len(gram) : -1]
    variance = sums[-1] + np.einsum("k...,k...->...", fitted, np.tensordot(gram, fitted, 1) - 2 * weighted)
    return np.asarray(fitted[-1] / np.sqrt(fitted[-1] ** 2 + nu * variance))


@dataclass(frozen=True, eq=False)
class RegressionT(_TKeys):
    """t for the group's coefficient beside `covariates` (rows, c), redrawn after Freedman and Lane (1983).

    The covariates' residuals are rearranged and the whole model is fitted again. With `welch` the
    standard error is HC2 (MacKinnon and White 1985), which is Welch's when there are no covariates.
    If `paired`, each pair's difference is regressed on its covariates' differences and the constant
    is tested; exchanging a pair's members flips the sign of its residual.
    """

    covariates: Array
    welch: bool = False
    paired: bool = False

    @property
    def nu(self) -> float:
        return (self.first - 1 if self.paired else super().nu) - int(self.covariates.shape[1])

    def _response(self, values: Array) -> Array:
        return values[: self.first] - values[self.first :] if self.paired else from_largest(values)

    def _models(self, response: Array) -> Iterator[tuple[Array, _Model]]:
        """The elements of each pattern of missing values, with its model."""
        nuisance, tested = self._response(self.covariates), np.arange(len(response)) < self.first
        if not self.paired:
            nuisance = np.column_stack([np.ones(len(response)), nuisance])
        missing = np.isnan(response)
        gaps = missing.any(axis=0)
        patterns: dict[bytes, list[int]] = {}
        for element in np.flatnonzero(gaps).tolist():
            patterns.setdefault(missing[:, element].tobytes(), []).append(element)
        for elements in (np.flatnonzero(~gaps), *map(np.array, patterns.values())):
            if not len(elements):
                continue
            present = ~missing[:, elements[0]]
            sizes = [present.sum()] if self.paired else [present[tested].sum(), present[~tested].sum()]
            if min(sizes) >= 2 and (model := _fit_design(nuisance, tested * 1.0, present)):
                yield elements, model

    def observe(self, values: Array) -> Observed:
        response = self._response(values)
        stat, effect, difference = np.full((3, values.shape[1]), np.nan)
        constant = np.zeros(values.shape[1], bool)
        for elements, model in self._models(response):
            own = columns(response, elements)
            reduced = model.residuals(own)
            along = model.basis[:, -1] @ reduced
            errors = np.square(reduced - np.outer(model.basis[:, -1], along))
            variance = errors.sum(axis=0) / model.freedom
            stat[elements] = along / np.sqrt(model.robust_weights @ errors if self.welch else variance)
            difference[elements] = along / model.length
            effect[elements] = difference[elements] / np.sqrt(variance)
            constant[elements] = squares(reduced) <= _NOTHING_LEFT * squares(own[model.present])
        stat[constant] = np.nan
        return Observed(stat, effect, constant, np.isnan(response.sum(axis=0)), {"difference": difference})

    def tiles(self, values: Array, single: bool) -> Iterator[Tile]:
        response = self._response(values)
        for pattern, model in self._models(response):
            # Rearranged residuals still sum to zero, so the constant needs no sum.
            basis = model.basis if self.paired else model.basis[:, 1:]
            weights = basis.T
            keys = partial(_regression_keys, self.nu / model.freedom)
            if self.welch:
                weighted = basis.T * model.robust_weights
                weights = np.vstack([basis.T, weighted, model.robust_weights])
                keys = partial(_robust_keys, self.nu, weighted @ basis)
            if self.paired:
                weights = np.hstack([weights, np.zeros_like(weights)])
            absent = None if self.paired or model.present.all() else ~model.present
            for elements in in_tiles(pattern):
                residuals = model.residuals(columns(response, elements))
                yield Tile(elements, weights, self._features(residuals, len(weights), single), keys, absent)

    def _features(self, residuals: Array, sums: int, single: bool) -> Array:
        unit = residuals / np.sqrt(squares(residuals))
        if self.paired:
            unit = np.vstack([unit, -unit])
        if self.welch:
            return np.stack([*[unit] * (sums - 1), unit * unit])
        return np.asarray(unit[None], np.float32 if single else np.float64)
