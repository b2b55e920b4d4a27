"""Choosing what to exchange, so that p-values hold for the design and the data at hand.

Permutations are exact for exchangeable errors of any distribution. Sign flips allow unequal variances, but
need symmetric errors. So permutations are used unless the design rules them out or the variances differ.
With unequal variances and skew, neither is exact. The test then runs both sign flips and permutations of
residuals rescaled to each subject's SD, and reports the larger p-value.
Sparse maps are far too skewed for sign flips, and their variance follows their mean, so they are permuted.
"""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.inference.permutation import assumptions
from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import SAMPLED_ELEMENTS, Values, element_chunks, sample_elements
from frugal_cli.inference.permutation.levels import leaves_too_much
from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.sums import Observed, squares
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# With fewer blocks, flipping them whole gives too few draws.
_MIN_FLIPPED_BLOCKS = 12
# Permuting around missing values is slower than flipping, which matters beyond this many elements.
_MANY_INCOMPLETE = 5_000
# Permuting the tested column's residuals (Smith's method; Winkler et al. 2014) keeps the level as well as
# permuting the data's, and needs one matrix product for any covariates. That pays from this size on.
_MANY_ELEMENTS = 10_000
# Subjects with sparse maps trade places in sets of this many.
_STRATUM = 5
_EQUAL_VARIANCES, _ASKED = "the errors showed no difference in spread", "--exchange asked for it"


@dataclass(frozen=True)
class Exchange:
    """The `shufflings` to test with, and the `reason` for them. The rest is what the data showed."""

    shufflings: tuple[Shuffling, ...]
    reason: str
    variances_differ: bool = False
    skewed: bool = False
    sparse: bool = False
    forced: bool = False  # --method forces relabelling, although the groups are not exchangeable.


def _is_missing_by_group(values: Values, observed: Observed, first: int) -> bool:
    """Tested where the most subjects are missing, since one element can distort the maximum statistic."""
    wanted = observed.incomplete & observed.tested
    missing = np.zeros((values.shape[0], 0), bool)
    for part in element_chunks(values):
        if wanted[part].any():
            absent = ~np.isfinite(values[:, part][:, wanted[part]])
            missing = np.hstack([missing, absent.reshape(*absent.shape[:2], -1).any(axis=2)])
            missing = missing[:, np.argsort(-missing.sum(0), kind="stable")[:SAMPLED_ELEMENTS]]
    return bool(wanted.any()) and assumptions.missing_by_design(
        missing, 1.0 * (np.arange(len(missing)) < first)[:, None]
    )


def for_groups(
    values: Values,
    observed: Observed,
    first: int,
    blocks: Blocks,
    reason: str = "that is exact if the groups are alike",
) -> Exchange:
    """How to permute the subjects of two groups, of which the first has `first` rows."""
    permuted = (Shuffling("residuals", blocks, first),)
    if len(blocks.sizes) > 1:
        return Exchange(permuted, "the subjects are in blocks")
    if _is_missing_by_group(values, observed, first):
        return Exchange(permuted, "values are missing more in one group, and so were kept in place")
    return Exchange((Shuffling("labels", blocks, first),), reason)


@np.errstate(all="ignore")
def _residuals(model: LinearModel, sample: Array, blocks: Blocks) -> Array:
    """(2, rows, elements): the reduced and the full model's residuals, divided by √(1 − leverage)."""
    response = model.response(sample)
    residuals = np.empty((2, *response.shape))
    for elements, own, fitted in model.fits(response):
        reduced, _, errors = fitted.split(own)
        unexplained = 1 - fitted.leverage
        shares = unexplained + squares(fitted.basis[-model.rank :]), unexplained
        for kind, (values, share) in enumerate(zip((reduced, errors), shares, strict=True)):
            if len(blocks.sizes) > 1 and not blocks.whole:
                values = values - blocks.means(values, fitted.present)
            usable = fitted.present & (share > 1e-8) & (squares(errors) > 1e-20 * squares(reduced))
            residuals[kind][:, elements] = np.where(usable, values / np.sqrt(share), np.nan)
    return residuals


def _why_unpermutable(model: LinearModel, blocks: Blocks, incomplete: bool) -> str | None:
    if model.paired:
        return "each pair gives one difference, whose mean is tested"
    if model.tests_the_mean:
        return "the tested effect includes the mean, which no permutation changes"
    if blocks.whole and (
        incomplete or not blocks.can_permute or leaves_too_much(blocks, model.complete.tested)
    ):
        return "the blocks differ in size, or in which values they lack"
    return None


