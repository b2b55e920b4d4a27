"""Every command on machines with few cores, no network, no energy counter and nowhere to cache."""

import json
import os
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from frugal_cli.runtime import resources
from frugal_cli.workflows.shared.run import Run
from tests.conftest import Result
from tests.system.input_studies import COMMANDS, Study, assert_same, cases, rewrite
from tests.system.input_studies import clean as clean
from tests.system.input_studies import study as study
from tests.system.processes import ROOT, environment

TASK = """
import json, sys
import frugal_cli
from tests.conftest import run_frugal

assert frugal_cli.__file__.startswith(sys.argv[1])
for words in json.loads(sys.argv[2]):
    run_frugal(*words, "-j", 1, "-o", f"{sys.argv[3]}/{words[0]}")
"""


@pytest.fixture
def counter(monkeypatch, tmp_path):
    """A processor's energy counter, 1 J short of wrapping."""
    monkeypatch.setattr(resources, "RAPL_ROOT", tmp_path / "powercap")
    (zone := tmp_path / "powercap" / "intel-rapl:0").mkdir(parents=True)
    for name, text in (("name", "package-0"), ("max_energy_range_uj", "10000000"), ("energy_uj", "9000000")):
        (zone / name).write_text(text)
    return zone / "energy_uj"


@cases(*COMMANDS)
def test_one_allocated_core_of_many_and_an_energy_counter_that_wraps(study, counter, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    start = Run.start
    monkeypatch.setattr(Run, "start", lambda *arguments: (counter.write_text("2000000"), start(*arguments)))
    report = study.run(jobs=()).report
    assert report["parameters"]["jobs"] == 1
    assert [report["resources"][key] for key in ("energy_j", "energy_source")] == [3, "rapl"]


@cases(*COMMANDS)
def test_two_jobs_and_a_page_need_no_fork_network_or_energy_counter(study, clean, counter, monkeypatch):
    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("not on this machine")

    attempts = []
    for owner, name in ((os, "fork"), (socket, "getaddrinfo"), (socket.socket, "connect")):
        monkeypatch.setattr(owner, name, refuse)
    # Root may read any file, but not a folder.
    counter.unlink()
    counter.mkdir()
    result = study.run(jobs=("-j", 2), html=True)
    assert_same(result, clean)
    assert not attempts and 'src="http' not in (result.out / "report.html").read_text()
    assert result.report["resources"]["energy_source"] == "estimated from CPU time"


@cases("preprocess")
def test_worker_processes_are_started_afresh(study, monkeypatch):
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("forked"))
    study.at_least_two()
    for row in study.rows.index:
        rewrite(study.file(row, "t1w"), lambda values: 0 * values)
    # An empty scan has a sound header, so only a worker finds it out.
    assert "empty or constant" in study.run(jobs=("-j", 2), code=2).stderr


def test_with_no_network_preprocess_says_how_to_get_the_atlas(frugal, sample_data, tmp_path, monkeypatch):
    def offline(**_):
        raise ConnectionError

    for name in ("NILEARN_DATA", "NILEARN_SHARED_DATA", "HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "empty"))
    datasets = SimpleNamespace(fetch_atlas_pauli_2017=offline)
    monkeypatch.setitem(sys.modules, "nilearn", SimpleNamespace(datasets=datasets))
    result = frugal("preprocess", sample_data / "bids", "-o", tmp_path / "out", code=2)
    assert all(words in result.stderr for words in ("could not be downloaded", "NILEARN_DATA", "--no-atlas"))
    assert not result.out.exists()


@pytest.mark.slow
def test_every_command_compiles_with_no_cache_or_into_one_that_is_shared(frugal, tmp_path):
    studies = [Study(frugal, command, tmp_path / command) for command in COMMANDS]
    expected = [one.run() for one in studies]
    commands = json.dumps([list(map(str, one.words())) for one in studies])
    # Root may write anywhere, so a file stands in the way of every folder that a cache could go in.
    site, ignored = tmp_path / "site", shutil.ignore_patterns("__pycache__")
    for package in shutil.copytree(ROOT / "frugal_cli", site / "frugal_cli", ignore=ignored).rglob(
        "__init__.py"
    ):
        package.with_name("__pycache__").touch()
    (nowhere := tmp_path / "nowhere").touch()
    homeless = environment(
        **dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(nowhere / "home")), PYTHONPATH=str(ROOT)
    )
    caches = {"none": nowhere / "cache", "first": tmp_path / "cache", "second": tmp_path / "cache"}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", TASK, site, commands, tmp_path / name],
            cwd=site,
            env=homeless | {"NUMBA_CACHE_DIR": str(cache)},
        )
        for name, cache in caches.items()
    ]
    assert [task.wait() for task in tasks] == [0, 0, 0] and any((tmp_path / "cache").rglob("*.nbi"))
    for name in caches:
        for command, wanted in zip(COMMANDS, expected, strict=True):
            assert_same(Result(0, "", "", tmp_path / name / command), wanted, 1e-5)
