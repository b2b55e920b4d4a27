"""Every kind of draw gives the statistic that statsmodels finds by fitting the rearranged data afresh."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import fractional_matrix_power

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import observe
from frugal_cli.inference.permutation.missing import MissingValueSums
from frugal_cli.inference.permutation.plans import Shuffling, make_plan
from frugal_cli.inference.statistics.block_effects import BlockEffects
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.regression import dependent_columns, partition
from frugal_cli.inference.statistics.sums import Tile, product_sums

LABELS = np.arange(18) % 3


def past_the_absent(slots, present):
    """The twin of `gaps`: each subject's slot, going on along its cycle until one is present."""
    moved = slots.copy()
    while (lost := present & ~present[moved]).any():
        moved[lost] = slots[moved[lost]]
    return moved


def rearranged(residuals, present, shuffling, draw):
    if shuffling.scheme == "residuals":
        moved = np.zeros(len(draw))
        spreads = np.ones(len(draw)) if shuffling.sds is None else shuffling.sds
        moved[past_the_absent(draw, present)[present]] = residuals / spreads[present]
        return (moved * spreads)[present]
    labels, kept = shuffling.blocks.labels[present], 0
    if labels.any() and not shuffling.blocks.whole:
        kept = np.array([residuals[labels == label].mean() for label in labels])
    return kept + draw[present] * (residuals - kept)


def refitted(response, nuisance, tested, robust):
    rank = tested.shape[1]
    fit = sm.OLS(response, np.hstack([nuisance, tested])).fit()
    if rank == 1:
        return (fit.get_robustcov_results("HC2") if robust else fit).tvalues[-1]
    if not robust:
        return fit.compare_f_test(sm.OLS(response, nuisance).fit())[0]
    leverage, without = (
        sm.OLS(response, x).fit().get_influence().hat_matrix_diag for x in (fit.model.exog, nuisance)
    )
    explained = sm.OLS(response, nuisance).fit().ssr - fit.ssr
    return explained / np.sum((leverage - without) / (1 - leverage) * fit.resid**2)


@pytest.mark.parametrize("blocks", [Blocks.none(18), Blocks(LABELS), Blocks(np.arange(18) % 6, whole=True)])
@pytest.mark.parametrize(
    ("scheme", "spreads"), [("residuals", None), ("residuals", 1.0 + LABELS), ("signs", None)]
)
@pytest.mark.parametrize(("rank", "robust"), [(1, False), (1, True), (2, False), (2, True)])
def test_draws_equal_refitting(rank, robust, scheme, spreads, blocks):
    random = np.random.default_rng(rank)
    tested, nuisance = (
        random.normal(size=(18, rank)),
        np.column_stack([np.ones(18), 50 + random.normal(size=18)]),
    )
    if robust:
        nuisance = np.column_stack([nuisance, np.eye(3)[LABELS, 1:]])
    values = random.normal(size=(18, 2)) + nuisance[:, 1:2] + LABELS[:, None]
    values[[2, 9, 10], 1] = np.nan
    model, shuffling = LinearModel(tested, nuisance, robust, rank > 1), Shuffling(scheme, blocks, 0, spreads)
    draws = np.vstack([shuffling.enumerated(np.zeros(1, int)), shuffling.sampled(0, 0, 4)])
    observed, (whole, gappy) = observe(model, values), model.tiles(values, shuffling, False)
    sums = MissingValueSums(gappy)(draws) if scheme == "residuals" else product_sums(gappy, shuffling, draws)
    found = model.from_key(np.hstack([whole.keys(product_sums(whole, shuffling, draws)), gappy.keys(sums)]))
    for element, column in enumerate(values.T):
        present = ~np.isnan(column)
        residuals = sm.OLS(column[present], nuisance[present]).fit().resid
        responses = [rearranged(residuals, present, shuffling, draw) for draw in draws]
        expected = np.array([refitted(y, nuisance[present], tested[present], robust) for y in responses])
        assert observed.stat[element] == pytest.approx(expected[0], rel=1e-9)
        assert observed.comparable[element] == pytest.approx(found[0, element], rel=1e-9)
        if present.all():
            np.testing.assert_allclose(found[:, element], expected, rtol=1e-8)
        else:
            # On the common scale, log(1 + q F / ν) keeps its proportions.
            (_, _, own), power = next(model.fits(values[:, 1:])), 2 if rank == 1 else 1
            ours = np.log1p(rank * found[:, element] ** power / model.complete.dof)
            ratios = ours / np.log1p(rank * expected**power / own.dof)
            np.testing.assert_allclose(ratios, ratios[0], rtol=1e-7)
            assert (np.sign(found[:, element]) == np.sign(expected)).all()