def _strata_of_load(sample: Array, nuisance: Array) -> Blocks:
    """Sets of subjects whose maps the covariates predict to be about as full. `nuisance` is orthonormal.

    A rarely lesioned voxel belongs to the few largest lesions. If a score's spread or skew changes with
    lesion volume, a slope for the volume does not make those subjects exchangeable with the rest.
    """
    load = np.nansum(sample, axis=1)
    predicted = (nuisance @ (nuisance.T @ load) / load.max()).round(9)
    ranks = np.searchsorted(np.sort(predicted), predicted)
    return Blocks(np.unique(ranks * max(len(load) // _STRATUM, 1) // len(load), return_inverse=True)[1])


def _for_sparse_maps(sample: Array, nuisance: Array, blocks: Blocks) -> Exchange:
    reason = "the maps are sparse"
    if len(blocks.sizes) == 1 and len((blocks := _strata_of_load(sample, nuisance)).sizes) > 1:
        reason += ", so that only subjects with similar covariates can trade places"
    return Exchange((Shuffling("residuals", blocks),), reason, sparse=True)


def for_model(
    model: LinearModel,
    values: Values,
    observed: Observed,
    blocks: Blocks,
    wanted: str = "auto",
    first: int | None = None,
) -> Exchange:
    """`first` is the size of the first group, if the model is of two groups and nothing else."""
    tested = model.complete.tested
    obstacle = _why_unpermutable(model, blocks, bool(observed.incomplete.any()))
    if obstacle and wanted in ("permute", "both"):
        raise InputError(f"--exchange {wanted} is not possible: {obstacle}. Leave it out.")
    if obstacle and not blocks.whole:
        blocks = Blocks.none(len(tested))
    sample, nuisance = sample_elements(values, observed.tested), model.complete.basis[: -model.rank, :, 0].T
    if wanted == "auto" and not obstacle and assumptions.is_sparse(sample):
        if first is None:
            return _for_sparse_maps(sample, nuisance, blocks)
        return replace(for_groups(values, observed, first, blocks, "the maps are sparse"), sparse=True)
    reduced, errors = _residuals(model, sample, blocks)
    unequal = not obstacle and assumptions.variances_differ(reduced, errors, tested, blocks, nuisance)
    flipped = Blocks(blocks.labels, blocks.whole or len(blocks.sizes) >= _MIN_FLIPPED_BLOCKS)
    signs = (Shuffling("signs", flipped),)
    many_missing = first is None and observed.incomplete.sum() > max(
        _MANY_INCOMPLETE, len(observed.incomplete) / 5
    )
    flips = bool(obstacle) or wanted in ("flip", "both") or ((unequal or many_missing) and wanted == "auto")
    skewed = flips and assumptions.skew_matters(errors, tested, flipped, int(observed.tested.sum()))
    if obstacle:
        return Exchange(signs, obstacle, skewed=skewed)
    # Rescaled residuals would not keep the blocks' fixed intercepts at 0.
    can_rescale = not (model.effects and model.effects.fixed)
    if unequal and can_rescale and (wanted == "both" or (skewed and wanted == "auto")):
        rescaled = Shuffling("residuals", blocks, sds=assumptions.predicted_sds(errors, tested, nuisance))
        reason = "the spreads differ and the errors are skewed" if skewed else _ASKED
        return Exchange((rescaled, *signs), reason, True, skewed)
    permuted = Exchange((Shuffling("residuals", blocks),), _EQUAL_VARIANCES)
    if first is not None and len(blocks.sizes) == 1:
        permuted = for_groups(values, observed, first, blocks, _EQUAL_VARIANCES)
    if wanted != "auto":
        chosen = {"permute": permuted.shufflings, "flip": signs, "both": permuted.shufflings + signs}[wanted]
        return Exchange(chosen, _ASKED, unequal, skewed)
    if unequal:
        return Exchange(signs, "the spread of the errors depends on the design", True, skewed)
    if many_missing and not skewed:
        return Exchange(signs, "many elements have missing values, and skew is no concern")
    many = observed.tested.sum() >= _MANY_ELEMENTS and nuisance.shape[1] > 2 and len(blocks.sizes) == 1
    if many and model.rank == 1 and not (model.robust or observed.incomplete.any()):
        return Exchange((Shuffling("residuals", blocks, regressor=True),), _EQUAL_VARIANCES)
    return permuted
