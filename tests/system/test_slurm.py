"""What submit.sh does when tasks fail. SLURM and frugal are stand-ins; test_batch.py runs the real frugal."""

import shutil
import subprocess

import pytest

from tests.system import slurm_stand_in
from tests.system.processes import ROOT, environment

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
FRUGAL = """#!/usr/bin/env bash
out=${@: -1}
mkdir -p "$out"
[ "$1" != "$BROKEN" ] || { echo "error: Too few controls." >&2; exit 2; }
for word; do case $1:$word in
    preprocess:sub-bare) echo "error: No T1w scan." >&2; exit 2;;
    preprocess:sub-killed) kill -KILL $PPID $$;;
    detect:sub-huge) kill -KILL $$;;
    preprocess:sub-*) echo "$word $word/anat/T1w.nii.gz" >> "$out/cohort.tsv";;
    detect:sub-*) touch "$out/$word";;
esac; done
"""


@pytest.fixture
def submit(tmp_path):
    def run(subjects, broken="", **limits):
        for name in subjects:
            (tmp_path / "raw data" / f"sub-{name}").mkdir(parents=True)
        variables = slurm_stand_in.install(tmp_path / "slurm", **limits)
        (frugal := tmp_path / "slurm" / "frugal").write_text(FRUGAL)
        frugal.chmod(0o755)
        command = [ROOT / "pipelines" / "slurm" / "submit.sh", tmp_path / "raw data", tmp_path / "100%j"]
        done = subprocess.run(
            command, env=environment(**variables, BROKEN=broken), capture_output=True, text=True
        )
        assert "waits for ever" not in {job.read_text() for job in (tmp_path / "slurm" / "jobs").iterdir()}
        return done, tmp_path / "100%j"

    return run


def test_the_study_goes_on_without_failed_subjects_and_names_them(submit):
    done, out = submit(["1", "10", "2", "bare", "huge", "killed", "last"], max_array_size=4)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in (out / "maps").iterdir()) == ["sub-1", "sub-10", "sub-2", "sub-last"]
    count, _, bare, huge, killed, *_ = (out / "summary.txt").read_text().splitlines()
    assert count.startswith("4 of 7 subjects")
    assert bare.startswith("sub-bare: preprocess failed. No T1w scan.")
    assert huge.startswith("sub-huge: detect was killed")
    assert killed.startswith("sub-killed: preprocess was killed")
    assert "sub-killed" in (out / killed.partition("See ")[2]).read_text()
    assert len(list(out.glob("logs/frugal-preprocess-*.log"))) == 7


def test_a_failed_reference_leaves_no_job_waiting(submit):
    _, out = submit(["1", "2"], broken="fit-reference")
    summary = (out / "summary.txt").read_text()
    assert summary.startswith("0 of 2") and "fit-reference failed. Too few controls." in summary


def test_a_study_with_no_failure_says_only_that(submit):
    _, out = submit(["1"])
    assert (out / "summary.txt").read_text() == f"1 of 1 subjects were mapped into {out}/maps.\n"


def test_the_group_tests_follow_the_steps_that_they_read(submit, monkeypatch):
    monkeypatch.setenv("MORPHOMETRY", "--test age")
    monkeypatch.setenv("SYMPTOMS", "--test score")
    _, out = submit(["1", "huge"], broken="permtest")
    summary = (out / "summary.txt").read_text()
    assert summary.startswith("1 of 2") and (out / "symptoms").is_dir()
    assert all(
        f"The step {name} failed. Too few controls." in summary for name in ("morphometry", "symptoms")
    )


def test_a_refused_job_withdraws_those_before_it(submit, tmp_path):
    done, _ = submit(["1"], max_jobs=2)
    assert done.returncode == 1 and "not submitted" in done.stderr
    assert (tmp_path / "slurm" / "cancelled").read_text().split() == ["1", "2"]