def test_permuting_the_regressor_equals_refitting():
    random = np.random.default_rng(0)
    nuisance, values = sm.add_constant(random.normal(size=(18, 2))), random.normal(size=(18, 1))
    tested = random.normal(size=(18, 1)) + nuisance[:, 1:2]
    model, shuffling = LinearModel(tested, nuisance), Shuffling("residuals", Blocks.none(18), regressor=True)
    (tile,), draws = model.tiles(values, shuffling, False), shuffling.sampled(0, 0, 5)
    residuals = sm.OLS(tested, nuisance).fit().resid
    expected = [refitted(values, nuisance, residuals[draw, None], False) for draw in draws]
    np.testing.assert_allclose(
        model.from_key(tile.keys(product_sums(tile, shuffling, draws)))[:, 0], expected
    )


def test_an_element_with_few_subjects_is_compared_by_its_tail_area():
    values = np.random.default_rng(0).normal(size=(50, 1)) + 3.0 * (np.arange(50) < 25)[:, None]
    values[5:45] = np.nan
    observed = observe(LinearModel(1.0 * (np.arange(50) < 25)[:, None], np.ones((50, 1))), values)
    assert observed.comparable == pytest.approx(stats.t.isf(stats.t.sf(observed.stat, 8), 48), rel=0.02)


def test_robust_f_without_covariates_is_brown_and_forsythes():
    from statsmodels.stats.oneway import anova_oneway

    group = np.repeat([0, 1, 2], [4, 6, 9])
    values = np.random.default_rng(0).normal(size=19) * (1 + group)
    model = LinearModel(np.eye(3)[group, 1:], np.ones((19, 1)), robust=True, f_test=True)
    assert observe(model, values[:, None]).stat == pytest.approx(anova_oneway(values, group, "bf").statistic)


def test_skipping_absent_subjects_leaves_a_uniform_permutation():
    present = np.array([1, 0, 1, 0, 1], bool)
    weights = (np.eye(5) * present)[present][..., None]
    tile = Tile(np.arange(1), weights, np.where(present, np.arange(5.0), np.nan)[None, :, None], abs)
    orders = MissingValueSums(tile)(np.array(list(itertools.permutations(range(5)))))[..., 0].T
    orders, counts = np.unique(orders, axis=0, return_counts=True)
    assert orders.tolist() == list(map(list, itertools.permutations([0, 2, 4]))) and (counts == 20).all()


@pytest.mark.parametrize(
    ("scheme", "labels", "whole", "count"),
    [
        ("labels", [0] * 6, False, 20),
        ("pairs", [0] * 6, False, 8),
        ("residuals", [0] * 5, False, 120),
        ("residuals", [0, 1, 0, 2, 1, 1], False, 12),
        ("residuals", [0, 1, 2, 2, 1, 0], True, 6),
        ("signs", [0] * 6, False, 64),
        ("signs", [0, 1, 0, 2, 1, 1], True, 8),
    ],
)
def test_enumeration_and_sampling_give_just_the_allowed_arrangements(scheme, labels, whole, count):
    labels = np.array(labels)
    shuffling = Shuffling(scheme, Blocks(labels, whole), 3)
    plan = make_plan(shuffling, "auto", 1000, 0)
    draws = np.vstack([shuffling.enumerated(np.zeros(1, int)), plan.slots(range(plan.batches))])
    assert plan.method == "exact" and len(np.unique(draws, axis=0)) == len(draws) == count
    sampled, times = np.unique(shuffling.sampled(0, 0, 3000), axis=0, return_counts=True)
    assert np.array_equal(sampled, np.unique(draws, axis=0)) and stats.chisquare(times).pvalue > 0.001
    landed = draws if scheme == "signs" else labels[draws]
    if whole:
        assert all(np.ptp(landed[:, labels == label], axis=1).max() == 0 for label in range(3))
    elif scheme == "residuals":
        assert (landed == labels).all()


