"""Every benchmark runs at a tiny size, and the harness fails one that misses its target."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.system.processes import ROOT, environment

FOLDER = ROOT / "pipelines/benchmarks"
# As in pipelines/Makefile, every script is a benchmark: there is no list to leave a new one out of.
BENCHMARKS = sorted(set(FOLDER.glob("*.py")) - {FOLDER / "harness.py"})
# Too large or too slow to install and run for every commit.
HEAVY_PEERS = {"greedy", "ANTs SyN, defaults", "TFCE: times MRtrix3", "SAMSEG"}


def run(script, folder, *arguments, **variables):
    """The finished process, and its JSON if it wrote any."""
    file = folder / "metrics.json"
    command = [sys.executable, script, *arguments, "--json", file]
    done = subprocess.run(command, env=environment(**variables), capture_output=True, text=True, timeout=1200)
    return done, json.loads(file.read_text("utf-8"), parse_constant=pytest.fail) if file.exists() else None


@pytest.mark.slow
@pytest.mark.parametrize("script", BENCHMARKS, ids=lambda script: script.stem)
def test_a_benchmark_meets_its_targets_at_a_tiny_size(script, tmp_path):
    # This release stands in for the other one, so that the comparisons with a baseline run too.
    baseline = str(Path(sys.executable).with_name("frugal"))
    done, results = run(script, tmp_path, "--tiny", FRUGAL_BASELINE=baseline)
    assert done.returncode == 0, done.stdout + done.stderr
    assert results["tiny"] and results["missed"] == []
    metrics, skipped = (
        [one for part in results["parts"].values() for one in part[key]] for key in ("metrics", "skipped")
    )
    if left_out := [f"{one['name']}: {one['reason']}" for one in skipped if one["name"] not in HEAVY_PEERS]:
        pytest.skip("; ".join(left_out))
    assert any(one["verdict"] for one in metrics), "it has no target to miss"
    assert len({one["name"] for one in metrics}) == len(metrics), "two metrics have one name"


def test_no_benchmark_hides_in_a_subfolder():
    others = set(FOLDER.rglob("*.py")) - set(FOLDER.glob("*.py"))
    assert [path for path in others if "harness" in path.read_text("utf-8")] == []


@pytest.fixture
def benchmark_of(tmp_path):
    """Runs a benchmark whose one part is a line of Python."""

    def run_line(line, *arguments):
        script = tmp_path / "trial.py"
        script.write_text(f"from harness import *\ndef part(folder):\n    {line}\nmain(part)\n")
        return run(script, tmp_path, *arguments, PYTHONPATH=f"{FOLDER}:{ROOT}", FRUGAL_TEST_DATA="")

    return run_line


@pytest.mark.parametrize(
    ("line", "full", "tiny"),
    [
        ("accuracy('m', 0.8, at_least=0.8, at_most=0.8)", "met", "met"),
        ("accuracy('m', 0.7, at_least=0.8, at_most=1)", "MISSED", "MISSED"),
        ("accuracy('m', 1.1, at_least=0.8, at_most=1)", "MISSED", "MISSED"),
        ("accuracy('m', 1e-9, at_most=0)", "MISSED", "MISSED"),
        ("accuracy('m', math.nan, at_most=1)", "MISSED", "MISSED"),
        ("cost('m', math.inf, at_least=1)", "MISSED", "not judged"),
        ("cost('m', 3, at_most=2)", "MISSED", "not judged"),
        ("cost('m', 3)", None, None),
    ],
)
def test_a_miss_exits_with_1_and_is_written(benchmark_of, line, full, tiny):
    for arguments, verdict in (((), full), (("--tiny",), tiny)):
        done, results = benchmark_of(line, *arguments)
        assert [one["verdict"] for one in results["parts"]["part"]["metrics"]] == [verdict]
        assert (done.returncode, results["missed"]) == ((1, ["m"]) if verdict == "MISSED" else (0, []))


def test_the_metrics_after_a_miss_are_kept_with_their_details(benchmark_of):
    _, results = benchmark_of("cost('fit', 3, at_most=2); cost('  memory', 5, peer_mb=7)")
    _, memory = results["parts"]["part"]["metrics"]
    assert (memory["name"], memory["value"], memory["details"]) == ("fit / memory", 5, {"peer_mb": 7})


@pytest.mark.parametrize("line", ["1 / 0", "pass"])
def test_a_broken_benchmark_exits_with_2_and_leaves_no_metrics(benchmark_of, line):
    assert benchmark_of("cost('m', 3)")[1]
    done, results = benchmark_of(line)
    assert (done.returncode, results) == (2, None)


def test_an_unknown_part_is_refused(benchmark_of):
    done, _ = benchmark_of("cost('m', 3)", "prat")
    assert done.returncode == 2 and "no part is called prat" in done.stderr


def test_a_part_without_its_data_says_so(benchmark_of):
    done, results = benchmark_of("real_data()")
    (skipped,) = results["parts"]["part"]["skipped"]
    assert done.returncode == 0 and "FRUGAL_TEST_DATA" in skipped["reason"]
