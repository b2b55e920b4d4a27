import logging

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.masks import as_mask
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import collect_warnings

RADIUS = np.linalg.norm(np.indices((24, 24, 24)) - 11.3, axis=0)
BALL = (RADIUS < 8).astype(float)
LINEAR = ndimage.shift(BALL, 0.2, order=1)
SPLINE = ndimage.shift(BALL, 0.2)
SMOOTH = ndimage.gaussian_filter(BALL, 1)
TISSUE = BALL * np.random.default_rng(0).normal(80, 20, BALL.shape).clip(5)
LABELS = BALL * np.digitize(RADIUS, [6, 4, 2]).choose([1, 2, 4, 4])


def cut(values):
    with collect_warnings() as warnings:
        return as_mask(values, "mask"), [warning.code for warning in warnings]


@pytest.mark.parametrize(
    ("values", "half"),
    [
        (LINEAR, 0.5),
        (SPLINE, 0.5),
        (SMOOTH, 0.5),
        (0.98 * BALL + 0.001, 0.5),
        (0.4 * LINEAR, 0.2),
        (255 * SPLINE, 127.5),
        (100 * SMOOTH, 50),
        (np.rint(255 * SMOOTH).astype(np.uint8), 127.5),
        (np.rint(255 * LINEAR).astype(np.uint8), 127.5),
        (ndimage.shift(LABELS, 0.2, order=1), 0.5),
        (TISSUE, 0),
    ],
)
def test_a_graded_map_is_cut_at_half_its_height(values, half):
    mask, codes = cut(values)
    assert np.array_equal(mask, values > half) and codes == ["mask-not-binary"]


@pytest.mark.parametrize(
    "values",
    [
        BALL,
        0.3 * BALL,
        LABELS,
        LABELS * 0.99995,
        np.where(BALL, 1, np.nan),
        np.rint(TISSUE),
        BALL * (RADIUS // 0.5 + 1),
    ],
)
def test_every_label_is_inside(values):
    mask, codes = cut(values)
    assert np.array_equal(mask, BALL) and not codes


def test_an_atlas_of_a_hundred_parcels_is_no_percentage():
    mask, codes = cut(np.arange(101).repeat(40).reshape(101, 8, 5))
    assert mask.sum() == 4000 and not codes


def test_nibabel_still_logs_for_others(tmp_path, caplog):
    write_image(tmp_path / "a.nii", BALL, Grid(BALL.shape, np.eye(4)))
    open_image(tmp_path / "a.nii")
    logging.getLogger("nibabel.global").error("heard")
    assert "heard" in caplog.text


def test_a_tilted_las_scan_keeps_its_qform_without_a_warning(tmp_path):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("y", 0.06, degrees=True).as_matrix() * [-10, 10, 10]
    write_image(tmp_path / "a.nii", BALL, Grid(BALL.shape, affine))
    with collect_warnings() as warnings:
        open_image(tmp_path / "a.nii")
    assert nib.load(tmp_path / "a.nii").header["qform_code"] and not warnings


@pytest.mark.parametrize(
    ("unit", "size", "mm"), [("meter", 2, 2), ("meter", 0.002, 2), ("micron", 2, 2), ("micron", 50, 0.05)]
)
def test_units_that_cannot_be_true_are_millimetres(tmp_path, unit, size, mm):
    image = nib.Nifti1Image(BALL, np.diag([size, size, size, 1]))
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "a.nii")
    with collect_warnings() as warnings:
        assert open_image(tmp_path / "a.nii").grid.spacing == pytest.approx(mm)
    assert bool(warnings) == (size == mm)
