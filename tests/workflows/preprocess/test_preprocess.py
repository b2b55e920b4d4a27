"""`frugal preprocess` on a simulated head whose pose, movement and fibres are known."""

import json
import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import read_table
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.dwi.gradients import Gradients, join_gradients
from frugal_cli.mri.grids import subgrid, transformed
from frugal_cli.mri.registration.coordinate_maps import voxel_positions
from frugal_cli.phantoms.heads import (
    distort,
    scan_dwi,
    scan_t1w,
    scanner_grid,
    simulate_head,
    sinus_field,
    spiral_gradients,
)
from frugal_cli.runtime.grid import Grid
from frugal_cli.workflows.preprocess import subject as _preprocess_subject
from tests.io.saving import DAMAGE, IMAGE_FORMS
from tests.mri.perturbations import dice, rigid
from tests.system.processes import environment

POSE = rigid((14, -4, 9), (2, 3, -2), (0, -18, 10))
BETWEEN_SCANS = rigid((-8, 5, 10), (3, -4, 2), (0, -18, 10))
MOVEMENT = rigid((5, -4, 6), (4, -3, 3), (0, -18, 10))
FIBRE = np.array([2, 1, 2]) / 3
GRID, DWI_MM = scanner_grid(3), 5
GRADIENTS = spiral_gradients(9)
QUICK = ("--no-atlas", "--no-motion-correction", "--no-coregister")


@pytest.fixture(scope="module", autouse=True)
def register_each_scan_once():
    """Most tests give the same T1w, and its registration is most of their time."""
    known, normalise = {}, _preprocess_subject.normalise

    def remembered(template, scan):
        key = (scan.data.tobytes(), scan.grid.affine.round(3).astype(int).tobytes())
        if key not in known:
            known[key] = normalise(template, scan)
        return known[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_preprocess_subject, "normalise", remembered)
        yield


@pytest.fixture(scope="module")
def head():
    return simulate_head(read_template(), np.random.default_rng(0))


@pytest.fixture(scope="module")
def t1w(head):
    return np.rint(500 * scan_t1w(head, POSE, GRID, np.random.default_rng(1), bias=0.5))


@pytest.fixture(scope="module")
def still(head):
    grid = scanner_grid(DWI_MM, leftward=True)
    return scan_dwi(head, [POSE] * 10, grid, GRADIENTS, np.random.default_rng(2), fibre=FIBRE), grid


def add_t1w(root, t1w, name="sub-01"):
    write_image(root / name / "anat" / f"{name}_T1w.nii.gz", t1w, GRID)
    return root


def add_dwi(root, data, grid, gradients=GRADIENTS, entities=""):
    stem = root / "sub-01" / "dwi" / f"sub-01{entities}_dwi"
    write_image(stem.with_suffix(".nii.gz"), data, grid)
    write_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), gradients, grid)
    return stem


def output(result, column, row=0):
    return read_cohort(result.out).files(column)[row]


def values(result, column, row=0):
    return open_image(output(result, column, row)).read()


def native(result, ending):
    return open_image(next(result.out.glob(f"sub-01/dwi/*res-dwi*{ending}.nii.gz"))).read()


def on_grid(volume, order):
    return volume.at(transformed(np.linalg.inv(POSE), voxel_positions(GRID)), order=order).reshape(GRID.shape)


