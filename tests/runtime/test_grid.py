"""Grids made from others stay where they were in the world, and blurs have the width that they claim."""

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid, bounding_box, isotropic, subgrid, upright

# The axes are cycled, so that their order differs from its own inverse.
GRID = Grid((7, 8, 9), np.array([[0, 0, -3.0, 5], [1, 0, 0, -2], [0, 2, 0, 11], [0, 0, 0, 1]]))


def centre(grid):
    return grid.to_world((np.array(grid.shape) - 1) / 2)


def test_a_bounding_box_holds_every_voxel_and_stops_at_the_edge():
    mask = np.zeros(GRID.shape, bool)
    mask[1, 3, 8] = mask[4, 3, 5] = True
    assert bounding_box(mask) == np.s_[1:5, 3:4, 5:9] and bounding_box(mask, 2) == np.s_[0:7, 1:6, 3:9]


def test_a_subgrid_is_nibabels_slice():
    box = np.s_[1:7:3, 2:5, 3::2]
    expected = nib.Nifti1Image(np.zeros(GRID.shape), GRID.affine).slicer[box]
    assert subgrid(GRID, box).shape == expected.shape
    np.testing.assert_allclose(subgrid(GRID, box).affine, expected.affine)


def test_an_upright_grid_is_nibabels_canonical_one():
    expected = nib.as_closest_canonical(nib.Nifti1Image(np.zeros(GRID.shape), GRID.affine))
    assert upright(GRID).shape == expected.shape
    np.testing.assert_allclose(upright(GRID).affine, expected.affine)


@pytest.mark.parametrize("mm", [0.7, 2, 3])
def test_cubic_voxels_cover_the_same_field_about_the_same_centre(mm):
    grid = isotropic(GRID, mm)
    excess = grid.spacing * grid.shape - GRID.spacing * GRID.shape
    assert grid.spacing == pytest.approx([mm] * 3) and centre(grid) == pytest.approx(centre(GRID))
    assert ((excess > -0.01) & (excess < mm)).all()


def test_a_blur_adds_the_width_that_each_axis_lacks():
    point = np.zeros((31, 31, 31), np.float32)
    point[15, 15, 15] = 1
    spacing = np.array([1.0, 2, 8])
    blurred = Volume(point, Grid(point.shape, np.diag([*spacing, 1]))).blurred(6).data
    beside = blurred[[16, 15, 15], [15, 16, 15], [15, 15, 16]] / blurred[15, 15, 15]
    # A Gaussian is 2^-(2x / FWHM)² of its peak at a distance x.
    expected = 2 ** -(4 * spacing[:2] ** 2 / (6**2 - spacing[:2] ** 2))
    assert beside == pytest.approx([*expected, 0], rel=1e-3)


@pytest.mark.parametrize("mm", [-4, 4])
def test_a_flat_edge_moves_by_the_distance_asked_for(mm):
    half = (np.indices((40, 41, 41))[0] < 20).astype(np.float32)
    assert Volume(half, Grid(half.shape, np.eye(4))).dilated(mm)[10:, 20, 20].sum() == 10 + mm


def test_resampling_to_coarser_voxels_averages_fine_stripes():
    stripes = (np.indices((24, 24, 24))[0] % 2).astype(np.float32)
    coarse = Volume(stripes, Grid(stripes.shape, np.eye(4))).onto(Grid((6, 6, 6), np.diag([4.0, 4, 4, 1])))
    np.testing.assert_allclose(coarse.data[2:5, 2:5, 2:5], 0.5, atol=0.01)
