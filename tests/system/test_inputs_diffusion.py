"""Diffusion scans, gradients, tensors and harmonics as scanners and other programs write them."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from tests.cohorts import load, read, save
from tests.io.saving import DAMAGE, IMAGE_FORMS
from tests.system.input_studies import BRAIN, DIFFUSION, assert_same, cases, images, phantom, rewrite
from tests.system.input_studies import clean as clean
from tests.system.input_studies import study as study
from tests.workflows.embed.test_embed import BVALS, FIBRE, TURN, degrees, save_study, save_subject
from tests.workflows.mean_studies import save_cohort
from tests.workflows.test_ifme_ipga import POINTS, odfs_in


def output(result, column, row=0):
    return load(result.out / read(result.out / "cohort.tsv")[column][row])


def degrees_off_the_fibre(result, row=0):
    """In the voxel at the centre of the phantom."""
    if result.report["command"] == "embed":
        direction = output(result, "peak", row)[6, 6, 6]
    else:
        tensor = output(result, "tensor", row)[6, 6, 6, 0][[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
        direction = np.linalg.eigh(tensor)[1][:, 2]
    return degrees(direction, FIBRE, axial=True)


@cases(*DIFFUSION)
def test_bvecs_in_any_layout(study, clean):
    bvecs = np.loadtxt(study.file(0, "bvec"))
    assert degrees_off_the_fibre(clean) < 6
    for stored, separator in ((bvecs, ","), (bvecs.T, "\t"), (bvecs, ";")):
        np.savetxt(study.file(0, "bvec"), stored, delimiter=separator)
        assert_same(study.run(), clean)
    np.savetxt(study.file(0, "bvec"), bvecs, "%.2f")
    rounded, column = study.run(), "gfa" if study.command == "embed" else "fa"
    assert output(rounded, column) == pytest.approx(output(clean, column), abs=0.005)
    assert degrees_off_the_fibre(rounded) < 6


@cases(*DIFFUSION)
@pytest.mark.parametrize(("column", "counted"), [("bval", "50 b-values"), ("bvec", "50 directions")])
def test_gradients_of_another_count_are_reported(study, column, counted):
    path = study.file(0, column)
    np.savetxt(path, np.loadtxt(path, ndmin=2)[:, :-1])
    message = study.run(code=2).stderr
    assert path.name in message and counted in message and "51 volumes" in message


@cases(*DIFFUSION)
def test_a_b0_written_in_any_way(study, clean):
    bvecs = np.loadtxt(study.file(0, "bvec"))
    for bval, direction in ((5, [1, 0, 0]), (1.25, 0), (49, np.nan)):
        bvecs[:, 0] = direction
        np.savetxt(study.file(0, "bval"), [[bval, *BVALS[1:]]])
        np.savetxt(study.file(0, "bvec"), bvecs)
        assert_same(study.run(), clean)
    np.savetxt(study.file(0, "bval"), [[50, *BVALS[1:]]])
    assert "b0" in study.run(code=2).stderr


@cases("preprocess")
def test_a_diffusion_scan_stored_in_any_way(study, clean):
    image = nib.load(study.file(0))
    # A bvec file describes one axis order, so the scan keeps its own.
    for form in IMAGE_FORMS.keys() - {"other axis order"}:
        path = IMAGE_FORMS[form](image.get_fdata(), image.affine, study.folder / form)
        result = study.run(source=study.rows.assign(dwi=path.name))
        for column in ("fa", "md", "mask"):
            np.testing.assert_allclose(output(result, column), output(clean, column), 1e-4, err_msg=form)


@cases(*DIFFUSION)
def test_oblique_scans_are_read_in_the_world_of_their_sform(study):
    study.rows = pd.DataFrame([phantom(study.folder, "tilted", axes=TURN)])
    for column in ("t1w", "mask", "dwi"):
        image = nib.load(study.file(0, column), mmap=False)
        image.set_qform(np.diag([-4.0, 4, 4, 1]), 1, update_affine=False)
        nib.save(image, study.file(0, column))
    result = study.run()
    assert degrees_off_the_fibre(result) < 6 and "qform and sform disagree" in result.stderr
    for name, written in images(result).items():
        (sform, has_sform), (qform, has_qform) = written.get_sform(coded=True), written.get_qform(coded=True)
        assert has_sform and has_qform and np.allclose(qform, sform, atol=1e-3), name
    mask = nib.load(result.out / read(result.out / "cohort.tsv")["mask"][0])
    assert mask.affine == pytest.approx(image.affine, abs=1e-4)


@cases(*DIFFUSION)
def test_voxels_with_no_decay_or_a_rising_signal_give_possible_values(study, clean):
    def spoil(signal):
        signal[3, 3, 3], signal[3, 3, 8, 0] = 1000, 100
        return signal

    column = "gfa" if study.command == "embed" else "fa"
    rewrite(study.file(0), spoil)
    result = study.run()
    assert all(np.isfinite(image.get_fdata()).all() for image in images(result).values())
    anisotropy, others = output(result, column), BRAIN.copy()
    others[3, 3, [3, 8]] = False
    assert anisotropy.min() >= 0 and anisotropy.max() <= 1
    assert anisotropy[others] == pytest.approx(output(clean, column)[others], abs=1e-5)
    assert study.command == "embed" or output(result, "md").min() >= 0


@cases(*DIFFUSION)
def test_damaged_diffusion_scans_are_named_and_the_other_goes_on(study):
    faults = ["truncated", "LFS pointer", "annex pointer", "dead link"]
    for fault in faults:
        DAMAGE[fault][0](shutil.copy(study.file(0), study.folder / f"{fault}.nii"))
    damaged = study.rows.iloc[[0] * 4].assign(participant_id=faults, dwi=[f"{one}.nii" for one in faults])
    result = study.run(source=pd.concat([damaged, study.rows]), code=1)
    for fault in faults:
        path, cause = result.metrics["failed"][fault].split(".nii", 1)
        assert path.endswith(fault) and DAMAGE[fault][1] in cause
    assert list(read(result.out / "cohort.tsv").participant_id) == ["s0"]
    assert degrees_off_the_fibre(result) < 6


@cases(*DIFFUSION)
def test_each_session_is_a_row_with_its_own_scan(study):
    study.at_least_two()
    person = study.folder / "bids" / "sub-01"
    # The second session's directions are mirrored, and so is its fibre.
    np.savetxt(study.file(1, "bvec"), np.loadtxt(study.file(1, "bvec")) * [[-1], [1], [1]])
    for row, session in enumerate(("ses-1", "ses-2")):
        (person / session / "dwi").mkdir(parents=True)
        for column, suffix in (("dwi", "nii"), ("bval", "bval"), ("bvec", "bvec")):
            (person / session / f"dwi/sub-01_{session}_dwi.{suffix}").symlink_to(study.file(row, column))
    (person / "ses-1/anat").mkdir()
    (person / "ses-1/anat/sub-01_ses-1_T1w.nii").symlink_to(study.file(0, "t1w"))
    result = study.run(source=person.parent)
    assert list(read(result.out / "cohort.tsv").participant_id) == ["sub-01_ses-1", "sub-01_ses-2"]
    assert "no T1w scan in ses-2; sub-01_ses-1_T1w.nii is used" in result.stderr
    assert degrees_off_the_fibre(result, 0) < 6 and degrees_off_the_fibre(result, 1) > 60


def test_embed_guesses_no_order_for_six_volumes(frugal, tmp_path):
    cohort = save_study(tmp_path, save_subject(tmp_path, "a"))
    image = nib.load(tmp_path / "a_tensor.nii", mmap=False)
    save(tmp_path / "a_tensor.nii", image.get_fdata()[:, :, :, 0], image.affine)
    message = frugal("embed", "tensor", cohort, "--region", "SNr", "-o", tmp_path / "out", code=2).stderr
    assert "a_tensor.nii is not a tensor image of `frugal preprocess`" in message


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("name", "basis", "legacy"),
    [
        ("mrtrix", "tournier07", False),
        ("tournier07-legacy", "tournier07", True),
        ("dipy", "descoteaux07", True),
    ],
)
def test_ipga_reads_harmonics_in_their_basis(frugal, tmp_path, name, basis, legacy):
    def modes(name, basis, legacy):
        cohort = save_cohort(tmp_path, odfs_in(basis, legacy, POINTS[:5].reshape(5, 4, 3, 2, 3)), "odf")
        options = ("--feature", "odf", "--sh-basis", name, "--components", 2)
        return frugal("ipga", cohort, *options, "-o", tmp_path / name).metrics["variances"]

    assert modes(name, basis, legacy) == pytest.approx(modes("descoteaux07", "descoteaux07", False), rel=1e-5)
