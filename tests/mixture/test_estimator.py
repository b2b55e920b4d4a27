import doctest
import pickle

import numpy as np
import pytest
from scipy import special, stats
from sklearn.mixture import GaussianMixture
from sklearn.utils.estimator_checks import check_estimator

from frugal_cli import OnlineMixture
from frugal_cli.mixture import estimator
from tests.mixture import twin

CENTRES = np.array([[0.0, 0, 0], [8, 0, 0], [0, 8, 8]])


def blobs(count, seed=0):
    """Rows sorted by cluster, and their labels."""
    labels = np.repeat([0, 1, 2], [count // 2, 3 * count // 10, count // 5])
    return CENTRES[labels] + np.random.default_rng(seed).standard_normal((count, 3)), labels


def test_gaussians_agree_with_scikit_learn_and_scipy():
    rows, labels = blobs(5000)
    ours, theirs = OnlineMixture(3, model="gmm").fit(rows), GaussianMixture(3, random_state=0).fit(rows)
    order = np.argsort(-theirs.weights_)
    for name in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name)[order], atol=1e-3)
    assert (ours.bic(rows), ours.aic(rows)) == pytest.approx((theirs.bic(rows), theirs.aic(rows)), abs=0.1)
    parts = zip(ours.means_, ours.covariances_, strict=True)
    joint = np.log(ours.weights_) + np.transpose(
        [stats.multivariate_normal(*one).logpdf(rows) for one in parts]
    )
    np.testing.assert_allclose(ours.score_samples(rows), special.logsumexp(joint, axis=1), atol=1e-4)
    np.testing.assert_allclose(ours.predict_proba(rows), special.softmax(joint, axis=1), atol=1e-5)
    assert (ours.predict(rows) == labels).mean() > 0.999
    drawn, components = ours.sample(4000)
    np.testing.assert_allclose(drawn[components == 2].mean(axis=0), CENTRES[2], atol=0.2)


def test_responsibilities_equal_the_equations():
    rng = np.random.default_rng(0)
    mixture = twin.random_mixture(rng, "mst")
    voxels = mixture.sample(500, rng)
    np.testing.assert_allclose(mixture.responsibilities(voxels).T, twin.posterior(mixture, voxels)[1])


@pytest.mark.parametrize(("model", "shuffled"), [("gmm", True), ("gmm", False), ("mst", False)])
def test_batches_in_any_order_give_the_whole_fit(model, shuffled):
    rows, test = blobs(6000)[0], blobs(6000, seed=1)[0]
    mixture = OnlineMixture(3, model=model)
    for batch in np.array_split(np.random.default_rng(0).permutation(rows) if shuffled else rows, 20):
        mixture = pickle.loads(pickle.dumps(mixture.partial_fit(batch)))
    assert mixture.n_samples_seen_ == 6000
    np.testing.assert_allclose(mixture.weights_, [0.5, 0.3, 0.2], atol=0.005)
    assert mixture.score(test) > OnlineMixture(3, model=model).fit(rows).score(test) - 0.005


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr("frugal_cli.mixture.reservoir.CAPACITY", 2000)
    mixture, sizes = OnlineMixture(3, model="gmm"), []
    for seed in range(12):
        sizes.append(len(pickle.dumps(mixture.partial_fit(blobs(3000, seed)[0]))))
    assert max(sizes) < 1.05 * sizes[0]
    np.testing.assert_allclose(mixture.means_, CENTRES, atol=0.2)


def test_units_offsets_and_a_constant_feature_change_nothing():
    rows, labels = blobs(2000)
    odd = rows * [1e-9, 1, 0] + [0, 1e12, 0.1]
    assert (OnlineMixture(3, model="gmm").fit_predict(odd) == labels).mean() > 0.999


def test_far_outliers_do_not_cost_an_mst_its_clusters():
    rows, labels = blobs(4000)
    rows[::200] += 1e3 * np.random.default_rng(0).standard_cauchy((20, 3))
    mixture = OnlineMixture(3).fit(rows)
    assert (mixture.predict(rows) == labels).mean() > 0.99
    assert set(np.argsort(mixture.score_samples(rows))[:20]) == set(range(0, 4000, 200))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"model": "t"}, "model must"),
        ({"n_components": 11}, "minimum"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        OnlineMixture(**options).fit(blobs(10)[0])


def test_the_docstrings_example():
    assert doctest.testmod(estimator) == (0, 7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    results = check_estimator(OnlineMixture(2, model="gmm"))
    assert sum(one["status"] == "passed" for one in results) > 30
