import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from frugal_cli.inference.permutation.peaks import cluster_sizes, find_peaks
from frugal_cli.inference.permutation.tfce import Lattice, enhance
from frugal_cli.runtime.grid import Grid
from tests.inference.studies import run_test


def by_thresholds(volume):
    """∫ e^½ h² dh over the positive part, labelling the clusters afresh at every height."""
    scores, levels = np.zeros(volume.shape), np.unique(np.r_[0, volume[volume > 0]])
    for low, high in itertools.pairwise(levels):
        labels = ndimage.label(volume >= high)[0]
        scores += (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * (high**3 - low**3) / 3
    return scores


@pytest.mark.parametrize(("width", "decimals"), [(0, 6), (1, 6), (1, 1)])
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_scores_equal_the_integral(alternative, width, decimals):
    random = np.random.default_rng(0)
    mask = random.random((9, 7, 8)) < 0.85
    volume = (3 * ndimage.gaussian_filter(random.normal(size=mask.shape), width)).round(decimals) * mask
    volume = volume.astype(np.float32).astype(float)
    expected = by_thresholds(volume) * (alternative != "less") - by_thresholds(-volume) * (
        alternative != "greater"
    )
    found = enhance(np.tile(volume[mask], (2, 1)), Lattice.of(np.argwhere(mask)), alternative)
    np.testing.assert_allclose(found, [expected[mask]] * 2, atol=1e-10)


def test_exact_tfce_p_equals_brute_force():
    values = np.random.default_rng(1).normal(size=(7, 3, 4, 2))
    values[:3, :2] += 2
    null = []
    for chosen in itertools.combinations(range(7), 3):
        t = stats.ttest_ind(values[list(chosen)], np.delete(values, chosen, 0), equal_var=False).statistic
        null.append((by_thresholds(t) + by_thresholds(-t)).ravel())
    null, voxels = np.array(null), np.argwhere(np.ones((3, 4, 2)))
    result = run_test("welch", values.reshape(7, -1), 3, "exact", voxels=voxels)[1]
    np.testing.assert_allclose(np.abs(result.scores), null[0], rtol=1e-5)
    np.testing.assert_allclose(result.enhanced.p, (null >= null[0]).mean(axis=0))
    np.testing.assert_allclose(result.enhanced.fwe, (null.max(axis=1)[:, None] >= null[0]).mean(axis=0))
    np.testing.assert_equal(
        result.elementwise.fwe, run_test("welch", values.reshape(7, -1), 3, "exact")[1].elementwise.fwe
    )


def test_peaks_are_local_maxima_apart_and_clusters_keep_their_sign():
    grid, volume = Grid((12, 3, 3), np.diag([2.0, 2, 2, 1])), np.zeros((12, 3, 3))
    volume[:, 1, 1] = [1, 5, 2, 4, 0, 0, 1, 2, 3, -2, -2, 0]
    voxels = np.argwhere(np.ones(grid.shape))
    assert voxels[find_peaks(volume.ravel(), voxels, grid, 9), 0].tolist() == [1, 8]
    sizes = cluster_sizes(np.sign(volume.ravel()), voxels).reshape(grid.shape)
    assert sizes[:, 1, 1].tolist() == [4, 4, 4, 4, 0, 0, 3, 3, 3, 2, 2, 0]
