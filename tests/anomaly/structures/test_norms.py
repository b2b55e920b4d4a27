"""The norms against statsmodels, closed forms, and simulated people whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.scan import Measured
from frugal_cli.anomaly.structures.controls import MeasuredControls
from frugal_cli.anomaly.structures.correction import corrected_p
from frugal_cli.anomaly.structures.joint import joint_deviations, products
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.anomaly.structures.regression import Observation, Regressions
from frugal_cli.inference.covariates import Covariate
from frugal_cli.mri.anat.measures import HEAD_SIZE

OPTIONS = ReferenceOptions(
    ["t1w", "fa", "md"], [], "mst", 2, 0.02, "proximity", gain=["t1w"], norm_covariates=(Covariate("age"),)
)
NAMES = [f"s{number}" for number in range(10)]


def regress(rows, precisions):
    fitted = Regressions(np.zeros((1, rows.shape[1], rows.shape[1])), np.zeros(1), ridge=1e-9)
    for row, precision in zip(rows, precisions, strict=True):
        fitted = fitted.plus(Observation(row[None], np.array([precision])))
    return fitted


def test_z_is_the_predictive_t_of_weighted_least_squares():
    rng = np.random.default_rng(0)
    rows, weights = np.c_[np.ones(12), rng.normal(size=(12, 3))], rng.uniform(0.5, 2, 12)
    for new in (np.array([1, 0.5, -2, 3.0]), np.array([1, np.nan, -2, 3.0])):
        used = np.flatnonzero(~np.isnan(new[:-1]))
        peer = sm.WLS(rows[:, -1], rows[:, used], weights).fit()
        prediction = peer.get_prediction(new[used][None], weights=0.7)
        t = (new[-1] - prediction.predicted_mean) / prediction.se_obs
        z = regress(rows, weights).z_scores(Observation(new[None], np.array([0.7])))
        np.testing.assert_allclose(z, stats.norm.ppf(stats.t.cdf(t, peer.df_resid)), rtol=1e-6)


def test_with_no_terms_it_is_crawford_and_howells_test():
    values = np.array([9.0, 10, 12, 13, 11])
    z = regress(np.c_[np.ones(5), values], np.ones(5)).z_scores(Observation(np.array([[1, 5.0]]), np.ones(1)))
    assert stats.norm.cdf(z) == pytest.approx(stats.t.cdf((5 - 11) / (values.std(ddof=1) * 1.2**0.5), 4))


@pytest.mark.parametrize("values", [[7.0] * 9, [7.0]])
def test_controls_that_do_not_vary_give_no_norm(values):
    fitted = regress(np.c_[np.ones(len(values)), values], np.ones(len(values)))
    assert np.isnan(fitted.z_scores(Observation(np.array([[1, 8.0]]), np.ones(1)))).all()


def test_the_joint_deviation_is_the_mahalanobis_distance_of_the_features_that_there_are():
    correlations = np.array([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])
    sums = np.array([1e9 * correlations] * 3)
    z = np.array([[2, -2, 1], [2, -2, np.nan], [2, np.nan, np.nan]])
    distances, scores = joint_deviations(z, sums, controls=1e9, prior_controls=4)
    squared = [z[0] @ np.linalg.inv(correlations) @ z[0], 20]
    np.testing.assert_allclose(distances**2, [*squared, np.nan], rtol=1e-6)
    np.testing.assert_allclose(stats.norm.sf(scores), [*stats.chi2.sf(squared, [3, 2]), np.nan], rtol=1e-5)
    np.testing.assert_array_equal(products(z)[1], [[4, -4, 0], [-4, 4, 0], [0, 0, 0]])


def test_planned_tests_are_one_sided_and_take_their_share_from_the_others():
    keys = [(name, "volume_mm3") for name in ("Left-Lateral-Ventricle", "Left-Hippocampus", *NAMES)]
    z, null = np.array([3, 3, 3, *[0] * 9]), np.full(1000, 1e-9)
    others = corrected_p([("a", "volume_mm3")] * 12, z, null, planned_share=0.3)[0]
    assert others == pytest.approx(1 - np.exp(-12 * 2 * stats.norm.sf(3)))
    expected = [2 * stats.norm.sf(3) / 0.3, others / 0.7, others / 0.7, 1]
    np.testing.assert_allclose(corrected_p(keys, z, null, planned_share=0.3)[:4], expected)


def person(rng, age=None, gain=1.0, offset=0.0):
    """Volumes follow head size and curve with age, and spread more in the old. FA and MD are correlated."""
    age, head = rng.uniform(-1.7, 1.7) if age is None else age, rng.lognormal(14.2, 0.1)
    values, level = {HEAD_SIZE: head}, gain * rng.lognormal(0, 0.05)
    for name in NAMES:
        shared, *own = rng.normal(size=5)
        spread = 0.06 * np.exp(0.12 * age)
        values[name, "volume_mm3"] = head / 300 * np.exp(offset - 0.1 * age - 0.05 * age**2 + spread * own[0])
        values[name, "t1w"] = level * (0.8 + 0.01 * own[1])
        values[name, "fa"] = 0.4 + offset / 5 + 0.01 * (2 * shared + own[2])
        values[name, "md"] = 7e-4 + 1e-5 * (age - 2 * shared + own[3])
    return Measured(values, np.array([age]))


def controls(rng, count, **site):
    return MeasuredControls(OPTIONS, [person(rng, **site) for _ in range(count)])


def table(norms, *people):
    return pd.concat([pd.DataFrame(norms.table(one)) for one in people], keys=range(len(people)))


def outside(found):
    return np.mean(found.z.abs() > 1.96)


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, 60])
def test_healthy_people_hold_both_levels_at_every_age(count):
    rng, found = np.random.default_rng(count), {-1.2: [], 1.2: [], None: []}
    for _ in range(100):
        norms = Norms.fit(controls(rng, count))
        for age, tables in found.items():
            tables.append(table(norms, *(person(rng, age) for _ in range(1 if age else 6))))
    for tables in found.values():
        assert 0.03 < outside(pd.concat(tables)) < 0.075
    assert np.mean([one.groupby(level=0).p_corrected.min() < 0.05 for one in found[None]]) < 0.075


@pytest.fixture(scope="module")
def norms():
    return Norms.fit(controls(np.random.default_rng(0), 80))


def test_a_volume_that_is_usual_in_the_old_is_significant_in_the_young(norms):
    old = person(np.random.default_rng(1), 1.6)
    usual, small = (
        table(norms, one).query("measure == 'volume_mm3' and structure != 'Head-Size'")
        for one in (old, replace(old, covariates=np.array([-1.0])))
    )
    assert usual.p_corrected.min() > 0.05 and small.p_corrected.median() < 0.05 and small.centile.max() < 1


def test_without_an_age_its_effect_counts_as_spread(norms):
    rng = np.random.default_rng(2)
    assert (
        0.03
        < outside(table(norms, *(replace(person(rng), covariates=np.array([np.nan])) for _ in range(60))))
        < 0.07
    )


def test_features_that_move_against_their_correlation_stand_out_only_jointly(norms):
    one = person(np.random.default_rng(3), 0)
    found = table(norms, replace(one, values=one.values | {("s4", "fa"): 0.445, ("s4", "md"): 7.45e-4}))
    assert list(found.query("structure == 's4' and p_corrected < 0.05").measure) == ["joint"]


def test_a_scanners_gain_changes_nothing(norms):
    plain, scaled = (table(norms, person(np.random.default_rng(4), gain=gain)) for gain in (1, 700))
    np.testing.assert_allclose(plain.z, scaled.z, atol=1e-3)


def test_an_update_is_close_to_one_fit_of_everyone():
    rng = np.random.default_rng(5)
    everyone, new = [person(rng) for _ in range(80)], person(rng)
    first, second = (MeasuredControls(OPTIONS, part) for part in (everyone[:40], everyone[40:]))
    updated, whole = Norms.fit(first).update(second), Norms.fit(MeasuredControls(OPTIONS, everyone))
    assert len(updated.null) == 80
    np.testing.assert_array_equal(updated.regressions.counts, whole.regressions.counts)
    # They differ because the spread's slope on age stays that of the first fit.
    assert (table(updated, new).z - table(whole, new).z).std() < 0.12


def test_ten_local_controls_adapt_the_norms_and_keep_the_slopes(norms):
    rng, site, found = np.random.default_rng(6), {"gain": 900, "offset": 0.3}, []
    assert outside(table(norms, *(person(rng, **site) for _ in range(5)))) > 0.4
    for _ in range(12):
        adapted = norms.for_adaptation().update(controls(rng, 10, age=-1, **site))
        found.append(table(adapted, *(person(rng, 1.2, **site) for _ in range(5))))
    assert 0.02 < outside(pd.concat(found)) < 0.08


def test_a_measure_that_the_local_controls_lack_has_no_norm_after_adapting(norms):
    rng = np.random.default_rng(7)
    local = [person(rng) for _ in range(10)]
    for one in local:
        del one.values["s1", "fa"]
    found = table(norms.for_adaptation().update(MeasuredControls(OPTIONS, local)), person(rng))
    assert found[found.z.isna()][["structure", "measure"]].to_numpy().tolist() == [["s1", "fa"]]


def test_labels_that_everyone_shares_have_no_norm_of_volume_whatever_the_masks():
    rng = np.random.default_rng(8)
    people = [person(rng) for _ in range(21)]
    for one in people:
        one.values["s1", "volume_mm3"] = 4000
    found = table(Norms.fit(MeasuredControls(OPTIONS, people[1:])), people[0])
    assert found[found.z.isna()][["structure", "measure"]].to_numpy().tolist() == [["s1", "volume_mm3"]]


def test_another_scanners_contrast_makes_no_structure_significant_but_a_dark_one_is():
    rng, keys = np.random.default_rng(9), [(f"s{number}", "t1w") for number in range(60)]

    def scan(values):
        return Measured(
            dict(zip(keys, values + rng.normal(0, 0.005, 60), strict=True)) | {HEAD_SIZE: 1e6}, np.zeros(1)
        )

    usual, scanner = np.linspace(0.7, 1, 60), rng.uniform(-0.03, 0.03, 60)
    norms = Norms.fit(MeasuredControls(OPTIONS, [scan(usual) for _ in range(40)]))
    assert table(norms, scan(usual + scanner)).p_corrected.min() > 0.05
    found = table(norms, scan(usual - 0.1 * (np.arange(60) == 7)))
    assert list(found[found.p_corrected < 0.05].structure) == ["s7"]
