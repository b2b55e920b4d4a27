import itertools

import numpy as np
import pytest
from scipy import stats

from frugal_cli.inference.permutation import resampling


def every_draw(plan):
    return np.concatenate([plan.block(index) for index in range(plan.blocks)])


@pytest.mark.parametrize(("first", "second"), [(2, 2), (3, 6), (7, 4), (1, 90)])
def test_enumeration_is_every_other_labelling(first, second):
    plan = resampling.plan_relabellings(first, second, 1000, 0, block_size=17)
    assert plan.exact
    found = [tuple(np.flatnonzero(row)) for row in (plan.observed, *every_draw(plan))]
    assert found == list(itertools.combinations(range(first + second), first))


def test_sampled_labellings_are_seeded_and_even():
    plan = resampling.plan_relabellings(10, 30, 5000, 3)
    draws = every_draw(plan)
    assert not plan.exact and draws.shape == (5000, 40) and (draws.sum(axis=1) == 10).all()
    assert np.array_equal(draws, every_draw(plan)) and len(np.unique(draws, axis=0)) > 4990
    assert np.abs(draws.mean(axis=0) - 0.25).max() < 0.025


def test_ties_survive_rounding():
    values = np.array([0.1, 0.2, 0.3, 0.7, 0.1, 0.3, 0.4, 0.2, 0.5])
    plan = resampling.plan_relabellings(4, 5, 1000, 0)
    null, observed = every_draw(plan) @ values, values[:4].sum()
    expected = stats.permutation_test((values[:4], values[4:]), lambda a, b: a.sum(), alternative="greater")
    for count in (resampling.count_exceedances, resampling.count_at_least):
        assert resampling.p_values(count(null, observed), plan.draws) == pytest.approx(expected.pvalue)


def test_undefined_and_infinite_statistics():
    observed = np.array([np.nan, np.inf, 1.0])
    null = np.array([[0, np.inf, np.nan], [0, 5, 0]])
    np.testing.assert_equal(resampling.count_exceedances(null, observed), [np.nan, 1, 1])
    np.testing.assert_equal(resampling.count_at_least(null[:, 1], observed), [np.nan, 1, 2])


def test_fdr_equals_scipy_and_skips_missing():
    p = np.random.default_rng(0).random((6, 5)).round(2) ** 3
    p[2, 1] = np.nan
    adjusted = resampling.fdr_adjust(p.T).T
    assert np.isnan(adjusted[2, 1])
    np.testing.assert_allclose(adjusted[~np.isnan(p)], stats.false_discovery_control(p[~np.isnan(p)]))
