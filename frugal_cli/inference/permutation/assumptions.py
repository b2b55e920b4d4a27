"""Checks of what a shuffle assumes, made on the data before it is chosen.

Permuting assumes that all subjects' errors are alike, and flipping signs that each one's is symmetric.
Each check is itself a permutation test, of the sum over elements, for a departure that they share, and of
fourth powers, for one that a few have. Its seed is fixed, so that the choice does not depend on --seed.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.plans import Scheme, Shuffling
from frugal_cli.inference.statistics.sums import deviations, squares
from frugal_cli.runtime.arrays import Array

SAMPLED_ELEMENTS = 4096
_DRAWS = 199
# Further nuisance columns, such as one per subject, would only add time and noise.
_MAX_NUISANCE = 12
_LEVEL = 0.01
# Keeping missing values in place loses nothing, so it takes little evidence.
_MISSING_LEVEL = 0.05
# Skew multiplies one tail's area by about exp(skewness × z³ / 3). Below this exponent, that is tolerable.
_HARMFUL_SKEW = 0.5


def _p_values(observed: Array, null: Array) -> Array:
    """Of both summaries, for sums (columns, elements) and their draws (columns, draws, elements)."""

    def summaries(sums: Array) -> Array:
        powers = np.square(sums)
        return np.stack([squares(sums.sum(axis=2)), np.einsum("kde,kde->d", powers, powers)])

    reached = (summaries(null) >= summaries(observed[:, None]) * (1 - 1e-4)).sum(axis=1)
    return np.asarray((reached + 1) / (_DRAWS + 1))


@lru_cache(maxsize=4)
def _draws(scheme: Scheme, labels: tuple[int, ...], whole: bool) -> Array:
    return Shuffling(scheme, Blocks(np.array(labels), whole)).sampled(0, 0, _DRAWS)


def _related(scores: Array, against: Array, blocks: Blocks, level: float, *, locally: bool = True) -> bool:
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
    drawn = np.take(weights, _draws("residuals", tuple(blocks.labels.tolist()), blocks.whole), axis=1)
    return bool(_p_values(weights @ unit, drawn @ unit)[: 1 + locally].min() <= level)


def missing_by_design(missing: Array, tested: Array) -> bool:
    """Whether being `missing` (rows, elements) goes with the `tested` columns (rows, q)."""
    return _related(missing * 1.0, tested, Blocks.none(len(missing)), _MISSING_LEVEL)


def _may_set_the_spread(tested: Array) -> Array:
    return np.column_stack([tested, squares(tested.T) / np.abs(tested).max()])


def spreads_differ(
    reduced: Array, errors: Array, tested: Array, blocks: Blocks, nuisance: Array | None = None
) -> bool:
    """Whether the size of residuals (rows, elements) goes with the design, or with the `tested` squared.

    It must hold both for the residuals without the tested effect, `reduced`, whose test is exact but
    also answers to that effect, and for the `errors` with it, whose test is liberal on skewed data.
    """
    if all(_related(np.abs(own), _may_set_the_spread(tested), blocks, _LEVEL) for own in (reduced, errors)):
        return True
    if nuisance is None or not nuisance[:, :_MAX_NUISANCE].any():
        return False
    # Fitting skewed data ties the residuals' sizes to the fitted columns, and their squares far less.
    return _related(errors**2, nuisance[:, :_MAX_NUISANCE], blocks, _LEVEL, locally=False)


def shared_spreads(errors: Array, tested: Array, nuisance: Array) -> Array:
    """(rows,): each subject's SD as the design predicts it, up to a factor, pooled over the elements."""
    sizes = np.abs(errors[:, np.nansum(errors**2, axis=0) > 0])
    sizes /= np.nanmean(sizes, axis=0)
    means = np.nansum(sizes, axis=1) / np.maximum(np.count_nonzero(~np.isnan(sizes), axis=1), 1)
    design = np.column_stack([np.ones(len(errors)), _may_set_the_spread(tested), nuisance[:, :_MAX_NUISANCE]])
    known = means > 0
    return np.asarray(np.exp(design @ np.linalg.lstsq(design[known], np.log(means[known]), 1e-6)[0]))


def skew_matters(errors: Array, tested: Array, blocks: Blocks, elements: int) -> bool:
    """Whether `errors` (rows, sampled elements) are too skewed for sign flips over so many `elements`.

    The harm goes by the skewness of the estimate along the orthonormal columns `tested`, which cancels
    between two like groups of one size. The evidence may also be the errors' own skew, which does not.
    """
    signs = _draws("signs", (0,) * (int(blocks.units.max()) + 1), False).astype(np.float32)
    tolerable = 3 * _HARMFUL_SKEW / NormalDist().inv_cdf(1 - 0.025 / elements) ** 3
    for column in tested.T[:, :, None]:
        parts = column * np.nan_to_num(errors), column**2, column
        terms, shares, sides = (blocks.indicators.T @ part if blocks.whole else part for part in parts)
        terms = terms[:, squares(terms) > 0]
        if not terms.size:
            continue
        terms = terms / np.sqrt(squares(terms))
        # Less the part that centring the residuals has taken from the third moment.
        cubes = (terms * (terms * terms - 3 * shares)).astype(np.float32)
        skewness = cubes.sum(axis=0)
        # Skew that differs in sign between elements must be clear: flips understate its noise a little.
        mixed = max(np.mean(skewness**2) - 1.5 * np.mean(squares(cubes)), 0) ** 0.5
        harmful = np.array([abs(skewness.mean()), mixed]) > tolerable
        for own in (cubes, np.where(sides < 0, -cubes, cubes)) if harmful.any() else ():
            if (harmful & (_p_values(own.sum(axis=0)[None], (signs @ own)[None]) <= _LEVEL)).any():
                return True
    return False
