"""Weights, signs and missing points, against closed forms."""

import numpy as np
import pytest

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere.means import Resultant, measure
from frugal_cli.geometry.sphere.pga import plain_pca


def on_equator(*angles):
    return np.array([[[np.cos(angle), np.sin(angle), 0]] for angle in angles])


def test_an_axis_is_upright_by_its_largest_entry_of_either_sign():
    np.testing.assert_array_equal(sphere.upright(np.array([[0.6, -0.8], [-0.6, 0.8]])), [[-0.6, 0.8]] * 2)


@pytest.mark.parametrize("axial", [False, True])
def test_the_extrinsic_dispersion_of_a_symmetric_pair_is_its_half_angle(axial):
    total = Resultant.empty(1, 3, axial=axial)
    for point in on_equator(-0.3, 0.3):
        total.add(point, 2.5)
    mean, dispersion = total.solve()
    assert np.abs(mean[0]) == pytest.approx([1, 0, 0]) and dispersion == pytest.approx([0.3])


def test_an_antipodal_point_is_numbered_across_blocks():
    blocks = [(on_equator(0, 0.1, 0.2), np.ones(3)), (on_equator(0.1, np.pi), np.ones(2))]
    with pytest.raises(sphere.AntipodalError) as raised:
        measure(lambda: blocks, on_equator(0)[0])
    assert raised.value.sample == 4


def test_a_missing_point_does_not_shorten_the_arithmetic_mean():
    points = on_equator(0.1, 0.2, 0.6)
    np.testing.assert_allclose(plain_pca(np.r_[points, np.zeros((1, 1, 3))], 1).mean, points.mean(axis=0))
