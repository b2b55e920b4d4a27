import numpy as np
import pytest
from scipy import stats

from frugal_cli.anomaly.clusters import p_with_tail
from frugal_cli.anomaly.spatial.covariates import fit_spread
from frugal_cli.anomaly.spatial.distance import diffuse_p
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.anomaly.spatial.regression import learn_slopes
from frugal_cli.anomaly.spatial.residuals import from_others
from frugal_cli.anomaly.spatial.sampling import Sampler, block_means
from frugal_cli.mri.bias import fit_around_lesions
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.grid import Grid, in_blocks, voxel_positions
from tests.anomaly.spatial.building import means_of, whole


@pytest.mark.parametrize("controls", [10, 15, 40])
@pytest.mark.parametrize("draw", ["lognormal", "pareto"])
def test_focal_p_holds_its_level_past_the_smallest_rank(controls, draw):
    rng = np.random.default_rng(0)
    masses = 100 * (1 + getattr(rng, draw)(2, size=(3000, controls + 1)))
    p = np.array([p_with_tail(row[:1], row[1:])[0] for row in masses])
    assert 0.01 < np.mean(p < 0.05) < 0.065


def test_diffuse_p_is_a_t_test_of_one_against_many():
    controls = np.random.default_rng(1).lognormal(0.5, 0.1, 12)
    expected = stats.ttest_ind([np.log(2.1)], np.log(controls), alternative="greater").pvalue
    assert diffuse_p(2.1, controls) == pytest.approx(expected)


def test_every_fine_voxel_counts_in_any_order_of_axes():
    fine = Grid((9, 6, 3), np.diag([0.7, 0.7, 0.7, 1]))
    volume = np.random.default_rng(2).random(fine.shape, np.float32)
    turned = Grid((6, 9, 3), fine.affine @ [[0, -1, 0, 8], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    for grid in (fine, turned):
        values = fine.reorient(volume, grid).reshape(1, -1, order="F")
        found, _ = block_means(values, np.arange(fine.size), grid, in_blocks(fine, np.full(3, 3)))
        expected = volume.reshape(3, 3, 2, 3, 1, 3).mean(axis=(1, 3, 5)).ravel(order="F")
        np.testing.assert_allclose(found[0], expected, atol=1e-6)


def test_anatomy_has_the_log_jacobian_and_the_loss_of_detail():
    domain = whole((41, 13, 13), 2.0)
    positions, x = voxel_positions(domain.grid), domain.positions[:, 0]
    positions[:, 0] = 100 * np.exp(positions[:, 0] / 100)
    warp = CoordinateMap(domain.grid, positions.reshape(*domain.grid.shape, 3))
    values = np.random.default_rng(3).normal(1, np.where(x < 20, 0.05, 0.1)).astype(np.float32)
    sampler = Sampler(domain, BaselineParameters(), with_anatomy=True)
    volume, flatness = sampler.anatomy(values[None], values, warp)
    inner = (x > 4) & (x < 76)
    np.testing.assert_allclose(volume[inner], (x[inner] - 40) / 100, atol=0.01)
    assert flatness[x < 12].mean() - flatness[x > 30].mean() == pytest.approx(np.log(2), abs=0.1)


def test_slopes_are_ridge_regression_and_a_member_is_left_out_exactly():
    rng, domain = np.random.default_rng(4), whole((4, 4, 4), 30.0)
    rows = rng.standard_normal((15, 2))
    images = (rng.normal(0, 0.1, (15, 1, 64)) + (rows @ [0.3, -0.2])[:, None, None]).astype(np.float32)

    def ridge(rows, images, row):
        centred = rows - rows.mean(axis=0)
        slopes = np.linalg.solve(centred.T @ centred + 8 * np.eye(2), centred.T @ images[:, 0])
        return (row - rows.mean(axis=0)) @ slopes

    means = means_of(domain, images.mean(axis=0), 15)
    residuals = [from_others(means, image[None]) for image in images]
    slopes = learn_slopes(means, rows, residuals, None)
    np.testing.assert_allclose(slopes.shift(np.ones(2))[0], ridge(rows, images, np.ones(2)), atol=1e-5)
    sessions = rows[0] + [[-0.4, 0], [0.4, 0]]
    left_out = slopes.shifts_of_member(sessions, residuals[0][0])[:, 0]
    np.testing.assert_allclose(left_out, ridge(rows[1:], images[1:], sessions), atol=1e-5)


def test_the_spread_recovers_a_known_scale():
    rng = np.random.default_rng(5)
    terms, owners = rng.standard_normal((200, 2)), np.repeat(np.arange(200), 500)
    scores = np.abs(rng.standard_normal(len(owners))) * np.exp(terms @ [0.15, 0])[owners]
    np.testing.assert_allclose(fit_spread(terms, np.zeros(2), scores, owners, 0.02), [0.15, 0], atol=0.02)


@pytest.mark.parametrize("change", [-0.25, 0.25, 0])
def test_the_bias_field_follows_a_peak_of_gain_but_no_large_lesion(change):
    shape, rng = (40, 40, 40), np.random.default_rng(6)
    x, y, z = (np.indices(shape) + 0.5) / 20 - 1
    brain, lesion = x**2 + y**2 + z**2 < 1, (x - 0.55) ** 2 + (y - 0.3) ** 2 + z**2 < 0.25
    gain = 0.1 * x + 0.3 * (1 - x**2 - y**2) ** 2
    values = gain + change * lesion + rng.normal(0, 0.03, shape)
    field = fit_around_lesions(np.argwhere(brain).T, shape, values[brain], np.ones(brain.sum()), degree=4)
    assert np.abs(field.on_grid(shape) - gain)[brain & lesion].mean() < (0.04 if change else 0.01)
    assert (field.trust[lesion[brain]].mean() < 0.1) == bool(change)
