import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tests.cohorts import AFFINE, MASK, SHAPE, load, make_cohort, read, save, write


@pytest.fixture(scope="module")
def model(frugal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    options = ("--model", "gmm", "--components", 2, "--score", "density")
    return frugal("fit-reference", make_cohort(folder, "c", 10), *options, "-o", folder / "model").out


@pytest.fixture
def patients(tmp_path):
    path = make_cohort(tmp_path / "in", "p", 3)
    t1w = load(path.with_name("p0_t1w.nii.gz"))
    t1w[3:6, 5:8, 5:8] += 400
    save(path.with_name("p0_t1w.nii.gz"), t1w)
    save(path.with_name("labels.nii.gz"), np.where(np.indices(SHAPE)[0] < 8, 2.99995, 7.0))
    write(path.with_name("labels.tsv"), {"index": [3, 7], "name": ["front", "back"]})
    return write(path, read(path).assign(labels="labels.nii.gz"))


def test_maps_and_tables_agree(frugal, model, patients, tmp_path):
    result = frugal("detect", model, patients, "-o", tmp_path / "maps", html=True)
    score, anomaly = (nib.load(result.out / "p0" / f"p0_{kind}.nii.gz") for kind in ("score", "anomaly"))
    assert (score.get_data_dtype(), anomaly.get_data_dtype()) == (np.float32, np.uint8)
    flagged = anomaly.get_fdata() > 0
    np.testing.assert_array_equal(flagged, score.get_fdata() > result.metrics["threshold"])
    subjects, regions, clusters = (
        read(result.out / f"{name}.tsv") for name in ("subjects", "regions", "clusters")
    )
    assert subjects["percent_abnormal"][0] == pytest.approx(100 * flagged.sum() / MASK.sum())
    assert subjects["percent_abnormal"][1:].between(1, 3).all()
    front = regions.query("participant_id == 'p0' and region == 'front'").iloc[0]
    assert (front["voxels"], front["abnormal_voxels"]) == (MASK[:8].sum(), flagged[:8].sum())
    own = clusters.query("participant_id == 'p0'")
    assert (len(own), own["voxels"].sum()) == (ndimage.label(flagged, np.ones((3, 3, 3)))[1], flagged.sum())
    centre = own.iloc[0][["centre_x", "centre_y", "centre_z"]].to_numpy(float)
    np.testing.assert_allclose(centre, nib.affines.apply_affine(AFFINE, [4, 6, 6]), atol=1.5)
    assert own.iloc[0]["region"] == "front"
    assert (result.out / "report.html").read_text().count("_report.html") == 3


def test_another_alpha_and_a_cluster_size_need_no_refit(frugal, model, patients, tmp_path):
    wide = frugal("detect", model, patients, "--alpha", 0.2, "-o", tmp_path / "maps")
    assert wide.metrics["percent_abnormal"]["p1"] == pytest.approx(20, abs=3)
    large = frugal("detect", model, patients, "--min-cluster", 27 * 20, "-o", tmp_path / "maps")
    assert list(read(large.out / "subjects.tsv")["clusters"]) == [1, 0, 0]


def test_a_second_run_redoes_only_what_changed(frugal, model, patients, tmp_path):
    def kept(*options):
        return frugal("detect", model, patients, *options, "-o", tmp_path / "maps").metrics["kept"]

    assert [kept(), kept()] == [0, 3]
    save(patients.with_name("p1_fa.nii.gz"), load(patients.with_name("p2_fa.nii.gz")))
    (tmp_path / "maps" / "p2" / "p2_score.nii.gz").unlink()
    assert [kept(), kept("--force")] == [1, 0]


def test_separate_runs_share_a_folder(frugal, model, patients, tmp_path):
    for label in ("sub-p2", "p0"):
        result = frugal("detect", model, patients, "--participant-label", label, "-o", tmp_path / "maps")
    assert list(read(result.out / "subjects.tsv")["participant_id"]) == ["p0", "p2"]
    assert (
        "p9"
        in frugal("detect", model, patients, "--participant-label", "p9", "-o", result.out, code=2).stderr
    )


def test_json_and_quiet(frugal, model, patients, tmp_path):
    result = frugal("detect", model, patients, "--json", "-o", tmp_path / "maps")
    assert json.loads(result.stdout) == result.report
    quiet = frugal("detect", model, patients, "-q", "-o", tmp_path / "maps")
    assert quiet.stdout == quiet.stderr == ""


def test_inputs_and_other_results_are_never_overwritten(frugal, model, patients):
    assert "frugal fit-reference" in frugal("detect", model, patients, "-o", model, code=2).stderr
    table = patients.rename(patients.with_name("subjects.tsv"))
    assert "is an input" in frugal("detect", model, table, "-o", table.parent, code=2).stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model | {"format": 99}, "format 99"),
        (lambda model: model | {"features": ["t1w"]}, "damaged"),
        (lambda model: model | {"mixture": model["mixture"] | {"scales": [[0, 1, 1]] * 2}}, "damaged"),
        (lambda model: {"format": 1}, "not a saved reference"),
    ],
)
def test_unusable_models_are_refused(frugal, model, patients, tmp_path, change, message):
    (tmp_path / "model.json").write_text(json.dumps(change(json.loads((model / "model.json").read_text()))))
    for arrays in model.glob("*.npz"):
        (tmp_path / arrays.name).write_bytes(arrays.read_bytes())
    assert (
        message in frugal("detect", tmp_path / "model.json", patients, "-o", tmp_path / "maps", code=2).stderr
    )
