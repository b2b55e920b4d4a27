"""Images as programs write them, through every command that reads one."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.io.study.atlases import read_template
from tests.cohorts import LESION, MASK, SHAPE, load, make_cohort, read, save, write
from tests.io.saving import DAMAGE, IMAGE_FORMS
from tests.system.input_studies import (
    BRAIN,
    DIFFUSION,
    MAIN_JOB,
    MEANS,
    STACKS,
    assert_same,
    cases,
    images,
    rewrite,
)
from tests.system.input_studies import clean as clean
from tests.system.input_studies import study as study
from tests.workflows.test_spharm import THICKNESS, TRIANGLES, VERTICES

TILT = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.1))


def save_mask(study, values, dtype=np.float32):
    image = nib.Nifti1Image(values.astype(dtype), nib.load(study.file(0)).affine)
    nib.save(image, study.folder / "given.nii")
    return study.folder / "given.nii"


@cases("permtest", *MEANS)
def test_with_no_mask_a_background_of_zeros_or_nan_is_left_out(study, clean):
    inside = np.arange(24).reshape(4, 3, 2) > 0
    masked = study.run("--mask", save_mask(study, inside))
    for row in study.rows.index:
        rewrite(study.file(row), lambda values: np.where(values == 0, np.nan, values))
    for result in (clean, study.run()):
        assert_same(result, masked)
        assert "No mask: using the 23 voxels" in result.stderr


@cases(*DIFFUSION)
def test_nan_around_a_diffusion_scan_is_background(study, clean):
    rewrite(study.file(0), lambda signal: np.where(BRAIN[..., None], signal, np.nan))
    assert_same(study.run(), clean)


@cases("embed")
def test_nan_in_a_mask_is_outside(study, clean):
    given = save_mask(study, np.where(BRAIN, 1, np.nan)[..., None])
    assert_same(study.run("--mask", given, source=study.rows.drop(columns="mask")), clean)
    save(study.file(0, "mask"), np.where(BRAIN, 1, np.nan), nib.load(given).affine)
    assert_same(study.run(), clean)
    assert clean.metrics["voxels"] == BRAIN.sum()


@cases("evaluate")
def test_labels_are_rounded(study):
    front = np.indices(SHAPE)[0] < 8
    study.rows["labels"] = save(study.folder / "labels.nii", np.where(front, 2.99995, np.nan))
    write(study.folder / "labels.tsv", {"index": [2, 3], "name": ["wrong", "front"]})
    voxels = read(study.run().out / "regions.tsv").groupby("region").voxels.max()
    assert voxels["front"] == (MASK & front).sum() and not voxels.get("wrong")


@cases("preprocess")
def test_an_atlas_is_rounded_and_its_labels_are_written_as_integers(study):
    brain = read_template().brain
    atlas = study.folder / "atlas.nii"
    save(atlas, np.where(brain.data > 0.5, 2.99995, np.nan), brain.grid.affine)
    write(atlas.with_suffix(".tsv"), {"index": [2, 3], "name": ["wrong", "brain"]})
    result = study.run("--atlas", atlas)
    labels = nib.load(result.out / read(result.out / "cohort.tsv").labels[0])
    assert labels.get_data_dtype().kind in "iu" and np.unique(labels.dataobj).tolist() == [0, 3]
    assert read(result.out / "labels.tsv").to_numpy().tolist() == [[3, "brain"]]


@cases(*STACKS, "preprocess")
def test_different_grids_are_refused_with_both_shown(study):
    odd = study.file(0, "mask") if study.command == "preprocess" else study.file(1)
    image = nib.load(odd, mmap=False)
    save(odd, image.get_fdata(), image.affine + np.eye(4, k=3))
    message = study.run(code=2).stderr
    size, _, _, start = image.affine[0]
    assert odd.name in message and all(f"[{size:g} 0 0 {x:g};" in message for x in (start, start + 1))


@cases("fit-reference", "evaluate", *STACKS)
def test_an_oblique_sform_wins_over_the_qform(study):
    def run_with(qforms):
        for path, qform in zip(paths, qforms, strict=True):
            image = nib.Nifti1Image(load(path).astype(np.float32), oblique)
            image.set_qform(qform, 1, update_affine=False)
            nib.save(image, path)
        return study.run(*["--spatial"] * (study.command in MAIN_JOB))

    paths, oblique = sorted(study.folder.glob("*.nii*")), TILT @ nib.load(study.file(0)).affine
    clean = run_with([oblique] * len(paths))
    result = run_with(np.eye(4) + shift * np.eye(4, k=3) for shift in range(len(paths)))
    assert_same(result, clean)
    assert "qform and sform disagree" in result.stderr and "disagree" not in clean.stderr
    for image in images(result).values():
        for form, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
            assert code and np.allclose(form, oblique, atol=1e-4)
    if study.command == "permtest":
        stat = np.abs(load(result.out / "stat.nii.gz"))
        peak = nib.affines.apply_affine(oblique, np.unravel_index(stat.argmax(), stat.shape))
        assert list(read(result.out / "peaks.tsv").iloc[0][:3]) == pytest.approx(peak, abs=0.01)


@cases("detect", *STACKS, *DIFFUSION)
def test_results_never_take_the_data_type_of_a_mask(study, clean):
    inside = load(study.file(0, "mask")) if "mask" in study.rows else np.arange(24).reshape(4, 3, 2) > 0
    study.rows["mask"] = save_mask(study, inside, np.uint8).name
    result = study.run()
    for name, image in images(result).items():
        whole = name.endswith(("mask.nii.gz", "dseg.nii.gz", "anomaly.nii.gz")) or "count" in name
        assert image.get_data_dtype().kind in "iu" if whole else image.get_data_dtype() == np.float32, name
    assert_same(result, clean)
    assert any((image.get_fdata() % 1).any() for image in images(result).values())


def test_a_constant_voxel_hides_no_lesion_from_a_spatial_reference(frugal, tmp_path):
    controls, patient = make_cohort(tmp_path, "c", 8), make_cohort(tmp_path, "p", 1, lesion=True)
    constant = np.zeros(SHAPE, bool)
    constant[11, 10, 10] = True
    for feature, value in (("t1w", 600), ("fa", 0.2), ("md", 1e-3)):
        for path in tmp_path.glob(f"*_{feature}.nii.gz"):
            save(path, np.where(constant, value, load(path)))
    options = ("--spatial", "--model", "gmm", "--components", 2)
    model = frugal("fit-reference", controls, *options, "-o", tmp_path / "model")
    maps = frugal("detect", model.out, patient, "-o", tmp_path / "maps").out
    flagged = load(maps / "p0/p0_anomaly.nii.gz") > 0
    assert np.isfinite(load(maps / "p0/p0_score.nii.gz")).all()
    assert flagged[LESION].all() and not flagged[constant].any()
    assert read(maps / "clusters.tsv").p_corrected[0] == pytest.approx(1 / 9)
    rows = [read(controls).assign(group="control"), read(patient).assign(group="ill")]
    both = write(tmp_path / "both.tsv", pd.concat(rows))
    result = frugal("evaluate", both, *options, "--folds", 1, "--train-size", 6, "-o", tmp_path / "folds")
    assert result.metrics["groups"]["ill"]["auc"] == 1


@cases(*MEANS)
def test_a_constant_voxel_is_its_own_mean_and_changes_no_other(study, clean):
    tensor = np.array([4.0, 4, 2, 0, 0, 0])
    for row in study.rows.index:
        rewrite(study.file(row), lambda values: np.where(values.any(axis=-1, keepdims=True), values, tensor))
    maps, expected = images(study.run()), images(clean)
    name = "mean_patient.nii.gz" if study.command == "shrink-fm" else "mean.nii.gz"
    assert maps[name].get_fdata()[0, 0, 0] == pytest.approx(
        tensor / (1 if study.command == "shrink-fm" else 6)
    )
    if study.command == "shrink-fm":
        assert maps["p_fwe.nii.gz"].get_fdata()[0, 0, 0] == 1
    for compared in {name, "p_fwe.nii.gz", "dispersion.nii.gz"} & set(maps):
        ours, theirs = (one[compared].get_fdata().reshape(24, -1)[1:] for one in (maps, expected))
        np.testing.assert_allclose(ours, theirs, atol=1e-6, err_msg=compared)


@cases(*MAIN_JOB)
def test_a_t1w_in_other_units_is_named(study, clean):
    assert "other units" not in clean.stderr
    rewrite(study.file(3, "t1w"), lambda values: values / 900)
    warning = next(text for text in study.run().report["warnings"] if "other units" in text)
    assert warning.startswith("s3: t1w") and "--normalize t1w" in warning


@cases("ifme", "ipga", "embed")
def test_one_subjects_units_do_not_move_its_point(study, clean):
    rewrite(study.file(0), lambda values: 1024 * values)
    assert_same(study.run(), clean, 1e-6)


@cases("spharm")
def test_vertex_data_in_any_kind_of_image(study):
    values = THICKNESS[:, None, None]
    clean = study.run("--data", study.folder / save(study.folder / "plain.nii.gz", values))
    for form in IMAGE_FORMS.keys() - {"other axis order"}:
        assert_same(study.run("--data", IMAGE_FORMS[form](values, np.eye(4), study.folder / form)), clean)
    fitted = nib.load(clean.out / "fitted.gii").agg_data()
    assert fitted.dtype == np.float32 and fitted.mean() == pytest.approx(THICKNESS.mean())


@cases("spharm")
def test_constant_vertex_data_has_only_the_first_coefficient(study):
    result = study.run("--data", study.folder / save(study.folder / "flat.nii", np.full((400, 1, 1), 2.5)))
    expected = [2.5 * np.sqrt(4 * np.pi), *[0] * 24]
    assert list(read(result.out / "coefficients.tsv").value) == pytest.approx(expected, abs=1e-7)


@cases("spharm")
@pytest.mark.parametrize("fault", ["truncated", "LFS pointer", "annex pointer", "dead link"])
def test_a_damaged_sphere_or_vertex_data_is_named(study, fault):
    spoil, cause = DAMAGE[fault]
    write_surface(study.folder / "sphere.gii", VERTICES, TRIANGLES)
    save(study.folder / "data.nii", THICKNESS[:, None, None])
    for option, name in (("--sphere", "sphere.gii"), ("--data", "data.nii")):
        spoil(study.folder / name)
        result = study.run(option, study.folder / name, code=2)
        assert name in result.stderr and cause in result.stderr and not result.out.exists()
