"""Finished work outlives a new version number, and only a change of method makes it stale."""

import hashlib
import json
import shutil
import subprocess
import sys

import numpy as np

from frugal_cli.io.formats.images import write_image
from frugal_cli.runtime.checkpoints import work_key
from frugal_cli.workflows.detect import subject as detect_subject
from tests.cohorts import make_cohort, read
from tests.workflows.preprocess.simulated import GRID

AS_A_LATER_RELEASE = (
    "import frugal_cli, runpy; frugal_cli.__version__ = '99.0'; "
    "runpy.run_module('frugal_cli', run_name='__main__')"
)


def key_of_release_0_2_0(paths, options):
    stamps = [[str(path.resolve()), [path.stat().st_size, path.stat().st_mtime_ns]] for path in paths]
    text = json.dumps(["0.2.0", stamps, options], indent=2, ensure_ascii=False) + "\n"
    return hashlib.sha256(ascii(text).encode()).hexdigest()


def run_upgraded(*arguments):
    command = [sys.executable, "-c", AS_A_LATER_RELEASE, *map(str, arguments), "--no-html", "--json"]
    return json.loads(subprocess.check_output(command))


def test_the_first_revision_has_the_keys_of_release_0_2_0(tmp_path):
    (scan := tmp_path / "scan.nii").write_text("voxels")
    assert work_key([scan], ["é", 0.5], revision=1) == key_of_release_0_2_0([scan], ["é", 0.5])
    assert len({work_key([scan], [], revision=revision) for revision in (1, 2, 3)}) == 3


def test_detect_keeps_its_subjects_until_its_method_changes(frugal, tmp_path, monkeypatch):
    fit = ("fit-reference", make_cohort(tmp_path, "c", 6), "--components", 2, "-o", tmp_path / "model")
    detect = ("detect", frugal(*fit).out, make_cohort(tmp_path / "in", "p", 3), "-o", tmp_path / "maps")
    frugal(*detect, "--participant-label", "p0,p1")
    # A refit would write the new version into the model, and so make every subject stale.
    run_upgraded(*fit)
    report = run_upgraded(*detect, "--participant-label", "p1,p2")
    assert (report["version"], report["metrics"]["kept"], report["metrics"]["subjects"]) == ("99.0", 1, 3)
    assert "stale-results" not in report["warning_codes"]

    monkeypatch.setattr(detect_subject, "METHOD_REVISION", detect_subject.METHOD_REVISION + 1)
    revised = frugal(*detect, "--participant-label", "p1")
    assert revised.metrics["kept"] == 0 and "changed since: p0, p2" in revised.stderr
    assert list(read(revised.out / "subjects.tsv")["participant_id"]) == ["p1"]


def test_a_subject_of_release_0_2_0_stays_in_the_tables_and_is_segmented_when_chosen(
    frugal, tmp_path, sample_data
):
    scan, folder = tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz", tmp_path / "out/sub-01"
    for path in (scan, tmp_path / "bids/sub-02/anat/sub-02_T1w.nii.gz"):
        path.parent.mkdir(parents=True)
        shutil.copy(next(sample_data.glob("bids/sub-01/anat/*T1w.nii.gz")), path)
    write_image(mask := folder / "anat/sub-01_desc-brain_mask.nii.gz", np.ones(GRID.shape, bool), GRID)
    options = {
        **{"resolution": 4.0, "denoise_t1w": True, "denoise_dwi": False, "motion_correction": True},
        **{"coregister": True, "b0_threshold": 50.0, "susceptibility": "pair", "eddy_correction": True},
        **{"replace_slices": True, "template_space": False},
    }
    checkpoint = {
        "key": key_of_release_0_2_0([scan], ["sub-01", options, 3, []]),
        "result": {"figures": {"brain_ml": 1400.0}, "seconds": {}},
        "sizes": {f"anat/{mask.name}": mask.stat().st_size},
        "notices": [],
    }
    (folder / ".receipt.json").write_text(json.dumps(checkpoint))
    command = ("preprocess", tmp_path / "bids", "--no-atlas", "--resolution", 4, "-o", folder.parent)
    assert "no-segmentation" in frugal(*command, "--participant-label", "02").report["warning_codes"]
    rows = read(folder.parent / "cohort.tsv")
    assert rows["mask"][0] == rows.anat_mask[0] == f"sub-01/anat/{mask.name}"
    assert list(rows.segmentation.notna()) == [False, True]
    assert run_upgraded(*command)["metrics"]["kept"] == 1
    assert read(folder.parent / "structures.tsv").participant_id.nunique() == 2
