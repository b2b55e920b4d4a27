"""Missing matrices, floors and unfinished descents, against closed forms."""

import numpy as np
import pytest

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd import means
from frugal_cli.geometry.spd.shrinkage import shrink

IDENTITY = spd.pack(np.eye(3))


def test_a_rotation_takes_the_main_axis_with_it():
    x_to_y = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
    rotated = spd.rotate(spd.pack(np.diag([3.0, 2, 1]))[None], x_to_y)
    np.testing.assert_array_equal(spd.unpack(rotated)[0], np.diag([1, 3, 2]))


def test_a_matrix_under_the_floor_has_no_logarithm():
    logs, least = spd.checked_log(spd.pack(np.array([np.diag([1, 1, 0.01]), np.eye(3) * np.e])), floor=0.1)
    assert np.isnan(logs[0]).all() and logs[1] == pytest.approx(IDENTITY)
    assert least == pytest.approx([0.01, np.e])


def test_a_missing_matrix_has_no_weight_in_a_mean():
    scales = np.array([[1, np.nan, np.nan], [np.nan, 2, np.nan], [4, 8, np.nan]])
    subjects, moments = scales[..., None] * IDENTITY, means.LogMoments(3, 6)
    for matrices in subjects:
        moments.add(spd.log(matrices))
    geometric = np.outer([2, 4, np.nan], IDENTITY)
    np.testing.assert_allclose(means.recursive_mean(subjects), geometric, atol=1e-12)
    np.testing.assert_allclose(moments.to_matrices(moments.mean), geometric, atol=1e-12)


def test_a_descent_that_is_cut_short_says_where(monkeypatch):
    monkeypatch.setattr(means, "MAX_ITERATIONS", 1)
    subjects = np.array([[1.0, 3], [1, 5]])[..., None] * IDENTITY
    assert means.affine_mean(lambda: subjects, np.tile(IDENTITY, (2, 1))).unconverged == 1


def test_elements_without_subjects_do_not_lower_the_risk():
    logs, count = np.random.default_rng(0).normal(size=(8, 6)), np.array([4] * 5 + [0] * 3)
    everywhere, present = shrink(logs, np.full(8, 2.0), count), shrink(logs[:5], np.full(5, 2.0), count[:5])
    assert everywhere.plain_risk == pytest.approx(6 * 2 / 4) and everywhere.risk == pytest.approx(
        present.risk
    )
