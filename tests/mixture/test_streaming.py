import numpy as np
import pytest

from frugal_cli.mixture.online_em import fit_sample
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.streaming import SLICES, ShuffleBuffer, slice_of, stream
from frugal_cli.runtime.workers import Workers

UNSCALED = Scaling(np.zeros(3), np.ones(3))


@pytest.mark.parametrize("count", [1, 124, 8375, 30_001])
def test_slices_hold_each_voxel_once(count):
    voxels = np.arange(2 * count).reshape(2, count)
    dealt = np.hstack([slice_of(voxels, number) for number in range(SLICES)])
    np.testing.assert_array_equal(np.sort(dealt), voxels)


@pytest.fixture(scope="module")
def subjects():
    """Each differs from the one before, which plain online EM would forget."""
    rng = np.random.default_rng(0)
    return [(rng.standard_normal((3, 110_000)) + shift).astype(np.float32) for shift in range(4)]


def streamed(start, subjects, **options):
    buffer = ShuffleBuffer({})
    for voxels in subjects:
        buffer.add(voxels)
    return stream(start, UNSCALED, buffer.slices, buffer.voxels, **options)[0]


def test_every_voxel_weighs_alike(subjects):
    """One Gaussian's fit is known: the mean and covariance of all the voxels."""
    found = streamed(fit_sample(subjects[0][:, :1000], 1, "gmm").mixture, subjects)
    np.testing.assert_allclose(found.means[0], np.hstack(subjects).mean(axis=1, dtype=float), atol=1e-6)
    np.testing.assert_allclose(found.scale_matrices[0], np.cov(np.hstack(subjects)), atol=1e-5)


def test_a_sample_stands_in_for_earlier_voxels(subjects):
    past = Reservoir.draw(np.hstack(subjects[:3]), np.random.default_rng(0))
    found = streamed(fit_sample(past.values[:, :1000], 1, "gmm").mixture, subjects[3:], past=past)
    np.testing.assert_allclose(found.means[0], 1.5, atol=0.005)


@pytest.mark.parametrize("family", ["gmm", "mst"])
def test_the_stream_learns_and_jobs_do_not_change_a_bit(subjects, family):
    everything = np.hstack(subjects)
    start = fit_sample(everything[:, ::1500], 2, family).mixture
    found, workers = streamed(start, subjects), Workers(3)
    assert found.log_density(everything).mean() > start.log_density(everything).mean() + 0.01
    np.testing.assert_array_equal(streamed(start, subjects, workers=workers).means, found.means)
    workers.close()
