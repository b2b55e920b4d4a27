import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from frugal_cli.inference import moments
from frugal_cli.inference.moments import Moments, regress, welch_t


def fed(values, covariates):
    total = Moments.empty(values.shape[1], covariates.shape[1])
    for row in zip(values, covariates, strict=True):
        total = total.add(*row)
    return total


@pytest.mark.parametrize("cut", [0, 1, 11])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("offset", [0, 1e6, 1e9])
def test_running_results_equal_the_batch(offset, gaps, cut, monkeypatch):
    monkeypatch.setattr(moments, "_BLOCK_ELEMENTS", 3)
    random = np.random.default_rng(0)
    values, covariates = random.normal(size=(50, 7)) + offset, random.normal(size=(50, 2)) + np.array([60, 0])
    if gaps:
        values[random.random(values.shape) < 0.1] = values[0, 0] = np.nan
    # Subtracting the offset is exact, so the batch result loses nothing to it.
    small, first = values - offset, np.arange(50) < 20
    groups = [
        fed(values[side][:cut], covariates[side][:cut]).merge(fed(values[side][cut:], covariates[side][cut:]))
        for side in (first, ~first)
    ]
    whole, close = groups[0].merge(groups[1]), {"rtol": 1e-11, "atol": 1e-11}
    np.testing.assert_allclose(whole.mean, np.nanmean(small, axis=0) + offset, rtol=1e-15, atol=1e-14)
    np.testing.assert_allclose(whole.variance, np.nanvar(small, axis=0, ddof=1), **close)
    expected = stats.ttest_ind(small[first], small[~first], equal_var=False, nan_policy="omit").statistic
    np.testing.assert_allclose(welch_t(*groups), expected, **close)
    for parts, columns in ((groups, [first, covariates]), ([whole], [covariates])):
        beta, t = regress(parts)
        for site in range(7):
            fit = sm.OLS(small[:, site], sm.add_constant(np.column_stack(columns)), missing="drop").fit()
            np.testing.assert_allclose(beta[:, site], fit.params + offset * np.eye(len(beta))[0], **close)
            np.testing.assert_allclose(t[1:, site], fit.tvalues[1:], **close)
            assert t[0, site] == pytest.approx(beta[0, site] / fit.bse[0])


def test_what_is_not_determined_is_nan_and_a_constant_has_no_effect():
    values = np.column_stack([np.arange(6.0) ** 2, np.full(6, 0.1)])
    collinear = np.column_stack([np.arange(6.0), 0.1 * np.arange(6.0)])
    assert np.isnan(regress([fed(values, collinear)])).all()
    assert np.isnan(regress([fed(values, collinear[:, :1]), Moments.empty(2, 1)])).all()
    assert np.isnan(welch_t(fed(values, collinear), fed(values[:1], collinear[:1]))).all()
    assert welch_t(fed(values[:3], collinear[:3]), fed(values[3:], collinear[3:]))[1] == 0
    assert regress([fed(values, collinear[:, :1])])[1][1, 1] == 0


def test_an_element_that_a_part_lacks_has_no_subjects():
    moments = Moments.empty(2, 0).add(np.array([1.0, 2]), np.empty(0)).add(np.array([3.0, 8]), np.empty(0))
    gathered = moments.gather(np.array([1, -1, 0]))
    np.testing.assert_array_equal([gathered.count, gathered.mean], [[2, 0, 2], [5, np.nan, 2]])
