import numpy as np
import pytest
from scipy import ndimage

from frugal_cli.anomaly.calibration import Calibration, NullDistribution, left_out_rates
from frugal_cli.anomaly.clusters import (
    Clusters,
    corrected_p,
    describe_clusters,
    label_clusters,
    largest_masses,
)
from frugal_cli.anomaly.spatial.distance import null_masses
from frugal_cli.runtime.grid import Grid

LEVELS = np.geomspace(0.5, 32, 49)
AFFINE = np.array([[0, -2, 0, 10], [2, 0, 0, -5], [0, 0, 3, 1], [0, 0, 0, 1.0]])


@pytest.mark.parametrize("shape", [(9, 8, 7), (1, 12, 12), (12, 1, 12), (2, 2, 30)])
@pytest.mark.parametrize("density", [0.0, 0.08, 0.2])
def test_labels_equal_scipys(shape, density):
    flagged = np.random.default_rng(0).random(shape) < density
    indices = np.flatnonzero(flagged.ravel(order="F"))
    theirs = ndimage.label(flagged.T, np.ones((3, 3, 3)))[0].ravel()[indices]
    np.testing.assert_array_equal(label_clusters(indices, Grid(shape, AFFINE)) + 1, theirs)


def test_a_cluster_is_described_in_world_space():
    grid = Grid((6, 6, 6), AFFINE)
    indices = np.ravel_multi_index(([1, 2], [3, 3], [4, 4]), grid.shape, order="F")
    scores = np.array([2.0, 5.0])
    columns, peaks = describe_clusters(indices, scores, label_clusters(indices, grid), grid)
    assert [columns[f"peak_{axis}"][0] for axis in "xyz"] == [4, -1, 13]
    assert (columns["centre_y"][0], columns["volume_mm3"][0], peaks[0]) == (-2, 24, 1)
    np.testing.assert_allclose(Clusters.above(scores, 1.0, indices, grid).masses, 5 * 12)
    np.testing.assert_allclose(
        largest_masses(scores, indices, grid, LEVELS),
        12 * np.maximum(scores[:, None] - LEVELS, 0).sum(axis=0),
    )


def test_largest_masses_are_exact_in_the_tail_and_never_too_small():
    volume = 3 + 12 * ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20, 20, 20)), 1.5)
    found = largest_masses(
        volume.ravel(order="F"), np.arange(volume.size), Grid(volume.shape, np.eye(4)), LEVELS
    )
    for level, mass in zip(LEVELS, found, strict=True):
        labels = ndimage.label(volume > level, np.ones((3, 3, 3)))[0].ravel()
        exact = np.bincount(labels, np.maximum(volume.ravel() - level, 0)).max()
        assert mass > exact - 1e-6 if np.mean(volume > level) > 0.25 else mass == pytest.approx(exact)


def test_corrected_p_holds_its_level():
    rng = np.random.default_rng(0)
    decay = np.exp(-LEVELS)
    p = [
        corrected_p(
            rng.lognormal(8, 1, 1) * np.exp(-2.5),
            null_masses(
                NullDistribution(
                    {"cluster_levels": LEVELS, "cluster_masses": rng.lognormal(8, 1, (30, 1)) * decay}
                ),
                2.5,
            ),
        )[0]
        for _ in range(3000)
    ]
    assert np.mean(np.array(p) < 0.05) == pytest.approx(0.05, abs=0.012)
    assert min(p) == pytest.approx(1 / 31)


@pytest.mark.parametrize("alpha", [0.001, 0.02, 0.3])
def test_thresholds_are_quantiles(alpha):
    scores = np.random.default_rng(0).exponential(size=200_000)
    assert Calibration.of(scores, "").threshold(alpha) == pytest.approx(-np.log(alpha), rel=0.02)


def test_left_out_rates_use_the_others_threshold():
    owners = np.repeat([0, 1, 5], 2000)
    scores = np.random.default_rng(0).normal(0.3 * owners)
    for owner, rate in left_out_rates(scores, owners, 0.05).items():
        threshold = np.quantile(scores[owners != owner], 0.95)
        assert rate == pytest.approx(np.mean(scores[owners == owner] > threshold), abs=0.002)
