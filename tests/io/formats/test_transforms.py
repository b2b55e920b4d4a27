"""Displacement fields against SimpleITK, and the refusal of other programs' warps."""

import numpy as np
import pytest

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.transforms import read_coordinate_map, write_displacement_field
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions
from tests.mri.perturbations import rigid
from tests.phantoms.heads import scanner_grid

GRID = scanner_grid(8, leftward=True)
POINTS = voxel_positions(GRID)
MOVED = transformed(rigid((20, -5, 9), (30, -12, 7)), POINTS) + 3 * np.sin(POINTS[:, ::-1] / 30)
LPS = np.array([-1.0, -1, 1])


def test_itk_moves_points_as_we_do(tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    ours = CoordinateMap(GRID, MOVED.reshape(*GRID.shape, 3))
    beside = Grid((9, 9, 9), rigid((0, 0, 0), (120, -150, 0)))
    write_displacement_field(tmp_path / "xfm.nii.gz", ours, also_covering=beside)
    theirs = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "xfm.nii.gz", sitk.sitkVectorFloat64))
    points = np.random.default_rng(0).uniform(-70, 70, (50, 3))
    reached = LPS * [theirs.TransformPoint(point) for point in LPS * points]
    np.testing.assert_allclose(reached, ours.at(points), atol=2e-3)
    outside = LPS * [124, -146, 4]
    assert np.linalg.norm(theirs.TransformPoint(outside) - outside) > 5


@pytest.mark.parametrize(
    "stored",
    [MOVED - POINTS, MOVED * LPS, MOVED * [-1, 1, 1] + 100, MOVED / 8],
    ids=["relative", "LPS", "FSL", "voxels"],
)
def test_other_programs_warps_are_refused(tmp_path, stored):
    write_image(tmp_path / "ours.nii", MOVED.reshape(*GRID.shape, 3), GRID)
    assert read_coordinate_map(tmp_path / "ours.nii").at(POINTS) == pytest.approx(MOVED, abs=1e-3)
    write_image(tmp_path / "warp.nii", stored.reshape(*GRID.shape, 3), GRID)
    with pytest.raises(InputError, match="not a coordinate map"):
        read_coordinate_map(tmp_path / "warp.nii")
