"""Maps for morphometry, and a table's further images, on a simulated head."""

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.study.atlases import read_template
from frugal_cli.mri.registration.carrying import holds_labels, volume_ratios
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.grid import Grid, voxel_positions
from tests.cohorts import load, read, save, write


def test_the_jacobian_of_a_known_warp():
    grid = Grid((9, 8, 7), np.diag([2.0, -3, 1, 1]))
    x, y, z = voxel_positions(grid).T
    warp = CoordinateMap(grid, np.column_stack([x + 0.01 * x**2, 2 * y + x, z]).reshape(*grid.shape, 3))
    expected = (2 * (1 + 0.02 * x)).reshape(grid.shape)
    np.testing.assert_allclose(volume_ratios(warp)[1:-1], expected[1:-1], rtol=1e-5)


def test_a_scan_of_integers_is_no_label_image():
    noise = np.random.default_rng(0).integers(90, 110, (12, 12, 12))
    assert not holds_labels(noise) and not holds_labels(np.full(noise.shape, 0.5))
    assert holds_labels(noise[::3, ::3, ::3].repeat(3, 0).repeat(3, 1).repeat(3, 2)) and holds_labels(
        noise > 100
    )


def test_modulation_keeps_the_volumes(moved):
    out = moved.result.out
    row, quality = read(out / "cohort_template.tsv").iloc[0], read(out / "quality.tsv").iloc[0]
    assert load(out / row.gm).sum() * 8 / 1000 == pytest.approx(quality.grey_ml, rel=0.02)
    ratios = np.exp(load(out / row.jacobian)[load(out / row["mask"]) > 0])
    assert ratios.sum() * 8 / 1000 == pytest.approx(quality.brain_ml, rel=0.02)


def test_further_images_go_to_the_template_and_come_back(frugal, sample_data, tmp_path):
    scan, template = sample_data / "bids/sub-01/anat/sub-01_T1w.nii.gz", read_template()
    columns = {"participant_id": ["a"], "t1w": scan, "copy": scan, "lost": "absent.nii"}
    columns["white"] = save(
        tmp_path / "white.nii", 300 * (template.white.data > 0.9), template.white.grid.affine
    )
    table, flags = write(tmp_path / "a.tsv", columns), ("--no-atlas", "--template-space", "--from-template")
    assert "copy" in frugal("preprocess", table, *flags, "wite", "-o", tmp_path / "out", code=2).stderr
    result = frugal("preprocess", table, *flags, "white", "-o", tmp_path / "out")
    out, native, warped = (
        result.out,
        *(read(result.out / f"cohort{end}.tsv").iloc[0] for end in ("", "_template")),
    )
    white, inside = nib.load(out / native.white), load(out / warped["mask"]) > 0
    assert set(np.unique(white.dataobj)) == {0, 300} and np.allclose(white.affine, nib.load(scan).affine)
    assert np.mean(load(out / native.tissues)[white.get_fdata() > 0] == 2) > 0.9
    assert np.corrcoef(load(out / warped["copy"])[inside], load(out / warped.t1w)[inside])[0, 1] > 0.8
    assert np.isnan(warped.lost) and "image-not-carried" in result.report["warning_codes"]