def test_nested_blocks_trade_places_with_their_own_size_and_shuffle_within():
    labels = np.array([0, 1, 0, 2, 3, 1, 4])
    sizes, together = np.bincount(labels)[labels], labels[:, None] == labels
    every = np.array(list(itertools.permutations(range(7))))
    allowed = [
        one for one in every if (sizes[one] == sizes).all() and (together[one][:, one] == together).all()
    ]
    blocks = Blocks(labels, whole=True, nested=True)
    enumerated = blocks.enumerated(np.arange(blocks.permutations))
    sampled, times = np.unique(blocks.sampled(np.random.default_rng(0), 2000), axis=0, return_counts=True)
    assert enumerated[0].tolist() == list(range(7)) and len(enumerated) == len(allowed) == 48
    assert np.array_equal(np.unique(enumerated, axis=0), allowed) and np.array_equal(sampled, allowed)
    assert stats.chisquare(times).pvalue > 0.001


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("correlation", "scheme", "level"),
    [(1, "residuals", ()), (1, "signs", (True,)), (0.6, "residuals", (True, True)), (0.6, "signs", (True,))],
)
def test_block_effects_equal_a_column_for_each_block_or_generalised_least_squares(
    correlation, scheme, level, robust
):
    random, labels = np.random.default_rng(0), np.repeat(np.arange(8), [3, 3, 3, 2, 2, 2, 2, 1])
    tested, nuisance = random.normal(size=(18, 1)), sm.add_constant(random.normal(size=18))
    values = random.normal(size=(18, 2)) + labels[:, None]
    values[[2, 9], 1] = np.nan
    model = LinearModel(tested, nuisance, robust, effects=BlockEffects(Blocks(labels), correlation))
    shuffling = Shuffling(scheme, Blocks(labels, *level))

    def plain(present):
        """The response, nuisance and tested columns of the same model, for ordinary least squares."""
        own = labels[present]
        if correlation == 1:
            # A block of one has nothing to say, and no HC2 weight.
            keep = np.eye(len(own))[np.bincount(own)[own] > 1]
            dummies = np.eye(8)[own, :7][:, np.bincount(own)[:7] > 1]
            return keep, keep @ np.column_stack([dummies, nuisance[present, 1]]), keep @ tested[present]
        root = fractional_matrix_power(
            correlation * (own[:, None] == own) + (1 - correlation) * np.eye(len(own)), -0.5
        )
        return root, root @ nuisance[present], root @ tested[present]

    for column, found in zip(values.T, observe(model, values).stat, strict=True):
        root, *design = plain(present := ~np.isnan(column))
        assert found == pytest.approx(refitted(root @ column[present], *design, robust))
    root, others, own = plain(np.ones(18, bool))
    residuals = np.pad(sm.OLS(root @ values[:, 0], others).fit().resid, (0, 18 - len(root)))
    draws, tile = shuffling.sampled(0, 0, 4), next(model.tiles(values, shuffling, False))
    moved = [rearranged(residuals, np.ones(18, bool), shuffling, draw)[: len(root)] for draw in draws]
    found = model.from_key(tile.keys(product_sums(tile, shuffling, draws)))[:, 0]
    np.testing.assert_allclose(found, [refitted(y, others, own, robust) for y in moved])


def test_a_partition_estimates_the_contrast_whatever_the_units():
    random = np.random.default_rng(0)
    design, response = random.normal(size=(12, 4)) * [1, 1e-6, 1e6, 1], random.normal(size=12)
    contrast = np.array([[1, 0, 0, -1], [0, 2, 0, 0]])
    found = (
        np.linalg.lstsq(
            np.hstack(parts := partition(design, contrast)) / (size := np.abs(np.hstack(parts)).max(0)),
            response,
        )[0]
        / size
    )
    np.testing.assert_allclose(
        found[:2], contrast @ sm.OLS(response, design).fit(method="qr").params, rtol=1e-6
    )
    assert dependent_columns(design) == []
    assert dependent_columns(np.column_stack([design, (design[:, 0] - design[:, 3]).round(6)])) == [0, 3, 4]
