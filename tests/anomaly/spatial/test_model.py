import numpy as np
import pytest
from scipy import ndimage

from frugal_cli.anomaly.spatial.domain import Domain, interpolate, working_grid
from frugal_cli.anomaly.spatial.model import Covariances, Means, Variances, _squared_distances, outer_products
from frugal_cli.runtime.grid import Grid, to_volume, world_positions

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
    found, cover = interpolate(values, domain.indices, GRID, GRID.to_world(places))
    np.testing.assert_allclose(cover, weight, atol=0.004)
    np.testing.assert_allclose(found[0, weight > 0.5], total[weight > 0.5] / weight[weight > 0.5], atol=0.004)


def test_the_working_grid_averages_blocks():
    fine = Grid((6, 4, 4), np.eye(4))
    coarse, volume = working_grid(fine), np.random.default_rng(2).random(fine.shape)
    points = world_positions(np.arange(coarse.size), coarse)
    found = interpolate(volume.reshape(1, -1, order="F"), np.arange(fine.size), fine, points)[0]
    np.testing.assert_allclose(
        found[0], volume.reshape(3, 2, 2, 2, 2, 2).mean(axis=(1, 3, 5)).ravel(order="F"), atol=1e-6
    )


def test_distances_equal_a_direct_solve():
    rng = np.random.default_rng(3)
    samples, vectors = rng.standard_normal((12, 3, 50)), rng.standard_normal((3, 50))
    inverses = np.linalg.inv(np.einsum("sin,sjn->nij", samples, samples))
    expected = np.einsum("in,nij,jn->n", vectors, inverses, vectors)
    np.testing.assert_allclose(_squared_distances(sum(map(outer_products, samples)), vectors), expected)


def test_a_member_is_compared_with_the_others_alone():
    rng = np.random.default_rng(4)
    domain = some_domain(rng)
    controls = rng.normal(3, 0.1, (10, 2, len(domain))).astype(np.float32)

    def means_of(members):
        return Means(
            domain,
            np.full(len(domain), len(members), np.float32),
            members.mean(axis=0),
            np.ones(2),
            np.zeros(2, bool),
        )

    means = means_of(controls)
    residuals = np.array([means.residual(control, member=True) for control in controls])
    np.testing.assert_allclose(residuals[0], means_of(controls[1:]).residual(controls[0]), atol=1e-5)
    # The others' residuals are taken afresh: among all the controls, they hold the member's values too.
    afresh = np.array([means_of(controls[1:]).residual(control, member=True) for control in controls[1:]])
    everyone, others = (
        Variances(means, np.full(len(domain), len(own)), (own**2).sum(axis=0), 3.0, 2)
        for own in (residuals, afresh)
    )
    evidence = np.array(
        [everyone.evidence(residual, everyone.precision_without(residual)) for residual in residuals]
    )
    np.testing.assert_allclose(evidence[0], others.evidence(residuals[0]), atol=1e-5)
    their_evidence = np.array(
        [others.evidence(residual, others.precision_without(residual)) for residual in afresh]
    )
    left_out = Covariances(everyone, sum(map(outer_products, evidence[:, :-1]))).score(
        evidence[0], member=True
    )
    unseen = Covariances(others, sum(map(outer_products, their_evidence[:, :-1]))).score(evidence[0])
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
    means = Means(
        domain,
        np.full(grid.size, 20, np.float32),
        mean[None],
        np.array([0.05]),
        np.array([True]),
        spares_lesions,
    )
    gain = 1.05 + 0.08 * x * y - 0.05 * z**2
    residual = means.residual((mean * gain - 0.6 * lesion)[None])[0]
    depth = 0.6 / np.median(gain) if spares_lesions else 0.6
    assert np.abs(residual[~lesion]).max() < 0.02
    np.testing.assert_allclose(residual[lesion], -depth, atol=0.02)
