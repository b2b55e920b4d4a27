"""`frugal examine`, on the simulated heads of sample_data."""

import shutil

import pytest

from tests.cohorts import read, write


@pytest.fixture(autouse=True)
def without_cit168(monkeypatch, tmp_path):
    for name in ("NILEARN_DATA", "NILEARN_SHARED_DATA", "HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))


@pytest.fixture
def t1w(sample_data):
    return sample_data / "bids/sub-01/anat/sub-01_T1w.nii.gz"


def test_one_scan_gives_a_page_and_the_numbers_of_preprocess_and_detect(frugal, t1w, tmp_path):
    result = frugal("examine", t1w, "-j", 2, "-o", tmp_path / "out", html=True)
    page = (result.out / "sub-01/sub-01_report.html").read_text("utf-8")
    assert "sub-01_report.html" in result.stdout
    assert "healthy adults of the IXI project" in page and "No age was given" in page
    assert "no-nuclei" in result.report["warning_codes"]
    table = write(tmp_path / "one.tsv", {"participant_id": ["sub-01"], "t1w": [t1w]})
    cohort = frugal("preprocess", table, "--no-atlas", "-j", 1, "-o", tmp_path / "cohort").out
    maps = frugal("detect", "builtin", cohort, "-j", 1, "-o", tmp_path / "maps")
    for name in maps.report["outputs"]:
        assert (maps.out / name).read_bytes() == (result.out / name).read_bytes()
    volumes = read(result.out / "structures.tsv").query("measure == 'volume_mm3'")
    assert (
        volumes.set_index("structure").centile[["Left-Hippocampus", "Right-Thalamus"]].between(0, 100).all()
    )


def test_diffusion_is_measured_without_a_norm_and_a_child_is_warned_of(frugal, t1w, sample_data, tmp_path):
    dwi = sample_data / "bids/sub-01/dwi/sub-01_dwi.nii.gz"
    result = frugal("examine", t1w, "--dwi", dwi, "--age", 9, "--sex", "female", "-o", tmp_path)
    codes = set(result.report["warning_codes"])
    assert {"not-in-reference", "reference-unsuited"} <= codes and "covariate-missing" not in codes
    found, measured = (
        read(folder / "structures.tsv").query("measure in ('fa', 'md')").set_index(["structure", "measure"])
        for folder in (tmp_path, tmp_path / "preprocessed")
    )
    assert len(found) > 100 and found.centile.isna().all()
    assert found.value.to_dict() == pytest.approx(measured.value.to_dict(), rel=1e-4)


def test_single_scans_add_up_and_a_name_is_not_taken_twice(frugal, t1w, tmp_path):
    first, second = (tmp_path / name / "T1w.nii.gz" for name in "ab")
    for path in (first, second):
        path.parent.mkdir()
        shutil.copy(t1w, path)
    out = ("--no-atlas", "-o", tmp_path / "out")
    frugal("examine", first, "--age", 30, *out)
    assert "--participant-label" in frugal("examine", second, *out, code=2).stderr
    frugal("examine", second, "--participant-label", "b", "--age", 80, *out)
    again = frugal("examine", first, "--age", 30, *out)
    assert again.metrics["kept"] == 1 and again.metrics["subjects"] == 2
    z = (
        read(again.out / "structures.tsv")
        .set_index(["structure", "measure", "participant_id"])
        .z.sort_index()
    )
    assert z["3rd-Ventricle", "volume_mm3", "T1w"] > z["3rd-Ventricle", "volume_mm3", "b"] + 1


def test_a_failed_subject_does_not_stop_the_others(frugal, t1w, tmp_path):
    (tmp_path / "cut.nii.gz").write_bytes(t1w.read_bytes()[:20_000])
    table = write(tmp_path / "two.tsv", {"participant_id": ["a", "b"], "t1w": ["cut.nii.gz", t1w]})
    result = frugal("examine", table, "--participant-label", "a,b", "-j", 1, "-o", tmp_path / "out", code=1)
    assert list(result.metrics["failed"]) == ["a"]
    assert list(read(result.out / "subjects.tsv").participant_id) == ["b"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["BIDS", "--age", 40], "--age goes with one T1w"),
        (["T1W", "--flair", "absent.nii.gz"], "absent.nii.gz"),
        (["T1W", "--model", "nowhere"], "nowhere"),
        (["T1W", "--participant-label", "a,b"], "One T1w is one person"),
        (["BIDS", "--participant-label", "99"], "99"),
    ],
)
def test_bad_input_is_refused_before_any_work(frugal, t1w, sample_data, tmp_path, words, message):
    words = [{"BIDS": sample_data / "bids", "T1W": t1w}.get(word, word) for word in words]
    assert message in frugal("examine", *words, "-o", tmp_path / "out", code=2).stderr
    assert not (tmp_path / "out").exists()
