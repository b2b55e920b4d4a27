"""t and F of the general linear model, redrawn from the residuals of the model without the tested effect.

Draws permute those residuals (Freedman and Lane 1983) or flip their signs (a wild bootstrap), and the whole
model is fitted again. With c the response's coordinates along an orthonormal basis of the tested effect,
and e the residuals of the whole model, every statistic here is

    F = |c|² / Σ wᵢ eᵢ²,    and t = c / √(Σ wᵢ eᵢ²) for a single contrast.

Equal weights give Student's t and the least-squares F. Weights from HC2 (MacKinnon and White 1985) allow
for unequal variances: without covariates they give Welch's t, and Brown and Forsythe's (1974) F.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.block_effects import BlockEffects
from frugal_cli.inference.statistics.regression import OlsFit, fit, spans
from frugal_cli.inference.statistics.sums import (
    TILE_ELEMENTS,
    Observed,
    Tile,
    batched,
    bounded,
    columns,
    minus_max,
    squares,
    unbounded,
)
from frugal_cli.runtime.arrays import Array

# A share of a sum of squares below this is rounding.
_ROUNDING_SHARE = 1e-22
# Elements with missing values have a basis each; a tile holds about this many values of them.
_BASIS_VALUES = 2**20


def _tested_part(tested: int, sums: Array) -> Array:
    """c for one contrast, and |c| for several."""
    return np.asarray(sums[-1] if tested == 1 else np.sqrt(squares(sums[-tested:])))


def _pooled_keys(tested: int, sums: Array) -> Array:
    """The sums are coordinates of a response of length 1. Keys are c / √(c² + RSS)."""
    along = _tested_part(tested, sums)
    if len(sums) == tested:
        return along
    # In place, since this is a large part of the time for images.
    left = squares(sums[:-tested])
    np.subtract(1, left, out=left)
    return np.asarray(np.divide(along, np.sqrt(left, out=left), out=left))


def _weighted_keys(tested: int, sums: Array) -> Array:
    """The sums are Σ w y², then r, then the coordinates: Σ w e² is Σ w y² minus their inner product."""
    along, half = _tested_part(tested, sums), len(sums) // 2
    left = np.einsum("k...,k...->...", sums[1 : half + 1], sums[half + 1 :])
    np.subtract(sums[0], left, out=left)
    left += np.square(along, out=sums[0])
    return np.asarray(np.divide(along, np.sqrt(left, out=left), out=left))


def _regressor_keys(elements: int, sums: Array) -> Array:
    """Partial correlations with a permuted regressor. The last columns are its nuisance coordinates."""
    along, nuisance = sums[0, :, :elements], sums[0, :, elements:]
    return np.asarray(along * (1 / np.sqrt(1 - squares(nuisance.T)))[:, None])


def _on_common_scale(keys: Array, dof_ratio: Array) -> Array:
    """Keys with the same p-values, for elements with `dof_ratio` times the full degrees of freedom."""
    with np.errstate(divide="ignore"):
        unexplained = np.log1p(-np.minimum(keys * keys, 1))
    unexplained *= dof_ratio.astype(keys.dtype)
    return np.asarray(np.copysign(np.sqrt(-np.expm1(unexplained, out=unexplained)), keys))


def _keys(
    tested: int, weighted: bool, invariant: Array | None, dof_ratio: Array | None, sums: Array
) -> Array:
    if invariant is not None:
        sums[: len(invariant)] += invariant[:, None]
    keys = (_weighted_keys if weighted else _pooled_keys)(tested, sums)
    return keys if dof_ratio is None else _on_common_scale(keys, dof_ratio)


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Tests the coefficients of `tested` (rows, q), adjusting for `nuisance` (rows, k).

    `robust` takes HC2's weights. `f_test` gives F even for one column. With `paired`, the response is the
    first half of the values' rows minus the second. Each element is fitted to the subjects that it has.
    `effects` are intercepts of blocks. Draws must keep fixed ones at 0, as shuffles within the blocks do.
    """

    tested: Array
    nuisance: Array
    robust: bool = False
    f_test: bool = False
    paired: bool = False
    effects: BlockEffects | None = None

    @property
    def rank(self) -> int:
        return int(self.tested.shape[1])

    @cached_property
    def complete(self) -> OlsFit:
        """The fit of an element that has every subject."""
        return self._fit(np.ones((len(self.tested), 1), bool), self.nuisance)

    @cached_property
    def has_constant(self) -> bool:
        return spans(self.nuisance, np.ones((len(self.tested), 1)))

    @property
    def tests_the_mean(self) -> bool:
        """Whether adding a constant to the response would change the tested effect."""
        return bool(np.abs(self.complete.split(self.complete.present * 1.0)[1]).max() > 1e-4)

    @property
    def _nu(self) -> float:
        return float(self.complete.dof[0]) / self.rank

    def to_key(self, stat: Array) -> Array:
        return bounded(np.sqrt(stat) if self.f_test else stat, self._nu)

    def from_key(self, key: Array) -> Array:
        return unbounded(key, self._nu) ** 2 if self.f_test else unbounded(key, self._nu)

    def response(self, values: Array) -> Array:
        if self.paired:
            values = values[: len(self.tested)] - values[len(self.tested) :]
        return minus_max(values) if self.has_constant else values

    def _fit(self, present: Array, nuisance: Array) -> OlsFit:
        return fit(nuisance, self.tested, present, robust=self.robust, effects=self.effects)

    def fits(self, response: Array, nuisance: Array | None = None) -> Iterator[tuple[Array, Array, OlsFit]]:
        """Runs of elements, with their values (0 if missing) and their fit."""
        missing, whole = np.isnan(response.sum(axis=0)), self.complete
        if nuisance is None:
            nuisance = self.nuisance
        else:
            whole = self._fit(whole.present, nuisance)
        for elements in batched(np.flatnonzero(~missing)):
            yield elements, columns(response, elements), whole
        size = int(np.clip(_BASIS_VALUES // whole.basis.size // 64 * 64, 64, TILE_ELEMENTS))
        for elements in batched(np.flatnonzero(missing), size):
            own = columns(response, elements)
            yield elements, np.where(np.isnan(own), 0, own), self._fit(~np.isnan(own), nuisance)

    def _dof_ratio(self, fitted: OlsFit) -> Array:
        """After Bartlett, −(ν + q/2 − 1) log(1 − key²) is close to χ² whatever ν is."""
        shift = self.rank / 2 - 1
        return np.asarray((fitted.dof + shift) / (self.complete.dof + shift))

    def observe(self, values: Array) -> Observed:
        """The effect is the estimate over the residual SD; for F it is the partial η²."""
        response = self.response(values)
        stat, comparable, effect, estimate, partial_r = np.full((5, values.shape[1]), np.nan)
        constant, incomplete = np.zeros(values.shape[1], bool), np.isnan(response.sum(axis=0))
        for elements, own, fitted in self.fits(response):
            reduced, along, errors = fitted.split(own)
            along = np.where(fitted.usable, _tested_part(self.rank, along), np.nan)
            root = along / np.sqrt((fitted.weights * errors**2).sum(axis=0))
            stat[elements] = root**2 if self.f_test else root
            key = np.where(np.isinf(root), np.sign(root), root / np.sqrt(root**2 + fitted.dof / self.rank))
            comparable[elements] = self.from_key(_on_common_scale(key, self._dof_ratio(fitted)))
            estimate[elements], partial_r[elements] = along / fitted.length, along / np.sqrt(squares(reduced))
            effect[elements] = estimate[elements] / np.sqrt(squares(errors) / fitted.residual_dof)
            constant[elements] = fitted.usable & (squares(reduced) <= _ROUNDING_SHARE * squares(own))
            if not (self.paired or self.has_constant):
                # A constant element has no variance, so its mean cannot be tested either.
                constant[elements] |= fitted.usable & (np.fmin.reduce(minus_max(response[:, elements])) == 0)
        stat[constant] = comparable[constant] = np.nan
        comparable[~incomplete] = stat[~incomplete]
        extras: dict[str, Array] = {"comparable": comparable}
        if self.f_test:
            return Observed(stat, partial_r**2, constant, incomplete, extras)
        return Observed(stat, effect, constant, incomplete, extras | {"difference": estimate, "r": partial_r})

    def _invariant_columns(self, shuffling: Shuffling) -> Array:
        """Nuisance columns along which permuted residuals stay 0, so that they need no sum."""
        blocks, rows = shuffling.blocks, shuffling.rows
        if shuffling.scheme == "signs" or shuffling.sds is not None or not self.has_constant:
            return np.zeros((rows, 0))
        if blocks.whole or len(blocks.sizes) > self.nuisance.shape[1]:
            return np.ones((rows, 1))
        indicators = np.eye(len(blocks.sizes))[blocks.labels]
        return indicators if spans(self.nuisance, indicators) else np.ones((rows, 1))

    def tiles(self, values: Array, shuffling: Shuffling, single: bool) -> Iterator[Tile]:
        invariant = self._invariant_columns(shuffling)
        for elements, own, fitted in self.fits(self.response(values), np.hstack([invariant, self.nuisance])):
            unit = fitted.split(own)[0]
            unit *= 1 / np.sqrt(squares(unit))
            yield self._tile(elements, unit, fitted, invariant.shape[1], shuffling, single)

    def _tile(
        self, elements: Array, unit: Array, fitted: OlsFit, skipped: int, shuffling: Shuffling, single: bool
    ) -> Tile:
        dtype, missing = np.float32 if single else np.float64, not fitted.present.all()
        basis = fitted.basis[skipped:]
        weights = basis = basis[basis.any(axis=(1, 2))]
        if shuffling.regressor:
            both = np.hstack([unit, basis[:-1, :, 0].T], dtype=dtype)[None]
            return Tile(elements, basis[-1:, :, 0], both, partial(_regressor_keys, len(elements)))
        # Where HC2's weights are all equal, as for two groups of one size, it is the pooled variance.
        unequal = self.robust and (missing or np.ptp(fitted.weights) > 1e-12 * fitted.weights.max())
        # The pooled keys also need draws that keep the response's length.
        if weighted := bool(unequal) or shuffling.sds is not None or _keeps_block_means(shuffling):
            scaled = fitted.weights * fitted.dof / self.rank
            gram = np.einsum("jiv,kiv->jkv", basis * scaled, basis)
            partners = 2 * scaled * basis - np.einsum("jkv,kiv->jiv", gram, basis)
            weights = np.concatenate([scaled[None], partners, basis])
        if shuffling.sds is not None:
            unit, weights = unit / shuffling.sds[:, None], weights * shuffling.sds[:, None]
            weights[0] *= shuffling.sds[:, None]
        features, invariant = [unit * unit, unit] if weighted else [unit], None
        if weighted and shuffling.scheme == "signs":
            features, invariant = _flipped(unit, weights, shuffling, fitted.present)
        keys = partial(_keys, self.rank, weighted, invariant, self._dof_ratio(fitted) if missing else None)
        if not missing:
            return Tile(elements, weights[..., 0], np.stack(features, dtype=dtype), keys)
        if shuffling.scheme != "signs":
            return Tile(
                elements, weights, np.where(fitted.present, np.stack(features, dtype=dtype), np.nan), keys
            )
        terms = [kind * features[min(k, len(features) - 1)] for k, kind in enumerate(weights)]
        return Tile(elements, np.ones((1, len(unit))), np.stack(terms, dtype=dtype), keys)


def _keeps_block_means(shuffling: Shuffling) -> bool:
    """Within blocks, only the deviations from each block's mean are flipped."""
    return shuffling.scheme == "signs" and len(shuffling.blocks.sizes) > 1 and not shuffling.blocks.whole


def _flipped(unit: Array, weights: Array, shuffling: Shuffling, present: Array) -> tuple[list[Array], Array]:
    """For weighted keys: the features to flip, and the part of the first sums that is invariant to flips."""
    if not _keeps_block_means(shuffling):
        return [0 * unit, unit], (weights[:1] * unit**2).sum(axis=1)
    kept = shuffling.blocks.means(unit, present)
    moved = unit - kept
    invariant = [weights[0] * (kept**2 + moved**2), *(kind * kept for kind in weights[1:])]
    return [2 * kept * moved, moved], np.array([terms.sum(axis=0) for terms in invariant])
