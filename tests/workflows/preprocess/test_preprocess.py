"""`frugal preprocess`: bad input, and runs that are shared out, interrupted or repeated."""

import subprocess
import sys
import time

import numpy as np
import pytest

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.runtime.grid import Grid
from tests.io.saving import DAMAGE
from tests.workflows.preprocess.simulated import GRID, add_t1w

pytestmark = pytest.mark.usefixtures("register_each_scan_once")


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
