import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from frugal_cli.inference.permutation import engine as permutation
from frugal_cli.inference.permutation import transpositions
from frugal_cli.inference.permutation.exceedances import ALTERNATIVES
from frugal_cli.inference.permutation.plans import BATCH, Shuffling, make_plan
from frugal_cli.inference.statistics.sums import Tile, first_group_weights
from tests.inference.studies import run_test

pytestmark = pytest.mark.filterwarnings("ignore:Precision loss", "ignore::scipy.stats.ConstantInputWarning")


def scipy_t(name):
    return lambda a, b, axis=0: stats.ttest_ind(a, b, axis=axis, equal_var=name == "student").statistic


def with_ties(rows, elements, seed=0):
    """Counts, decimals that sum inexactly, and skewed values."""
    random = np.random.default_rng(seed)
    kinds = [random.integers(0, 4, (rows, elements)), random.integers(1, 9, (rows, elements)) / 10]
    return np.hstack([*kinds, random.lognormal(size=(rows, elements))])


def settled(statistic):
    """SciPy's tolerance is relative, and would itself break ties at a t of zero."""
    return lambda *samples, axis: statistic(*samples, axis=axis).round(9)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize(("m", "n"), [(5, 5), (4, 8), (7, 3)])
@pytest.mark.parametrize("name", ["welch", "student"])
def test_exact_p_equals_scipy_with_ties(name, m, n, alternative):
    values = with_ties(m + n, 6)
    observed, result = run_test(name, values, m, "exact", alternative=alternative)
    expected = stats.permutation_test(
        (values[:m], values[m:]), settled(scipy_t(name)), n_resamples=np.inf, alternative=alternative
    )
    np.testing.assert_allclose(observed.stat, expected.statistic, atol=1e-9)
    np.testing.assert_allclose(result.elementwise.p, expected.pvalue, rtol=1e-12)


def test_absolute_values_on_request_equal_scipys_upper_tail_of_them():
    values, t = with_ties(12, 4), scipy_t("welch")
    absolute = settled(lambda a, b, axis: np.abs(t(a, b, axis)))
    expected = stats.permutation_test((values[:4], values[4:]), absolute, alternative="greater").pvalue
    np.testing.assert_allclose(
        run_test("welch", values, 4, "exact", two_sided="absolute")[1].elementwise.p, expected
    )


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_exact_paired_p_equals_scipy(alternative):
    values = with_ties(16, 6)
    observed, result = run_test("paired", values, 8, "exact", alternative=alternative)
    expected = stats.permutation_test(
        (values[:8], values[8:]),
        settled(lambda a, b, axis: stats.ttest_rel(a, b, axis=axis).statistic),
        permutation_type="samples",
        alternative=alternative,
    )
    np.testing.assert_allclose(observed.stat, expected.statistic, atol=1e-9)
    np.testing.assert_allclose(result.elementwise.p, expected.pvalue, rtol=1e-12)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_exact_correlation_p_equals_scipy(alternative):
    pairs = np.random.default_rng(1).normal(size=(11, 1, 2))

    def difference(a, b, axis):
        r_a, r_b = (stats.pearsonr(pairs[i, 0, 0], pairs[i, 0, 1], axis=-1).statistic for i in (a, b))
        return r_a - r_b

    observed, result = run_test("correlation", pairs, 5, "exact", alternative=alternative)
    expected = stats.permutation_test((np.arange(5), np.arange(5, 11)), difference, alternative=alternative)
    assert observed.stat == pytest.approx(expected.statistic)
    assert result.elementwise.p == pytest.approx(expected.pvalue)


def test_exact_wasserstein_p_equals_scipy():
    points = np.random.default_rng(2).normal(size=(10, 4))
    points -= points.mean(axis=0)

    def ratio(a, b):
        within = pdist(points[a], "sqeuclidean").sum() + pdist(points[b], "sqeuclidean").sum()
        return cdist(points[a], points[b], "sqeuclidean").sum() / within

    observed, result = run_test("wasserstein", points[:, None], 4, "exact", alternative="greater")
    expected = stats.permutation_test((np.arange(4), np.arange(4, 10)), ratio, alternative="greater")
    assert observed.stat == pytest.approx(expected.statistic)
    assert result.elementwise.p == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("name", ["welch", "student"])
