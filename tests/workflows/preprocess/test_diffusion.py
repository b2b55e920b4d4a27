"""`frugal preprocess`: diffusion scans whose movement, distortion and fibres are known."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import read_table
from frugal_cli.mri.dwi.gradients import Gradients, join_gradients
from frugal_cli.runtime.grid import subgrid, transformed, voxel_positions
from tests.mri.perturbations import rigid
from tests.phantoms.heads import (
    distort,
    scan_dwi,
    scanner_grid,
    sinus_field,
    spiral_gradients,
)
from tests.workflows.preprocess.simulated import (
    BETWEEN_SCANS,
    DWI_MM,
    GRADIENTS,
    GRID,
    MOVEMENT,
    POSE,
    QUICK,
    add_dwi,
    add_t1w,
    degrees_off_the_fibre,
    native,
    output,
    values,
)

pytestmark = pytest.mark.usefixtures("register_each_scan_once")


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
    for choice in ("dir-PA_dwi.nii.gz is left out", "trace image", "b ≤ 1000", "inherits its gradients"):
        assert choice in " ".join(result.report["warnings"])
    assert np.loadtxt(output(result, "bval")).tolist() == [0, *[1000] * 4, 3000, 0, *[1000] * 5]
    both = (values(result, "mask") > 0) & (values(plain, "mask") > 0)
    assert np.quantile(np.abs(values(result, "fa") - values(plain, "fa"))[both], 0.99) < 0.01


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
    whole = values(result, "anat_mask") > 0
    assert np.array_equal(whole, values(result, "tissues") > 0) and whole[mask.read_mask()].all()
    assert whole.sum() > 1.5 * mask.read_mask().sum()
    assert read_table(result.out / "cohort.tsv").columns[-4:] == [
        "anat_mask",
        "segmentation",
        "wm_lobes",
        "head_size_mm3",
    ]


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
