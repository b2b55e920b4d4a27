"""Tests of exchangeability and symmetry, which decide between permutations and sign flips.

Permutations assume exchangeable errors, and sign flips symmetric ones. Each check is a permutation test with
two statistics: the sum over elements finds a departure that they share, and the sum of fourth powers one
that only a few have. The seed is fixed, so that the choice does not depend on --seed.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.plans import Scheme, Shuffling
from frugal_cli.inference.statistics.sums import batched, deviations, squares
from frugal_cli.runtime.arrays import Array

_DRAWS = 199
_DRAWN_SLOTS = 2**20
# Further nuisance columns, such as one per subject, would only add time and noise.
_MAX_NUISANCE = 12
_LEVEL = 0.01
# Keeping missing values in place costs no power, so a lenient level is safe.
_MISSING_LEVEL = 0.05
# Skew multiplies one tail's area by about exp(skewness × z³ / 3). Below this exponent, that is tolerable.
_HARMFUL_SKEW = 0.5
# Below this share of an element's largest value lies what smoothing leaves in an empty place.
_EMPTY = 0.01


def _p_values(observed: Array, null: Array) -> Array:
    """Both statistics' p-values, from sums (columns, elements) and draws (columns, draws, elements)."""

    def summaries(sums: Array) -> Array:
        powers = np.square(sums)
        return np.stack([squares(sums.sum(axis=2)), np.einsum("kde,kde->d", powers, powers)])

    reached = (summaries(null) >= summaries(observed[:, None]) * (1 - 1e-4)).sum(axis=1)
    return np.asarray((reached + 1) / (_DRAWS + 1))


@lru_cache(maxsize=4)
def _draws(scheme: Scheme, labels: tuple[int, ...], whole: bool = False, nested: bool = False) -> Array:
    shuffling = Shuffling(scheme, Blocks(np.array(labels), whole, nested))
    # In parts for a large study, to bound the memory.
    parts = enumerate(batched(range(_DRAWS), _DRAWN_SLOTS // len(labels) + 1))
    return np.vstack([shuffling.sampled(0, batch, len(part)).astype(np.int32) for batch, part in parts])


def _associated(scores: Array, against: Array, blocks: Blocks, level: float, *, locally: bool = True) -> bool:
    """Whether `scores` (rows, elements), NaN if missing, depend on the columns `against` (rows, k).

    Unless `locally`, only a dependence that the elements share counts.
    """
    with np.errstate(all="ignore"):
        centred = deviations(scores)[2]
        varies = squares(centred) > 1e-18 * np.nansum(scores**2, axis=0)
    axes, sizes, _ = np.linalg.svd(against - against.mean(axis=0), full_matrices=False)
    weights = axes[:, sizes > 1e-6 * np.abs(against).max()].T.astype(np.float32)
    if not (varies.any() and len(weights) and blocks.can_permute):
        return False
    unit = (centred[:, varies] / np.sqrt(squares(centred[:, varies]))).astype(np.float32)
    unit = unit if locally else unit.sum(axis=1, keepdims=True)
    slots = _draws("residuals", tuple(blocks.labels.tolist()), blocks.whole, blocks.nested)
    null = np.stack([column[slots] @ unit for column in weights])
    return bool(_p_values(weights @ unit, null)[: 1 + locally].min() <= level)


def missing_by_design(missing: Array, tested: Array) -> bool:
    """Whether `missing` (rows, elements) is associated with the `tested` columns (rows, q)."""
    return _associated(missing * 1.0, tested, Blocks.none(len(missing)), _MISSING_LEVEL)


def is_sparse(values: Array) -> bool:
    """Whether most elements of `values` (rows, elements) are mostly empty or full, as in lesion maps."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    at_ends = np.count_nonzero((values <= _EMPTY * high) | (values == high), axis=0)
    return bool(np.mean((low >= 0) & (low <= _EMPTY * high) & (2 * at_ends > len(values))) > 0.5)


def _variance_predictors(tested: Array) -> Array:
    return np.column_stack([tested, squares(tested.T) / np.abs(tested).max()])


def variances_differ(
    reduced: Array, errors: Array, tested: Array, blocks: Blocks, nuisance: Array | None = None
) -> bool:
    """A Levene-type test: whether |residuals| (rows, elements) depend on the design or on `tested` squared.

    Two tests must both reject. That of the `reduced` model's residuals is exact, but also sensitive to the
    tested effect. That of the full model's `errors` is liberal on skewed data.
    """
    if all(
        _associated(np.abs(own), _variance_predictors(tested), blocks, _LEVEL) for own in (reduced, errors)
    ):
        return True
    if nuisance is None or not nuisance[:, :_MAX_NUISANCE].any():
        return False
    # On skewed data, |residuals| correlate with the fitted columns even under the null; squares hardly do.
    return _associated(errors**2, nuisance[:, :_MAX_NUISANCE], blocks, _LEVEL, locally=False)


def predicted_sds(errors: Array, tested: Array, nuisance: Array) -> Array:
    """(rows,): each subject's SD as the design predicts it, up to a factor, pooled over the elements."""
    sizes = np.abs(errors[:, np.nansum(errors**2, axis=0) > 0])
    sizes /= np.nanmean(sizes, axis=0)
    means = np.nansum(sizes, axis=1) / np.maximum(np.count_nonzero(~np.isnan(sizes), axis=1), 1)
    design = np.column_stack(
        [np.ones(len(errors)), _variance_predictors(tested), nuisance[:, :_MAX_NUISANCE]]
    )
    known = means > 0
    return np.asarray(np.exp(design @ np.linalg.lstsq(design[known], np.log(means[known]), 1e-6)[0]))


def skew_matters(errors: Array, tested: Array, blocks: Blocks, elements: int) -> bool:
    """Whether `errors` (rows, sampled elements) are too skewed for sign flips over so many `elements`.

    The level depends on the skewness of the estimate along the orthonormal columns `tested`, which cancels
    between equal groups. The errors' own skewness does not cancel, so it also counts as evidence.
    """
    signs = _draws("signs", (0,) * (int(blocks.units.max()) + 1)).astype(np.float32)
    tolerable = 3 * _HARMFUL_SKEW / NormalDist().inv_cdf(1 - 0.025 / elements) ** 3
    for column in tested.T[:, :, None]:
        parts = column * np.nan_to_num(errors), column**2, column
        terms, shares, sides = (blocks.totals(part) if blocks.whole else part for part in parts)
        terms = terms[:, squares(terms) > 0]
        if not terms.size:
            continue
        terms = terms / np.sqrt(squares(terms))
        # The third moment, corrected for the bias that centring the residuals gives it.
        cubes = (terms * (terms * terms - 3 * shares)).astype(np.float32)
        skewness = cubes.sum(axis=0)
        # Skewness of mixed sign needs a margin, since sign flips understate its sampling variance.
        mixed = max(np.mean(skewness**2) - 1.5 * np.mean(squares(cubes)), 0) ** 0.5
        harmful = np.array([abs(skewness.mean()), mixed]) > tolerable
        for own in (cubes, np.where(sides < 0, -cubes, cubes)) if harmful.any() else ():
            if (harmful & (_p_values(own.sum(axis=0)[None], (signs @ own)[None]) <= _LEVEL)).any():
                return True
    return False