def test_missing_values_and_the_maximum_equal_brute_force(name, monkeypatch):
    monkeypatch.setattr(permutation, "CHUNK_VALUES", 40)
    monkeypatch.setattr(permutation, "PIECE_DRAWS", BATCH)
    values = np.random.default_rng(3).normal(size=(10, 9)) + np.arange(10)[:, None] // 4 * -1.0
    values[[0, 5, 6], 2] = values[1, 3] = values[:3, 8] = np.nan
    values[:, 4] = 0.1
    tested = [0, 1, 2, 3, 5, 6, 7]
    null = np.full((210, len(tested)), np.nan)
    for draw, chosen in enumerate(itertools.combinations(range(10), 4)):
        first = np.isin(np.arange(10), chosen)
        for place, column in enumerate(values.T[tested]):
            a, b = (column[side & ~np.isnan(column)] for side in (first, ~first))
            if min(len(a), len(b)) > 1:
                null[draw, place] = stats.ttest_ind_from_stats(
                    a.mean(), a.std(ddof=1), len(a), b.mean(), b.std(ddof=1), len(b), name == "student"
                ).statistic
    observed, result = run_test(name, values, 4, "exact", alternative="greater")
    assert np.flatnonzero(observed.constant) == [4] and np.isnan(observed.stat[[4, 8]]).all()
    np.testing.assert_allclose(observed.stat[tested], null[0])
    reached = null[0] - 1e-9
    np.testing.assert_allclose(result.elementwise.p, (null >= reached).sum(0) / (~np.isnan(null)).sum(0))
    np.testing.assert_allclose(result.elementwise.fwe, (np.nanmax(null, axis=1)[:, None] >= reached).mean(0))


def test_paired_covariates_and_gaps_equal_statsmodels():
    random = np.random.default_rng(5)
    values, covariates = random.normal(size=(14, 2)), random.normal(size=(14, 1))
    values[3, 1] = np.nan
    observed, result = run_test("paired", values, 7, "exact", covariates=covariates)
    for site, difference in enumerate((values[:7] - values[7:]).T):
        kept = ~np.isnan(difference)
        change = (covariates[:7] - covariates[7:])[kept]
        reduced, design = sm.OLS(difference[kept], change).fit(), sm.add_constant(change)
        signs = itertools.product([1, -1], repeat=kept.sum())
        null = np.array([sm.OLS(reduced.resid * flip, design).fit().tvalues[0] for flip in signs])
        assert observed.stat[site] == pytest.approx(null[0])
        assert result.elementwise.p[site] == pytest.approx(np.mean(np.abs(null) >= abs(null[0]) - 1e-9))


@pytest.mark.parametrize(("name", "covariates"), [("student", 0), ("welch", 0), ("student", 1), ("welch", 1)])
def test_single_precision_counts_what_double_does_with_ties(name, covariates, monkeypatch):
    values = with_ties(30, 400) + 1000
    nuisance = np.random.default_rng(0).normal(size=(30, 1)) if covariates else None
    single = run_test(name, values, 12, "permutation", 500, covariates=nuisance)[1].elementwise
    monkeypatch.setattr(permutation, "_SINGLE_MIN_ELEMENTS", 10**9)
    double = run_test(name, values, 12, "permutation", 500, covariates=nuisance)[1].elementwise
    assert (single.p >= double.p).all() and (single.fwe >= double.fwe).all()
    assert np.mean(single.p != double.p) < 0.02 and np.abs(single.p - double.p).max() < 0.01


