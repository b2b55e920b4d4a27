"""`frugal preprocess`: the T1w of a simulated head whose anatomy is known."""

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.atlases import read_template
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions
from tests.cohorts import read
from tests.io.saving import IMAGE_FORMS
from tests.mri.perturbations import dice
from tests.phantoms.heads import (
    scan_t1w,
)
from tests.workflows.preprocess.simulated import (
    FIBRE,
    GRADIENTS,
    GRID,
    POSE,
    add_dwi,
    add_t1w,
    on_grid,
    output,
    values,
)

pytestmark = pytest.mark.usefixtures("register_each_scan_once")


def test_mask_labels_and_intensities_match_the_truth(moved, head):
    result = moved.result
    (warning,) = result.report["warnings"]
    assert "sub-01: the head moved" in warning
    assert dice(values(result, "mask") > 0, on_grid(head.brain, 0)) > 0.97
    # The atlas is this head's own nuclei, which lie a warp of about 1.7 mm away from the template's.
    for side in (1, 2):
        ours, truth = (
            voxel_positions(GRID, one == side) for one in (values(result, "labels"), on_grid(head.labels, 0))
        )
        assert np.linalg.norm(ours.mean(axis=0) - truth.mean(axis=0)) < 3
    white = values(result, "tissues") == 2
    assert np.median(values(result, "t1w")[white]) == pytest.approx(1, abs=1e-3)


def test_the_segmentation_fills_the_mask_on_the_right_sides_and_is_named(moved):
    labels, lobes = (values(moved.result, column) for column in ("segmentation", "wm_lobes"))
    np.testing.assert_array_equal(labels > 0, values(moved.result, "anat_mask") > 0)
    np.testing.assert_array_equal(lobes > 0, np.isin(labels, (2, 41)))
    names = read(moved.result.out / "segmentation.tsv").set_index("index").name
    assert set(np.unique([labels, lobes])) - {0} <= set(names.index)
    to_template = read_coordinate_map(output(moved.result, "to_template"))
    for label, centre in ((10, (-11, -19, 7)), (53, (27, -22, -14))):
        found = to_template.at(voxel_positions(GRID, labels == label)).mean(axis=0)
        assert np.linalg.norm(found - centre) < 5, names[label]


def test_detect_measures_what_preprocess_did(frugal, moved, tmp_path):
    cohort, key = moved.result.out, ["structure", "measure"]
    model = frugal("fit-reference", cohort, "--components", 2, "-o", tmp_path / "model").out
    ours = read(cohort / "structures.tsv").set_index(key).value
    again = (
        read(frugal("detect", model, cohort, "-o", tmp_path / "maps").out / "structures.tsv")
        .set_index(key)
        .value
    )
    np.testing.assert_allclose(again, ours[again.index], rtol=1e-5, atol=1e-4)
    assert {("Pu_L", "fa"), ("wm-rh-parietal-lobe", "md"), ("Thalamus", "asymmetry_volume")} <= set(
        again.index
    )
    assert (
        ours["Left-Thalamus", "volume_mm3"]
        == np.sum(values(moved.result, "segmentation") == 10) * GRID.voxel_mm3
    )
    assert ours["Head-Size", "volume_mm3"] == read(cohort / "cohort.tsv").head_size_mm3[0]


@pytest.mark.slow
def test_a_bias_field_leaves_no_trace(frugal, moved, head, t1w, tmp_path):
    unbiased = np.rint(90 * scan_t1w(head, POSE, GRID, np.random.default_rng(1), bias=0))
    plain = frugal("preprocess", add_t1w(tmp_path, unbiased), "--no-atlas", "-o", tmp_path / "out")
    white = values(moved.result, "tissues") == 2
    assert np.std(np.log(t1w[white] / unbiased[white])) > 0.15
    assert np.median(np.abs(values(moved.result, "t1w") - values(plain, "t1w"))[white]) < 0.01


def test_transforms_lead_both_ways(moved):
    forward, backward = (
        read_coordinate_map(output(moved.result, f"{way}_template")) for way in ("from", "to")
    )
    brain = read_template().brain
    points = voxel_positions(brain.grid, brain.data > 0.5)[::20]
    # The simulated brain is the template under a warp of about 1.7 mm.
    assert np.median(np.linalg.norm(forward.at(points) - transformed(POSE, points), axis=1)) < 2
    assert np.quantile(np.linalg.norm(backward.at(forward.at(points)) - points, axis=1), 0.99) < 0.5


@pytest.mark.slow
def test_image_formats_axis_orders_and_a_supplied_mask(frugal, tmp_path, t1w, head):
    mask = on_grid(head.brain, 0) & (np.arange(GRID.shape[0]) < 40)[:, None, None]
    nib.save(nib.Nifti1Image(np.where(mask, 1, np.nan), GRID.affine).slicer[::-1], tmp_path / "mask.nii")
    paths = [save(t1w, GRID.affine, tmp_path / name) for name, save in IMAGE_FORMS.items()]
    paths.append(IMAGE_FORMS["uncompressed"](np.where(t1w > 0, t1w, np.nan), GRID.affine, tmp_path / "NaN"))
    rows = "".join(f"../{row};{path.name};mask.nii\n" for row, path in enumerate(paths))
    (tmp_path / "scans.csv").write_text(f"subject;T1w;mask\n{rows}e;n/a;\n")
    result = frugal("preprocess", tmp_path / "scans.csv", "--no-atlas", "-j", 1, "-o", tmp_path / "out")
    assert "Left out, with no T1w scan: e" in result.stderr
    for row in range(len(paths)):
        assert output(result, "t1w", row).resolve().is_relative_to(tmp_path / "out")
        assert np.array_equal(open_image(output(result, "mask", row)).read_mask(onto=GRID), mask)
        corrected = open_image(output(result, "t1w", row)).read(onto=GRID)
        np.testing.assert_allclose(corrected, values(result, "t1w"), atol=1e-4)
    assert output(result, "fa") is None and output(result, "labels") is None


@pytest.mark.slow
def test_a_wrong_orientation_is_doubtful(frugal, tmp_path, t1w):
    result = frugal("preprocess", add_t1w(tmp_path, t1w[:, :, ::-1]), "--no-atlas", "-o", tmp_path / "out")
    assert "sub-01: doubtful registration to the template" in result.stderr


@pytest.mark.slow
def test_a_phantom_that_is_no_brain_goes_through_with_its_own_mask(frugal, tmp_path):
    grid = Grid((20, 24, 18), np.diag([2.0, 2, 2, 1]))
    mask = np.pad(np.ones((12, 16, 10), bool), 4)
    decay = np.exp(-GRADIENTS.bvals * (3e-4 + 1.4e-3 * (GRADIENTS.directions @ FIBRE) ** 2))
    write_image(tmp_path / "t1w.nii", 100.0 * mask, grid)
    write_image(tmp_path / "mask.nii", mask, grid)
    stem = add_dwi(tmp_path, 900 * mask[..., None] * decay, grid).relative_to(tmp_path)
    (tmp_path / "t.csv").write_text(f"id,t1w,mask,dwi\na,t1w.nii,mask.nii,{stem}.nii.gz\n")
    result = frugal("preprocess", tmp_path / "t.csv", "--no-atlas", "-o", tmp_path / "out", html=True)
    assert result.metrics["doubtful"] == ["a"]
    expected = (3e-4 * np.eye(3) + 1.4e-3 * np.outer(FIBRE, FIBRE))[np.tril_indices(3)]
    assert np.abs(values(result, "tensor")[mask] - expected).max() < 1e-6