def degrees_off_the_fibre(result):
    tensors = values(result, "tensor")[(values(result, "tissues") == 2) & (values(result, "mask") > 0)]
    mean = tensors.mean(axis=0)[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    return np.degrees(np.arccos(min(1, abs(np.linalg.eigh(mean)[1][:, 2] @ POSE[:3, :3] @ FIBRE))))


@pytest.fixture(scope="module")
def moved(frugal, head, t1w, tmp_path_factory):
    """A whole run: the head moves between the scans and again before the last four volumes."""
    root = add_t1w(tmp_path_factory.mktemp("bids"), t1w)
    grid, poses = scanner_grid(DWI_MM), [BETWEEN_SCANS @ POSE] * 6 + [MOVEMENT @ BETWEEN_SCANS @ POSE] * 4
    add_dwi(root, scan_dwi(head, poses, grid, GRADIENTS, np.random.default_rng(3), fibre=FIBRE), grid)
    (root / "participants.tsv").write_text("participant_id\tgroup\tfa\n01\t=<b>\t3\n")
    write_image(root / "atlas.nii", head.labels.data, head.labels.grid)
    (root / "atlas.tsv").write_text("index\tname\n1\tPu_L\n2\tPu_R\n")
    arguments = (
        "preprocess",
        root,
        "--atlas",
        root / "atlas.nii",
        "--template-space",
        "-o",
        root / "derivatives" / "é x",
    )
    return SimpleNamespace(result=frugal(*arguments, html=True), arguments=arguments)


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


def test_known_movements_are_recovered_within_half_a_voxel(moved, head):
    table = read_table(next(moved.result.out.glob("sub-01/dwi/*motion*.tsv")))
    shifts, angles = (
        np.array([table.numbers(f"{kind}_{axis}") for axis in "xyz"]).T for kind in ("trans", "rot")
    )
    points = transformed(BETWEEN_SCANS @ POSE, voxel_positions(head.brain.grid, head.brain.data)[::50])
    for index, truth in enumerate([np.eye(4)] * 6 + [MOVEMENT] * 4):
        error = transformed(rigid(np.degrees(angles[index]), shifts[index]) - truth, points)
        assert np.linalg.norm(error, axis=1).max() < DWI_MM / 2
    # The series' voxels are those of the scanner's lattice, so the true matrix takes them back onto it.
    corners = voxel_positions(open_image(output(moved.result, "dwi")).grid)[::97]
    voxels = transformed(np.linalg.solve(scanner_grid(DWI_MM).affine, BETWEEN_SCANS), corners)
    assert np.abs(voxels - voxels.round()).mean() < 0.1


def test_tensors_follow_the_head_into_the_t1w(moved):
    image = nib.load(output(moved.result, "tensor"))
    assert image.shape == (*GRID.shape, 1, 6) and image.header["intent_code"] == 1005
    assert degrees_off_the_fibre(moved.result) < 1
    mask = values(moved.result, "mask") > 0
    low, middle, high = np.linalg.eigvalsh(
        values(moved.result, "tensor")[mask][:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    ).T
    fa = np.sqrt(
        ((low - middle) ** 2 + (middle - high) ** 2 + (high - low) ** 2) / (low**2 + middle**2 + high**2) / 2
    )
    for name, expected in {
        "fa": fa,
        "md": (low + middle + high) / 3,
        "ad": high,
        "rd": (low + middle) / 2,
    }.items():
        np.testing.assert_allclose(values(moved.result, name)[mask], expected, rtol=1e-3, atol=1e-8)


def test_the_folder_is_a_bids_derivative_and_a_second_run_keeps_it(frugal, moved):
    out = moved.result.out
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert all(path.with_name(path.name[:-7] + ".json").exists() for path in out.rglob("*.nii.gz"))
    table = read_cohort(out).table
    assert (table.cells("group"), table.cells("source_fa")) == (["=<b>"], ["3"])
    assert (out / "report.html").read_text().count("data:image/png") == 4
    stamp = output(moved.result, "fa").stat().st_mtime_ns
    assert frugal(*moved.arguments).metrics["kept"] == 1
    assert output(moved.result, "fa").stat().st_mtime_ns == stamp


@pytest.mark.parametrize("storage", ["LAS", "RAS", "PSR"])
def test_fa_and_md_equal_dipys_and_the_fibre_keeps_its_direction(frugal, tmp_path, t1w, still, storage):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    data, grid = still
    stem = add_dwi(add_t1w(tmp_path, t1w), data, grid)
    # Written out by hand: FSL's x points left in both LAS and RAS, and along reversed voxels if right-handed.
    x, y, z = GRADIENTS.directions.T
    np.savetxt(stem.with_suffix(".bvec"), [-y, z, x] if storage == "PSR" else [-x, y, z])
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("LAS", storage)))
    image = nib.Nifti1Image(data, grid.affine).as_reoriented(turn)
    assert (np.linalg.det(image.affine) > 0) == (storage == "RAS")
    nib.save(image, stem.with_suffix(".nii.gz"))
    result = frugal("preprocess", tmp_path, *QUICK, "-o", tmp_path / "out")
    assert degrees_off_the_fibre(result) < 0.5
    mask = native(result, "mask") > 0
    points = voxel_positions(open_image(output(result, "dwi")).grid, mask)
    voxels = transformed(np.linalg.inv(grid.affine), points).round().astype(int)
    fit = TensorModel(gradient_table(GRADIENTS.bvals, bvecs=GRADIENTS.directions)).fit(data[tuple(voxels.T)])
    np.testing.assert_allclose(native(result, "fa_dwimap")[mask], fit.fa, atol=1e-4)
    np.testing.assert_allclose(native(result, "md_dwimap")[mask], fit.md, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_runs_shells_phase_directions_and_trace_images(frugal, tmp_path, t1w, still):
    (data, grid), root = still, add_t1w(tmp_path / "bids", t1w)
    add_dwi(root, data, grid)
    plain = frugal("preprocess", root, *QUICK, "-o", tmp_path / "plain")
    shutil.rmtree(root / "sub-01" / "dwi")
    first, second = np.arange(5), np.array([0, 5, 6, 7, 8, 9])
    extra = Gradients(np.array([1000, 3000.0]), np.array([[0, 0, 0], [1.0, 0, 0]]))
    add_dwi(
        root, data[..., [*first, 1, 1]], grid, join_gradients([GRADIENTS.take(first), extra]), "_dir-AP_run-1"
    )
    stem = add_dwi(root, 3 * data[..., second], grid, GRADIENTS.take(second), "_dir-AP_run-2")
    stem.with_suffix(".bval").rename(root / "dwi.bval")
    add_dwi(root, data[::-1], grid, entities="_dir-PA")
    result = frugal("preprocess", root, *QUICK, "--susceptibility", "none", "-o", tmp_path / "out")
    for choice in ("dir-PA_dwi.nii.gz left out", "trace image", "b ≤ 1000", "inherits its gradients"):
        assert choice in " ".join(result.report["warnings"])
    assert np.loadtxt(output(result, "bval")).tolist() == [0, *[1000] * 4, 3000, 0, *[1000] * 5]
    both = (values(result, "mask") > 0) & (values(plain, "mask") > 0)
    assert np.quantile(np.abs(values(result, "fa") - values(plain, "fa"))[both], 0.99) < 0.01


@pytest.mark.slow
def test_the_validator_finds_no_error(moved):
    if not (validator := shutil.which("bids-validator-deno", path=environment()["PATH"])):
        pytest.skip("bids-validator-deno is not installed")
    done = subprocess.run(
        [validator, moved.result.out, "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    assert [one for one in json.loads(done.stdout)["issues"]["issues"] if one["severity"] == "error"] == []


def test_pybids_finds_the_outputs(moved):
    layout = pytest.importorskip("bids").BIDSLayout(moved.result.out, validate=False, is_derivative=True)
    fields = layout.get(subject="01", suffix="xfm", mode="image", extension=".nii.gz")
    assert [nib.load(one.path).header["intent_code"] for one in fields] == [1007, 1007]
    assert len(layout.get(subject="01", suffix="T1w", desc="preproc", extension=".nii.gz")) == 2
    assert len(layout.get(subject="01", suffix="dseg", extension=".tsv")) == 2


def test_itk_warps_the_t1w_as_we_do(moved):
    sitk = pytest.importorskip("SimpleITK")
    row = read_cohort(moved.result.out / "cohort_template.tsv")
    ours, folder = sitk.ReadImage(row.files("t1w")[0]), output(moved.result, "t1w").parent
    native = sitk.ReadImage(output(moved.result, "t1w"))

    def warped(image, onto, way):
        field = sitk.ReadImage(next(folder.glob(f"*{way}*_mode-image_xfm.nii.gz")), sitk.sitkVectorFloat64)
        return sitk.GetArrayFromImage(sitk.Resample(image, onto, sitk.DisplacementFieldTransform(field))).T

    core = read_template().brain.grown(-8)
    assert np.abs(warped(native, ours, "from-T1w") - sitk.GetArrayFromImage(ours).T)[core].max() < 2e-3
    back, white = warped(ours, native, "from-MNI"), values(moved.result, "tissues") == 2
    assert np.median(np.abs(back - values(moved.result, "t1w"))[white]) < 0.03
    assert row.table.cells("group") == ["=<b>"]
    assert np.nanmedian(open_image(row.files("md")[0]).read()[core]) == pytest.approx(8e-4, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["series", "field map", "T1w"])
def test_a_known_distortion_is_undone(frugal, tmp_path, t1w, still, source):
    data, grid = still
    shift = sinus_field(grid, [0, -18, 10], 8) / DWI_MM
    up, down = (
        np.stack([distort(one, sign * shift) for one in np.moveaxis(data, 3, 0)], 3) for sign in (1, -1)
    )

    def run(name, *options):
        return frugal("preprocess", tmp_path, *QUICK, *options, "-o", tmp_path / name)

    add_dwi(add_t1w(tmp_path, t1w), data, grid).with_suffix(".json").write_text(
        '{"PhaseEncodingDirection": "j"}'
    )
    truth = values(run("truth"), "md")
    add_dwi(tmp_path, up, grid)
    uncorrected = values(run("one"), "md")
    if source == "series":
        add_dwi(tmp_path, 2 * down, grid, entities="_dir-AP").with_suffix(".json").write_text(
            '{"PhaseEncodingDirection": "j-"}'
        )
    elif source == "field map":
        write_image(epi := tmp_path / "sub-01/fmap/sub-01_dir-AP_epi.nii", down[..., 0], grid)
        epi.with_suffix(".json").write_text('{"IntendedFor": "dwi/sub-01_dwi.nii.gz"}')
    result = run("both", *["--susceptibility", "t1w"] * (source == "T1w"))
    assert not result.report["warnings"]
    assert len(np.loadtxt(output(result, "bval"))) == (20 if source == "series" else 10)
    # Where the field is weak, the error is that of interpolating such coarse voxels.
    far = (np.abs(sinus_field(GRID, [0, -18, 10], 8)) > 4) & (truth > 0)
    before, after = (np.abs(one - truth)[far].mean() for one in (uncorrected, values(result, "md")))
    assert after < (0.8 if source == "T1w" else 0.5) * before


def test_faulty_volumes_slices_axes_and_gain_are_repaired_and_named(frugal, tmp_path, t1w, head):
    grid, gradients = scanner_grid(DWI_MM), spiral_gradients(16)
    data = scan_dwi(head, [POSE] * 17, grid, gradients, np.random.default_rng(4))
    add_dwi(add_t1w(tmp_path, t1w), data, grid, gradients)
    clean = frugal("preprocess", tmp_path, *QUICK, "-o", tmp_path / "clean")
    shutil.rmtree(tmp_path / "sub-01" / "dwi")
    data[..., 2], data[:, :, 20, 4] = 0, 0.2 * data[:, :, 20, 4]
    flipped = Gradients(gradients.bvals, gradients.directions * [1, -1, 1])
    for run, gain, volumes in ((1, 1, np.r_[0:17:2]), (2, 1.4, np.r_[1:17:2])):
        add_dwi(tmp_path, gain * data[..., volumes], grid, flipped.take(volumes), f"_run-{run}")
    result = frugal("preprocess", tmp_path, *QUICK, "-o", tmp_path / "out", html=True)
    assert not clean.report["warnings"]
    for named in (
        "volumes 1 of sub-01_run-1",
        "volume 2 of sub-01_run-1_dwi.nii.gz (slices 20)",
        "x, -y, z",
        "scaled by 0.7",
    ):
        assert named in " ".join(result.report["warnings"])
    mask = values(clean, "fa") > 0.3
    assert np.median(np.abs(values(result, "tensor") - values(clean, "tensor"))[mask]) < 1e-5


def test_a_slab_cuts_the_mask_with_a_warning(frugal, tmp_path, t1w, still):
    box = (slice(None), slice(None), slice(16, 25))
    add_dwi(add_t1w(tmp_path, t1w), still[0][box], subgrid(still[1], box))
    result = frugal("preprocess", tmp_path, "--no-atlas", "--resolution", 4, "-o", tmp_path / "out")
    assert "sub-01: poor coverage" in result.stderr and result.metrics["doubtful"] == ["sub-01"]
    mask = open_image(output(result, "mask"))
    assert mask.grid.spacing == pytest.approx(4)
    assert np.ptp(voxel_positions(mask.grid, mask.read_mask())[:, 2]) == pytest.approx(43, abs=5)
    assert all((values(result, name)[mask.read_mask()] > 0).all() for name in ("t1w", "fa", "md"))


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


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        *DAMAGE.values(),
        (lambda path: write_image(path, np.ones(GRID.shape), GRID), "constant"),
        (lambda path: write_image(path, np.ones((9, 9, 9, 2)), GRID), "2 volumes"),
        (lambda path: write_image(path, np.ones((9, 9, 9)), Grid((9, 9, 9), np.eye(4) / 99)), "millimetres"),
    ],
)
def test_a_bad_scan_is_named(frugal, tmp_path, t1w, damage, cause):
    damage(add_t1w(tmp_path, t1w) / "sub-01/anat/sub-01_T1w.nii.gz")
    (tmp_path / "t.csv").write_text("id,t1w\na,sub-01/anat/sub-01_T1w.nii.gz\n")
    result = frugal("preprocess", tmp_path / "t.csv", "--no-atlas", "-o", tmp_path / "out", code=2)
    assert cause in result.stderr and "sub-01_T1w.nii.gz" in result.stderr


@pytest.mark.slow
def test_the_others_go_on_and_later_runs_complete_the_cohort(frugal, tmp_path, t1w):
    for name in ("sub-01", "sub-02", "sub-03"):
        add_t1w(tmp_path, t1w, name)
    (tmp_path / "sub-02/anat/sub-02_T1w.nii.gz").write_text("")
    arguments = ("preprocess", tmp_path, "--no-atlas", "-j", 1, "-o", tmp_path / "out", "--participant-label")
    assert list(frugal(*arguments, "02,03", code=1).metrics["failed"]) == ["sub-02"]
    assert read_cohort(frugal(*arguments, "sub-01").out).ids == ["sub-01", "sub-03"]
    changed = frugal(*arguments, "01", "--no-denoise-t1w")
    assert read_cohort(changed.out).ids == ["sub-01"] and "changed since: sub-03" in changed.stderr


@pytest.mark.parametrize(
    ("bval", "cause"),
    [
        ("0 1000", "2 b-values"),
        ("1000 " * 10, "no b0"),
        ("0 " + "1 " * 9, "tensor"),
        (None, "gradient files"),
    ],
)
def test_bad_gradients_are_refused_before_any_work(frugal, tmp_path, t1w, still, bval, cause):
    path = add_dwi(add_t1w(tmp_path, t1w), *still).with_suffix(".bval")
    path.write_text(bval) if bval else path.unlink()
    assert cause in frugal("preprocess", tmp_path, "--no-atlas", "-o", tmp_path / "out", code=2).stderr
    assert not (tmp_path / "out").exists()


def test_bad_options_and_folders_are_refused(frugal, tmp_path, t1w):
    def refusal(source, *options, out="out"):
        return frugal("preprocess", source, "--no-atlas", *options, "-o", tmp_path / out, code=2).stderr

    assert "top of a BIDS folder" in refusal(tmp_path)
    (add_t1w(tmp_path, t1w) / "dataset_description.json").write_text("{}")
    assert "frugal did not make" in refusal(tmp_path, out=".")
    assert "--resolution" in refusal(tmp_path, "--resolution", 0)
    assert "contradict" in refusal(tmp_path, "--atlas", "a.nii")
    write_image(tmp_path / "mask.nii", np.ones((9, 9, 9), bool), GRID)
    (tmp_path / "t.csv").write_text("id,t1w,mask\na,sub-01/anat/sub-01_T1w.nii.gz,mask.nii\n")
    assert "not on the grid" in refusal(tmp_path / "t.csv")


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


@pytest.mark.slow
def test_denoising_brings_fa_nearer_the_truth(frugal, tmp_path, t1w, still):
    def fa(name, data, *options):
        add_dwi(add_t1w(tmp_path, t1w), data, still[1])
        return values(frugal("preprocess", tmp_path, *QUICK, *options, "-o", tmp_path / name), "fa")

    noisy = np.abs(still[0] + np.random.default_rng(0).normal(0, 0.05, still[0].shape))
    truth = fa("truth", still[0])
    raw, cleaned = (
        np.abs(one - truth).mean() for one in (fa("raw", noisy), fa("clean", noisy, "--denoise-dwi"))
    )
    assert cleaned < 0.7 * raw


@pytest.mark.slow
def test_workers_and_separate_processes_after_a_kill_give_the_same_files(frugal, sample_data, tmp_path):
    arguments = ("preprocess", sample_data / "bids", "--no-atlas", "--no-html")
    frugal(*arguments, "-j", 2, "-o", tmp_path / "workers")
    command = [sys.executable, "-m", "frugal_cli", *arguments, "-q", "-j", "1", "-o", tmp_path / "shared"]
    killed = subprocess.Popen(command)
    while killed.poll() is None and not any(tmp_path.glob("shared/sub-01/anat/*_T1w.nii.gz")):
        time.sleep(0.05)
    killed.kill()
    assert killed.wait() != 0 and not (tmp_path / "shared/report.json").exists()
    tasks = [subprocess.Popen([*command, "--participant-label", label]) for label in ("01", "02")]
    assert [task.wait() for task in tasks] == [0, 0]
    files = [*(tmp_path / "workers").rglob("*.nii.gz"), *(tmp_path / "workers").glob("*.tsv")]
    assert len(files) > 20
    for path in files:
        assert (
            path.read_bytes() == (tmp_path / "shared" / path.relative_to(tmp_path / "workers")).read_bytes()
        )
