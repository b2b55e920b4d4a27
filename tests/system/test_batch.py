"""Make, SLURM arrays, and machines with nowhere to write."""

import json
import shutil
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from tests.cohorts import read, write
from tests.system import slurm_stand_in
from tests.system.examples import DATA
from tests.system.processes import ROOT, assert_same_results, environment

pytestmark = pytest.mark.slow
OPTIONS = {
    "PREPROCESS_OPTIONS": "--no-atlas --no-motion-correction --no-html",
    "REFERENCE_OPTIONS": "--spatial --components 2 --no-html",
    "DETECT_OPTIONS": "--no-html",
    "EVALUATE_OPTIONS": "--folds 1",
}


@pytest.fixture
def bids(tmp_path):
    """Three controls and a patient, under a name that trips up shell scripts."""
    folder = tmp_path / "données brutes"
    shutil.copytree(DATA / "bids", folder)
    for source, name in (("sub-01", "sub-03"), ("sub-02", "sub-04")):
        for path in (folder / source).glob("*/*"):
            (folder / name / path.parent.name).mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / name / path.parent.name / path.name.replace(source, name))
        # An exact copy would be a control that is listed twice.
        image = nibabel.load(t1w := folder / name / "anat" / f"{name}_T1w.nii.gz")
        values = image.get_fdata() * np.random.default_rng(0).normal(1, 0.03, image.shape)
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), image.affine), t1w)
    write(
        folder / "participants.tsv",
        {"participant_id": [f"sub-0{i}" for i in (1, 2, 3, 4)], "group": ["control"] * 3 + ["patient"]},
    )
    return folder


def run(*command, **variables):
    done = subprocess.run(command, env=environment(**variables), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_make_redoes_only_what_changed_and_slurm_gives_the_same(bids, tmp_path):
    out = tmp_path / "mes résultats"
    make = ("make", "-f", ROOT / "pipelines" / "study.mk", f"BIDS={bids}", f"OUT={out}")

    def times():
        return {
            path: path.stat().st_mtime_ns
            for pattern in ("*/sub-*/**/*.nii.gz", "model/model.json")
            for path in out.glob(pattern)
        }

    run(*make, **OPTIONS)
    before = times()
    assert "frugal" not in run(*make, **OPTIONS)
    (bids / "sub-04" / "anat" / "sub-04_T1w.nii.gz").touch()
    run(*make, **OPTIONS)
    assert {path.relative_to(out).parts[:2] for path, time in times().items() if time != before[path]} == {
        ("preprocessed", "sub-04"),
        ("maps", "sub-04"),
    }

    slurm = slurm_stand_in.install(tmp_path / "slurm", max_array_size=4)
    run(ROOT / "pipelines" / "slurm" / "submit.sh", bids, tmp_path / "par lots", **slurm, **OPTIONS)
    assert (tmp_path / "par lots" / "summary.txt").read_text().startswith("4 of 4")
    for step in ("preprocessed", "model", "maps", "groups"):
        assert_same_results(out / step, tmp_path / "par lots" / step)


def test_eight_tasks_on_an_empty_kernel_cache_and_one_folder(frugal, undisturbed, tmp_path):
    model, cohort = undisturbed("fit-reference")[1].out, DATA / "cohort" / "cohort.tsv"
    names = list(read(cohort)["participant_id"][-8:])
    command = [
        "frugal",
        "detect",
        model,
        cohort,
        "--no-html",
        "-q",
        "-o",
        tmp_path / "shared",
        "--participant-label",
    ]
    variables = environment(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    tasks = [subprocess.Popen([*command, name], env=variables) for name in names]
    assert [task.wait() for task in tasks] == [0] * 8
    assert json.loads((tmp_path / "shared" / "report.json").read_text())["metrics"]["subjects"] == 8
    options = ("--participant-label", ",".join(names), "-o", tmp_path / "alone")
    assert_same_results(
        tmp_path / "shared", frugal("detect", model, cohort, *options, process=True, env=variables).out
    )


def test_a_read_only_install_with_no_home(frugal, undisturbed, tmp_path):
    # Root may write anywhere, so a file stands in the way of every folder that a cache could go in.
    install = shutil.copytree(
        ROOT / "frugal_cli", tmp_path / "site" / "frugal_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in install.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (nowhere := tmp_path / "nowhere").touch()
    places = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR")
    variables = environment(**dict.fromkeys(places, str(nowhere / "home")), LC_ALL="C")
    located = subprocess.check_output(
        [sys.executable, "-c", "import frugal_cli; print(frugal_cli.__file__)"], cwd=install.parent, text=True
    )
    assert located.startswith(str(install))
    arguments, expected = undisturbed("detect")
    result = frugal(
        *arguments, "-o", tmp_path / "été 1", html=True, process=True, cwd=install.parent, env=variables
    )
    assert (result.out / "report.html").exists()
    assert (result.out / "clusters.tsv").read_text() == (expected.out / "clusters.tsv").read_text()
