"""The papers' scripts that take seconds run to their last result."""

import subprocess
import sys

import pytest

from tests.system.processes import ROOT, environment


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "last_result"),
    [
        ("chung_transpositions.py", "Fisher's z"),
        ("chung_wasserstein.py", "2 modules against 10 of 3"),
        ("yang2019.py --repeats 5 --sites 50", "N=20 paper"),
    ],
)
def test_a_papers_script_runs(command, last_result):
    script, *arguments = command.split()
    words = [sys.executable, ROOT / "pipelines/papers" / script, *arguments]
    done = subprocess.run(words, env=environment(), capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert last_result in done.stdout
