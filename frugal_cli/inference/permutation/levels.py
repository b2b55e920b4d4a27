"""The level at which rows in blocks are shuffled: within the blocks, between them, or both.

Whatever part of the tested effect a shuffle cannot move stays in every draw, and is never found. So the
level follows where the tested columns vary. Where they vary at both levels, generalised least squares weighs
each level by its precision, with one correlation for all elements (Smyth, Michaud and Scott 2005).
"""

from dataclasses import replace

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import Values, sample_elements
from frugal_cli.inference.statistics.block_effects import BlockEffects, within_block_variance
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.sums import squares
from frugal_cli.runtime.arrays import Array

MIN_WHOLE_BLOCKS = 4
_NEGLIGIBLE_SHARE = 0.01
# Ten pairs have 1,024 arrangements.
_MIN_MOVING_ROWS = 20


def leaves_too_much(blocks: Blocks, tested: Array) -> bool:
    """Whether permutations leave more of the orthonormal `tested` columns in place than flips would lose.

    Flipping whole blocks has only as many degrees of freedom as there are blocks.
    """
    return blocks.strata.share_between(tested) > max(MIN_WHOLE_BLOCKS / len(blocks.sizes), _NEGLIGIBLE_SHARE)


def _varies_within(blocks: Blocks, columns: Array) -> Array:
    """(blocks,): whether the `columns` differ between the rows of each."""
    apart = np.abs(columns - blocks.means(columns, np.ones((len(columns), 1), bool)))
    return np.asarray(blocks.totals((apart > 1e-6 * np.abs(columns).max()).any(axis=1)) > 0)


def lies_between(model: LinearModel, blocks: Blocks) -> bool:
    """Whether what is tested is the same throughout each block, before or after adjusting it."""
    return not all(_varies_within(blocks, own).any() for own in (model.tested, model.complete.tested))


def _correlation(model: LinearModel, blocks: Blocks, values: Values) -> float:
    """From the residuals without the tested effect. No draw changes it, so the test stays valid."""
    # One degree of freedom's worth of independence keeps a lone pair from outweighing everyone else.
    pooled = np.ones(2)
    for _, own, fitted in model.fits(model.response(sample_elements(values))):
        reduced = fitted.split(own)[0]
        reduced *= squares(reduced) > 1e-20 * squares(own)
        pooled += within_block_variance(blocks, reduced, fitted.present)
    return max(float(1 - pooled[0] / pooled[1]), 0.0)


def choose_level(model: LinearModel, within: Blocks, values: Values | None) -> tuple[LinearModel, Blocks]:
    """The model to fit and the blocks to shuffle. Without `values`, the model stays as it is."""
    if lies_between(model, within):
        return model, replace(within, whole=True)
    if within.share_between(model.complete.tested) < _NEGLIGIBLE_SHARE:
        return model, within
    if values is not None:
        model = replace(model, effects=BlockEffects(within, _correlation(model, within, values)))
    few_moves = _varies_within(within, model.tested) @ within.sizes < _MIN_MOVING_ROWS
    if len(within.sizes) >= MIN_WHOLE_BLOCKS and (
        few_moves or leaves_too_much(within, model.complete.tested)
    ):
        return model, replace(within, whole=True, nested=True)
    return model, within
