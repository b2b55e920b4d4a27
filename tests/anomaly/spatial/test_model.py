import numpy as np
import pytest
from scipy import ndimage

from frugal_cli.anomaly.spatial.baseline import Variances
from frugal_cli.anomaly.spatial.distance import Distance, DistanceParameters
from frugal_cli.anomaly.spatial.domain import Domain, Interpolator
from frugal_cli.anomaly.spatial.mahalanobis import outer_products, squared_distances
from frugal_cli.anomaly.spatial.residuals import from_others
from frugal_cli.runtime.grid import Grid, in_blocks, to_volume, world_positions
from tests.anomaly.spatial.building import means_of

GRID = Grid((14, 11, 9), np.diag([2.0, -2.5, 3, 1]))


def some_domain(rng):
    return Domain(GRID, np.flatnonzero(rng.random(GRID.size) < 0.8))


@pytest.mark.parametrize("sigma", [0.5, 3.0, 20.0])
def test_pooling_is_scipys_gaussian_filter(sigma):
    rng = np.random.default_rng(0)
    domain = some_domain(rng)
    values = rng.standard_normal(len(domain))
    expected = ndimage.gaussian_filter(
        to_volume(values, domain.indices, GRID), sigma / GRID.spacing, mode="constant", truncate=2.5
    )
    np.testing.assert_allclose(
        domain.pool(values, sigma), expected.ravel(order="F")[domain.indices], atol=1e-6
    )


def test_interpolation_is_trilinear_over_the_voxels_that_exist():
    rng = np.random.default_rng(1)
    domain = some_domain(rng)
    values, places = rng.random((1, len(domain))), rng.uniform(-2, 13, (500, 3))
    total, weight = (
        ndimage.map_coordinates(to_volume(row, domain.indices, GRID), places.T, order=1, mode="grid-constant")
        for row in (values[0], np.ones(len(domain)))
    )
    found, cover = Interpolator(GRID, GRID.to_world(places))(values, domain.indices)
    np.testing.assert_allclose(cover, weight, atol=0.004)
    np.testing.assert_allclose(found[0, weight > 0.5], total[weight > 0.5] / weight[weight > 0.5], atol=0.004)


def test_the_working_grid_averages_blocks():
    fine = Grid((6, 4, 4), np.eye(4))
    coarse, volume = in_blocks(fine, np.full(3, 2)), np.random.default_rng(2).random(fine.shape)
    points = world_positions(np.arange(coarse.size), coarse)
    found = Interpolator(fine, points)(volume.reshape(1, -1, order="F"), np.arange(fine.size))[0]
    np.testing.assert_allclose(
        found[0], volume.reshape(3, 2, 2, 2, 2, 2).mean(axis=(1, 3, 5)).ravel(order="F"), atol=1e-6
    )


def test_distances_equal_a_direct_solve():
    rng = np.random.default_rng(3)
    samples, vectors = rng.standard_normal((12, 3, 50)), rng.standard_normal((3, 50))
    inverses = np.linalg.inv(np.einsum("sin,sjn->nij", samples, samples))
    expected = np.einsum("in,nij,jn->n", vectors, inverses, vectors)
    covariances = sum(map(outer_products, samples))
    np.testing.assert_allclose(squared_distances(covariances, vectors, 1e-3), expected)
    inverses = np.linalg.inv(np.einsum("sin,sjn->nij", samples[:, ::2], samples[:, ::2]))
    without_second = np.einsum("in,nij,jn->n", vectors[::2], inverses, vectors[::2])
    vectors[1] = np.nan
    np.testing.assert_allclose(squared_distances(covariances, vectors, 1e-3), without_second)


def test_a_member_is_compared_with_the_others_alone():
    rng = np.random.default_rng(4)
    domain = some_domain(rng)
    controls = rng.normal(3, 0.1, (10, 2, len(domain))).astype(np.float32)

    all_means = means_of(domain, controls.mean(axis=0), 10)

    def fitted(members):
        means = means_of(domain, members.mean(axis=0), len(members))
        residuals = np.array([from_others(means, member[None])[0] for member in members])
        variances = Variances(all_means, means.counts, (residuals**2).sum(axis=0))
        model = Distance(variances, DistanceParameters(), None)
        measures = [
            model.measure(residual, variances.precision_without(residual**2)) for residual in residuals
        ]
        return (
            Distance(variances, DistanceParameters(), sum(map(model.summands, measures))),
            residuals,
            measures,
        )

    everyone, residuals, measures = fitted(controls)
    # The others' residuals are taken afresh: among all the controls, they hold the member's values too.
    others = fitted(controls[1:])[0]
    np.testing.assert_allclose(
        residuals[0], means_of(domain, controls[1:].mean(axis=0), 9).residual(controls[0]), atol=1e-5
    )
    np.testing.assert_allclose(measures[0], others.measure(residuals[0]), atol=1e-5)
    left_out, unseen = (
        everyone.scores(measures[0], everyone.summands(measures[0])),
        others.scores(measures[0]),
    )
    # Only the covariance borrowed from the whole brain still includes the member.
    assert left_out.mean() == pytest.approx(unseen.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("spares_lesions", "centre", "radius"), [(False, 0, 0.17), (True, 0, 0.17), (True, 0.6, 0.6)]
)
def test_a_smooth_gain_is_removed_and_a_lesion_is_not(spares_lesions, centre, radius):
    grid = Grid((30, 30, 30), np.diag([5.0, 5, 5, 1]))
    domain = Domain(grid, np.arange(grid.size))
    x, y, z = (domain.positions.T / 75 - 1).astype(np.float32)
    mean = 4 + np.sin(9 * x + 5 * z)
    lesion = (x - centre) ** 2 + y**2 + z**2 < radius**2
    means = means_of(domain, mean[None], 20, 0.05, has_gain=True, gain_spares_lesions=spares_lesions)
    gain = 1.05 + 0.08 * x * y - 0.05 * z**2
    residual = means.residual((mean * gain - 0.6 * lesion)[None])[0]
    depth = 0.6 / np.median(gain) if spares_lesions else 0.6
    assert np.abs(residual[~lesion]).max() < 0.02
    np.testing.assert_allclose(residual[lesion], -depth, atol=0.02)


def test_a_voxel_missing_at_the_edge_leaves_the_gain_as_it_was():
    grid, rng = Grid((30, 30, 30), np.diag([5.0, 5, 5, 1])), np.random.default_rng(0)
    mean = rng.uniform(2, 5, (1, grid.size)).astype(np.float32)
    means = means_of(Domain(grid, np.arange(grid.size)), mean, 20, has_gain=True, gain_voxels=2000)
    whole = (1.1 * mean + rng.normal(0, 0.5, mean.shape)).astype(np.float32)
    clipped = whole.copy()
    clipped[0, 1] = np.nan
    np.testing.assert_allclose(means.residual(clipped)[0, 2:], means.residual(whole)[0, 2:], atol=1e-5)