def walked_weights(scheme, m, n, draws, seed=0, draw=transpositions.walked_sums, method="transposition"):
    """With a feature for each subject, the sums show the weight that each draw gave it."""
    weights = np.arange(m + n, dtype=float)[None] if scheme == "residuals" else first_group_weights(m, m + n)
    plan = make_plan(Shuffling.of(scheme, m + n, m), method, draws, seed)
    return plan, draw(Tile(np.arange(1), weights, np.eye(m + n)[None], abs), plan, range(plan.batches))[0]


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("scheme", ["labels", "pairs", "residuals"])
def test_the_walk_updates_sums_as_a_product_would_make_them(scheme, width):
    plan, weights = walked_weights(scheme, 6, 6, 300)
    features = np.random.default_rng(0).normal(size=(2, 12, width))
    own = np.arange(12.0)[None] if scheme == "residuals" else first_group_weights(6, 12)
    sums = transpositions.walked_sums(Tile(np.arange(width), own, features, abs), plan, range(plan.batches))
    assert len(weights) == plan.draws and (np.sort(weights) == np.sort(own)).all()
    np.testing.assert_allclose(sums, weights @ features, atol=1e-10)
    if scheme == "pairs":
        assert (weights[:, :6] + weights[:, 6:] == 1).all()


@pytest.mark.parametrize(
    ("scheme", "m", "n"), [("labels", 100, 100), ("labels", 8, 60), ("pairs", 30, 30), ("residuals", 20, 20)]
)
def test_effective_draws_match_the_variance_of_the_walks_means(scheme, m, n):
    plan, weights = walked_weights(scheme, m, n, 20_000)
    blocks = weights[BATCH - 1 :].reshape(-1, BATCH, m + n)
    worth = weights.var(axis=0).mean() / blocks.mean(axis=1).var(axis=0).mean() / BATCH
    assert plan.effective_draws >= 20_000
    assert worth == pytest.approx(plan.effective_draws / plan.draws, rel=0.08)


@pytest.mark.parametrize(("m", "n"), [(2, 4), (4, 2)])
def test_compiled_shuffles_are_uniform_and_independent(m, n):
    labels = walked_weights("labels", m, n, 40_000, draw=transpositions.shuffled_sums, method="permutation")[
        1
    ]
    codes = np.unique(labels, axis=0, return_inverse=True)[1]
    assert (labels.sum(axis=1) == m).all() and codes.max() == 14
    assert stats.chisquare(np.bincount(codes[::2] * 15 + codes[1::2])).pvalue > 0.001


@pytest.mark.parametrize(
    ("method", "draws"), [("permutation", 20_000), ("permutation", 150_000), ("transposition", 20_000)]
)
@pytest.mark.parametrize("name", ["welch", "student", "paired", "correlation", "wasserstein"])
def test_sampled_p_approaches_the_exact_one(name, method, draws):
    m, n = (7, 7) if name == "paired" else (8, 5)
    shape = {"correlation": (2, 2), "wasserstein": (2, 3)}.get(name, (3,))
    values = np.random.default_rng(6).lognormal(size=(m + n, *shape))
    values -= values.mean(axis=0)
    alternative = "greater" if name == "wasserstein" else "two-sided"
    exact, sampled = (
        run_test(name, values, m, how, draws, alternative)[1].elementwise for how in ("exact", method)
    )
    np.testing.assert_allclose(sampled.p, exact.p, atol=4 / draws**0.5)
    np.testing.assert_allclose(sampled.fwe, exact.fwe, atol=4 / draws**0.5)


def test_groups_that_do_not_overlap_or_vary_get_the_least_p():
    values = np.repeat([[1.0], [0.0]], [4, 5], axis=0)
    for name in ("welch", "student"):
        observed, result = run_test(name, values, 4, "exact", alternative="greater")
        assert observed.stat == np.inf and result.elementwise.p == pytest.approx(1 / 126)


@pytest.mark.parametrize(("dtype", "one"), [(np.float64, 1), (np.float32, 1), (np.float64, 0)])
def test_rounding_is_not_tested_but_small_values_are(dtype, one):
    values = np.random.default_rng(0).normal(size=(10, 4)) * [0, 1e-27, 1, 1] + [0, 0, 1e6, 0]
    values[:, 3] = 2**23 + np.arange(10) % 2
    values[:, 0] = np.repeat([np.nextafter(dtype(1), dtype(0)), 1], 5) - (1 - one)
    assert run_test("welch", values, 5, "exact")[0].constant.tolist() == [True, False, False, False]
