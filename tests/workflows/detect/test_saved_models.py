"""Models and cohorts saved by a release. They are never made again: every later version must open them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cohorts import load, read

SAVED = Path(__file__).parents[2] / "saved"


@pytest.mark.parametrize(
    ("name", "controls"),
    [("model-format-1", 4), ("spatial-model-format-1", 4), ("spatial-model-format-2", 12)],
)
def test_a_saved_model_scores_as_it_did_and_can_be_updated(frugal, tmp_path, name, controls):
    patient = SAVED / "model-patient" / "patient.tsv"
    result = frugal("detect", SAVED / name, patient, "-o", tmp_path / "maps")
    expected = json.loads((SAVED / name / "expected.json").read_text())
    assert result.metrics["threshold"] == pytest.approx(expected["threshold"], rel=1e-6)
    np.testing.assert_allclose(
        load(result.out / "p" / "p_score.nii.gz").ravel(), expected["scores"], rtol=1e-3
    )
    if "focal_scores" in expected:
        focal = load(result.out / "p" / "p_focal_score.nii.gz").ravel()
        np.testing.assert_allclose(focal, expected["focal_scores"], rtol=1e-3, atol=1e-3)
        assert read(result.out / "subjects.tsv")["diffuse_p"][0] == pytest.approx(
            expected["diffuse_p"], rel=1e-2
        )
    updated = frugal("fit-reference", patient, "--update", SAVED / name, "-o", tmp_path / "updated")
    assert (updated.metrics["controls"], updated.metrics["voxels"]) == (controls + 1, (controls + 1) * 125)
    again = frugal("detect", updated.out, patient, "-o", tmp_path / "again")
    assert ("findings" in again.metrics) == ("focal_scores" in expected)


@pytest.mark.parametrize(
    ("expected", "flag"), [("as-saved", None), ("updated", "--update"), ("adapted", "--adapt")]
)
def test_a_model_with_warps_gives_the_tables_of_its_release(frugal, tmp_path, expected, flag):
    """Simulated: 20 controls with age and sex, and patients with a large, two small and a bright lesion."""
    saved, subjects = SAVED / "warped-model-format-2", SAVED / "warped-subjects"
    model = saved
    if flag:
        model = frugal("fit-reference", subjects / "controls.tsv", flag, saved, "-o", tmp_path / "model").out
    frugal("detect", model, subjects / "patients.tsv", "--within-subject", "flair", "-o", tmp_path / "maps")
    released, now = (
        {name: read(folder / f"{name}.tsv") for name in ("subjects", "findings", "clusters")}
        for folder in (saved / expected, tmp_path / "maps")
    )
    # Outlines and the test within the subject are today's. What the model decides is the release's.
    with_flair = released["subjects"].participant_id == "bright"
    released["subjects"].loc[with_flair, "focal_p"] = now["subjects"].focal_p[with_flair]
    for name, todays in (("subjects", ["findings_mm3"]), ("clusters", [])):
        columns = released[name].columns.drop(todays)
        pd.testing.assert_frame_equal(now[name][columns], released[name][columns], rtol=2e-3, atol=1e-6)
    then, now = released["findings"], now["findings"]
    assert list(now.participant_id) == list(then.participant_id)
    centres, by_controls = ["centre_x", "centre_y", "centre_z"], then.participant_id != "bright"
    np.testing.assert_allclose(now[centres], then[centres], atol=2)
    assert (now.volume_mm3 / then.volume_mm3).between(0.4, 1.5).all()
    np.testing.assert_allclose(now.p_corrected[by_controls], then.p_corrected[by_controls], rtol=2e-3)


@pytest.mark.parametrize(
    ("expected", "source", "flag"),
    [
        ("as-saved", "", None),
        ("published", "publishable", None),
        ("updated", "", "--update"),
        ("adapted", "publishable", "--adapt"),
    ],
)
def test_a_model_of_format_3_gives_the_tests_of_its_release(frugal, tmp_path, expected, source, flag):
    """Simulated: 24 controls with age, sex and two structures. It pins the lesion rule's descriptors too."""
    saved = SAVED / "warped-model-format-3"
    model, controls = saved / source, SAVED / "warped-subjects/controls.tsv"
    if flag:
        model = frugal("fit-reference", controls, flag, model, "-o", tmp_path / "model").out
    maps = frugal("detect", model, saved / "patients.tsv", "-o", tmp_path / "maps").out
    decided = {
        "subjects": ["percent_abnormal", "p_corrected", "diffuse_p", "focal_p", "findings"],
        "findings": ["participant_id", "peak_score", "p_corrected", "p_fwe"],
        "structures": ["structure", "measure", "value", "z", "p_corrected"],
    }
    for name, columns in decided.items():
        now, released = (read(folder / f"{name}.tsv")[columns] for folder in (maps, saved / expected))
        pd.testing.assert_frame_equal(now, released, rtol=5e-3, atol=2e-3 if name == "structures" else 1e-6)


def test_a_preprocessed_cohort_opens(frugal, tmp_path):
    """Its images are thinned to 15 or 20 mm, to be small; its table, names and frames are as written."""
    cohort = SAVED / "preprocessed-format-1"
    frugal("fit-reference", cohort, "--spatial", "--components", 2, "-o", tmp_path / "model")
    maps = frugal("detect", tmp_path / "model", cohort, "-o", tmp_path / "maps")
    assert "covers only" not in maps.stderr
    assert set(read(maps.out / "regions.tsv")["region"]) & {"Pu_L", "Pu_R", "Ca_L", "Ca_R"}
    tensors = frugal("embed", "tensor", cohort, "-o", tmp_path / "tensors")
    md = load(frugal("shrink-fm", tensors.out, "-o", tmp_path / "mean").out / "md.nii.gz")
    assert np.median(md[md > 0]) == pytest.approx(1e-3, rel=0.3)


def test_a_segmented_cohort_keeps_its_measures(frugal, tmp_path):
    """Written at 8 mm, with its warps thinned to 12 mm."""
    cohort, key = SAVED / "preprocessed-with-segmentation", ["participant_id", "structure", "measure"]
    model = frugal("fit-reference", cohort, "--spatial", "--components", 2, "-o", tmp_path / "model")
    maps = frugal("detect", model.out, cohort, "-o", tmp_path / "maps")
    then, now = (read(folder / "structures.tsv").set_index(key).value for folder in (cohort, maps.out))
    assert len(then) > 300
    np.testing.assert_allclose(now[then.index], then, rtol=1e-4, atol=1e-4)
