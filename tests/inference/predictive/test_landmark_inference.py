from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, signal, stats
from statsmodels.stats import multivariate

from frugal_cli.geometry.landmarks.average import average_shapes
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.procrustes import align_shapes
from frugal_cli.inference.permutation.resampling import plan_relabellings
from frugal_cli.inference.predictive import regions as predictive
from frugal_cli.inference.predictive.diagnostics import diagnose
from frugal_cli.inference.predictive.model import sample_posterior
from frugal_cli.inference.statistics.landmark_groups import compare_groups
from tests.phantoms.shapes import landmark_cohort, spread_landmarks


def test_hotelling_and_its_exact_p_values_equal_statsmodels():
    vectors = np.random.default_rng(0).normal(size=(9, 2, 3))
    vectors[:4, 0] += 2
    test = compare_groups(vectors, plan_relabellings(4, 5, 1000, 0))

    def hotelling(first, second):
        return np.array(
            [multivariate.test_mvmean_2indep(vectors[first, i], vectors[second, i]).t2 for i in (0, 1)]
        )

    null = np.array(
        [hotelling(list(first), np.delete(range(9), first)) for first in combinations(range(9), 4)]
    )
    observed = null[0]
    np.testing.assert_allclose(test.hotelling, observed)
    np.testing.assert_allclose(test.p, (null >= observed * (1 - 1e-9)).mean(axis=0))
    np.testing.assert_allclose(test.p_fwe, (null.max(axis=1)[:, None] >= observed * (1 - 1e-9)).mean(axis=0))


@pytest.mark.parametrize("studies", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_permutation_test_holds_its_level(studies):
    rng = np.random.default_rng(0)
    template, rejected = spread_landmarks(6, 2, rng), []
    for study in range(studies):
        shapes = align_shapes(landmark_cohort(template, 15, rng, noise=2), "procrustes").shapes
        momenta = np.array([shot.momenta for shot in average_shapes(shapes, Kernel(0.4)).shots])
        test = compare_groups(momenta, plan_relabellings(5, 10, 199, study))
        rejected.append([(test.p <= 0.05).mean(), test.p_fwe.min() <= 0.05, test.overall_p <= 0.05])
    rates = np.mean(rejected, axis=0)
    print(f"Rejected at 5%, for a landmark, with FWE and for the whole shape: {rates}")
    assert (np.abs(rates - 0.05) < 3 * np.sqrt(0.05 * 0.95 / studies)).all()


def importance_sample(cells, draws, rng):
    """Posterior means of σx, σy and ρ in each cell, from SciPy's densities, with populations summed out."""
    covariance = np.array(
        [stats.invwishart(len(c) - 1, np.cov(c.T) * (len(c) - 1)).rvs(draws, rng) for c in cells]
    )
    noise = (np.linalg.cholesky(covariance) @ rng.normal(size=(len(cells), draws, 2, 1)))[..., 0]
    mean = np.array(
        [cell.mean(axis=0) + own / np.sqrt(len(cell)) for cell, own in zip(cells, noise, strict=True)]
    )
    sigma = np.sqrt(np.einsum("cnii->cni", covariance))
    rho = covariance[..., 0, 1] / sigma.prod(axis=2)
    priors = np.zeros((draws, 5))
    for u, v in stats.qmc.Sobol(2, seed=0).random(512):
        r, s = np.sqrt(2) * stats.norm.ppf(u), np.sqrt(v)
        priors[:, :2] += stats.norm.pdf(mean, np.sqrt(10) * stats.norm.ppf(u), 1 / s).prod(axis=0)
        priors[:, 2:4] += stats.gamma.pdf(sigma, u / 2, scale=1 / v).prod(axis=0)
        within = stats.norm.cdf(1, abs(r), s) - stats.norm.cdf(-1, abs(r), s)
        priors[:, 4] += (stats.norm.pdf(rho, r, s) / max(within, 1e-300)).prod(axis=0)
    # The draws have the prior |Σ|^(−3/2), and dΣ = 4 σx² σy² dσx dσy dρ.
    weights = priors.prod(axis=1) * (np.linalg.det(covariance) ** 1.5 / sigma.prod(axis=2) ** 2).prod(axis=0)
    return np.average(np.dstack([sigma, rho]), axis=1, weights=weights)


@pytest.mark.slow
def test_the_sampler_finds_the_posterior():
    rng = np.random.default_rng(0)
    groups = [
        rng.normal(0, 0.3, (size, 1, 2)) @ [[1, slant], [0, 1]] for size, slant in ((6, 1.0), (9, -0.5))
    ]
    posterior = sample_posterior(groups, 40_000, rng)
    found = np.concatenate([posterior.deviation, posterior.correlation], axis=1).mean(axis=(0, 2)).T
    np.testing.assert_allclose(
        found, importance_sample([group[:, 0] for group in groups], 40_000, rng), atol=0.01
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_regions_hold_95_percent_of_new_subjects_in_any_units(dim):
    rng = np.random.default_rng(dim)
    mixing = rng.normal(size=(20, dim, dim)) + 2 * np.eye(dim)
    vectors = 1e4 + 300 * np.einsum("lij,slj->sli", mixing, rng.normal(size=(1060, 20, dim)))
    found = predictive.predict_groups(vectors[:30], vectors[30:60], np.eye(dim), 1600, 0)
    offsets = np.einsum("glij,sglj->sgli", np.linalg.inv(found.factor), vectors[60:, None] - found.centre)
    assert (np.linalg.norm(offsets, axis=-1) <= 1).mean() == pytest.approx(0.95, abs=0.015)
    assert found.r_hat.max() < 1.1


def test_intervals_are_the_quantiles_of_the_mixture():
    rng = np.random.default_rng(0)
    mean, deviation = rng.normal(3, 0.5, 500), np.sqrt(3 / rng.chisquare(3, 500))
    ends = [
        optimize.brentq(lambda x, q=q: stats.norm.cdf(x, mean, deviation).mean() - q, -50, 50)
        for q in (0.025, 0.975)
    ]
    np.testing.assert_allclose(predictive.central_intervals(mean, deviation), ends, atol=1e-6)


def test_overlaps_of_known_boxes_and_discs():
    box = np.array([[0.0, 0], [2, 2]])
    assert predictive.box_overlap(box, box + 1) == pytest.approx(1 / 7)
    assert predictive.box_overlap(box, box + 3) == 0
    grid = np.mgrid[-1:1:300j, -1:1:300j].reshape(2, -1)
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    found = predictive.ellipsoid_overlap(
        np.array([[0, 0], [1, 0]]), np.array([np.eye(2)] * 2), grid[:, np.hypot(*grid) < 1]
    )
    assert found == pytest.approx(lens / (2 * np.pi - lens), abs=0.003)


def test_diagnostics_know_an_autoregression_and_a_stray_chain():
    chains = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(4000, 8)), axis=0)
    r_hat, effective = diagnose(chains)
    assert r_hat < 1.01 and effective == pytest.approx(chains.size * 0.4 / 1.6, rel=0.1)
    assert diagnose(chains + 3 * np.eye(8)[0])[0] > 1.2
