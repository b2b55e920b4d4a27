import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to
from sklearn.metrics import roc_auc_score

from tests.cohorts import load, read, write
from tests.workflows.detect.phantoms import dice


def detect(frugal, folder, out, *options):
    frugal("fit-reference", folder / "controls.tsv", *options, "-o", out / "model")
    frugal("detect", out / "model", folder / "patients.tsv", "-o", out / "maps")
    return (load(out / "maps" / "patient" / f"patient_{kind}.nii.gz") for kind in ("score", "anomaly"))


def auroc(folder, score, side):
    inside = (load(folder / "mask.nii.gz") > 0)[side]
    return roc_auc_score(load(folder / "tumour.nii.gz")[side][inside] > 0, score[side][inside])


@pytest.mark.parametrize("model", ["mst", "gmm"])
def test_two_percent_of_the_healthy_half_is_flagged(frugal, real_data, tmp_path, model):
    _, anomaly = detect(frugal, real_data / "glioma", tmp_path, "--model", model)
    assert anomaly[load(real_data / "glioma" / "healthy_half.nii.gz") > 0].mean() == pytest.approx(
        0.02, abs=0.002
    )


def test_flair_and_density_find_the_glioma(frugal, real_data, tmp_path):
    options = ("--features", "t1w,fa,md,flair", "--model", "gmm", "--score", "density")
    score, _ = detect(frugal, real_data / "glioma", tmp_path, *options)
    assert auroc(real_data / "glioma", score, slice(122, None)) >= 0.80


def test_one_mirrored_control_finds_the_glioma(frugal, real_data, tmp_path):
    score, _ = detect(frugal, real_data / "glioma-mni", tmp_path, "--spatial")
    assert auroc(real_data / "glioma-mni", score, slice(49)) >= 0.90


@pytest.mark.slow
def test_healthy_subjects_hold_both_levels_and_shuffled_groups_give_chance(frugal, real_data, tmp_path):
    folder = real_data / "ixi-mni"
    table = read(folder / "cohort.tsv").assign(mask=folder / "mask.nii.gz")
    table["t1w"] = [folder / name for name in table["t1w"]]
    options = ("--spatial", "--components", 3, "--train-size", 30, "--folds", 12)
    frugal("evaluate", write(tmp_path / "cohort.tsv", table), *options, "-o", tmp_path / "out")
    subjects = read(tmp_path / "out" / "subjects.tsv")
    assert 1 < subjects["percent_abnormal"].mean() < 3
    assert 0.01 < (subjects["p_corrected"] < 0.05).mean() < 0.1
    table["group"] = np.random.default_rng(0).permutation(["control"] * 26 + ["other"] * 18)
    shuffled = frugal(
        "evaluate", write(tmp_path / "cohort.tsv", table), *options[:3], "--folds", 5, "-o", tmp_path / "out"
    )
    assert shuffled.metrics["groups"]["other"]["auc"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
def test_the_findings_of_two_real_patients(frugal, real_data, tmp_path):
    """From raw scans, against 12 controls of another scanner. Volumes and places hold the method still."""
    controls, patients = read(real_data / "ixi-ages/cohort.tsv")[:12], read(real_data / "patients/cohort.tsv")
    patients = patients.set_index("participant_id", drop=False).loc[["TCIA01201", "ms26"]]
    rows = [
        {"participant_id": row.participant_id, "group": "control", "t1w": real_data / "ixi-ages" / row.t1w}
        for row in controls.itertuples()
    ]
    for row in patients.itertuples():
        files = {name: real_data / "patients" / getattr(row, name) for name in ("t1w", "flair")}
        rows.append({"participant_id": row.participant_id, "group": "patient", **files})
    cohort = frugal(
        "preprocess", write(tmp_path / "raw.tsv", rows), "--no-atlas", "-o", tmp_path / "cohort"
    ).out
    model = frugal("fit-reference", cohort, "--group", "control", "--spatial", "-o", tmp_path / "model").out
    options = ("--within-subject", "flair", "--participant-label", *patients.index)
    maps = frugal("detect", model, cohort, *options, "-o", tmp_path / "maps").out
    findings = read(maps / "findings.tsv")
    # The smaller ones are near the significance level, where another processor's rounding could decide.
    large = findings[findings.volume_mm3 > 1000]
    assert list(large.participant_id + " " + large.side) == ["TCIA01201 left", *["ms26 right"] * 3]
    furthest_first = np.where(-large.z_t1w > large.z_flair, "t1w low, flair high", "flair high, t1w low")
    assert list(large.deviation) == list(furthest_first) and large.test.iloc[0] == "controls"
    np.testing.assert_allclose(large.volume_mm3, [151_106, 2_732, 2_140, 1_158], rtol=0.05)
    peaks = [[-34, -4, 24], [24, -7, 32], [30, -52, 16], [18, 22, 20]]
    np.testing.assert_allclose(large[["mni_x", "mni_y", "mni_z"]], peaks, atol=4)
    for name, least in (("TCIA01201", 0.9), ("ms26", 0.6)):
        found = nib.load(maps / name / f"{name}_focal.nii.gz")
        truth = resample_from_to(nib.load(real_data / "patients" / patients.truth[name]), found, order=0)
        assert dice(found.get_fdata() > 0, truth.get_fdata() > 0) > least
