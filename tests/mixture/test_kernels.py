import numpy as np
import pytest
from scipy import special, stats

from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.special import MAX_DOF, MIN_DOF, digamma_gap, solve_dof
from tests.mixture import twin

CASES = [
    ("gmm", 3, 5),
    ("gmm", 3, 9001),
    ("mst", 3, 16),
    ("mst", 3, 128),
    ("mst", 3, 4096 + 127),
    ("mst", 3, 9001),
    ("mst", 1, 500),
    *(
        pytest.param(family, features, 700, marks=pytest.mark.slow)
        for family in ("gmm", "mst")
        for features in (2, 7, 20)
    ),
]


@pytest.mark.parametrize(("family", "features", "count"), CASES)
def test_kernels_equal_the_equations(family, features, count):
    rng = np.random.default_rng(features)
    mixture = twin.random_mixture(rng, family, features=features)
    voxels = mixture.sample(count, rng).astype(np.float32)
    log_density = twin.posterior(mixture, voxels)[0]
    np.testing.assert_allclose(mixture.log_density(voxels), log_density, rtol=1e-5, atol=2e-5)
    # A Gaussian's weight 1/δ² is ill-conditioned beside an axis, where its inverse is not.
    np.testing.assert_allclose(
        1 / mixture.proximity(voxels), 1 / twin.proximity(mixture, voxels), rtol=1e-3, atol=1e-5
    )
    ours = expect(mixture, voxels)
    assert ours.log_likelihood == pytest.approx(log_density.sum(), rel=1e-5)
    for found, expected in zip(
        (ours.mass, ours.moments, ours.log_weights), twin.statistics(mixture, voxels), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-6 * count)


def test_gaussian_density_is_scipys():
    rng = np.random.default_rng(0)
    mixture = twin.random_mixture(rng, "gmm")
    voxels = mixture.sample(200, rng)
    parts = zip(mixture.weights, mixture.means, mixture.scale_matrices, strict=True)
    density = sum(
        weight * stats.multivariate_normal(mean, matrix).pdf(voxels.T) for weight, mean, matrix in parts
    )
    np.testing.assert_allclose(mixture.log_density(voxels), np.log(density), atol=1e-4)


@pytest.mark.parametrize("family", ["gmm", "mst"])
def test_far_and_central_voxels_stay_finite(family):
    dof = np.full((2, 3), 5.0) if family == "mst" else None
    mixture = Mixture(
        np.array([0.5, 0.5]), np.eye(3)[:2], np.array([np.eye(3)] * 2), np.full((2, 3), 1e-6), dof
    )
    voxels = np.array([[1, 0, 0], [1e6, -1e6, 1e6]], np.float32).T
    assert np.isfinite(mixture.log_density(voxels)).all()
    assert np.isfinite(1 / mixture.proximity(voxels)).all()
    assert np.isfinite(expect(mixture, voxels).moments).all()


@pytest.mark.parametrize("x", [0.3, 1.0, 7.3, 99.0])
def test_digamma_gap_and_its_inverse(x):
    gap = np.log(x) - special.digamma(x)
    assert digamma_gap(np.array(x)) == pytest.approx(gap, rel=1e-9)
    assert solve_dof(gap) == pytest.approx(2 * x, rel=1e-8)


def test_dof_stays_within_its_bounds():
    assert solve_dof(np.array([-1e-7, 0, 1e-5, 50])).tolist() == [MAX_DOF, MAX_DOF, MAX_DOF, MIN_DOF]


@pytest.mark.parametrize(("family", "components", "count"), [("gmm", 14, 140), ("mst", 8, 104)])
def test_free_parameters(family, components, count):
    mixture = twin.random_mixture(np.random.default_rng(0), family, components)
    # The weights sum to 1, which takes one away.
    assert mixture.free_parameters == count - 1
