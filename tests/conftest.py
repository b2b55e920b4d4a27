import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from frugal_cli.commands.app import build_app
from frugal_cli.runtime.messages import log
from frugal_cli.runtime.workers import ONE_THREAD

pytest_plugins = ["tests.skips"]

os.environ.update(ONE_THREAD)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run long simulations and whole pipelines")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow; run with --slow"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("FRUGAL_TEST_DATA")
    if not folder:
        pytest.skip("FRUGAL_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def sample_data():
    return Path(__file__).parent.parent / "sample_data"


@dataclass
class Result:
    code: int
    stdout: str
    stderr: str
    out: Path | None

    @property
    def report(self):
        name = "report.json" if self.code == 0 else "report.failed.json"
        return json.loads((self.out / name).read_text(), parse_constant=pytest.fail)

    @property
    def metrics(self):
        return self.report["metrics"]


def run_frugal(*arguments, code=0, html=False, process=False, **process_options):
    """Run a command and check its exit code. It runs in this process, without HTML, unless asked."""
    words = [str(argument) for argument in arguments] + ([] if html else ["--no-html"])
    out = Path(words[words.index("-o") + 1]) if "-o" in words else None
    if process:
        command = [sys.executable, "-m", "frugal_cli", *words]
        done = subprocess.run(command, capture_output=True, text=True, **process_options)
        result = Result(done.returncode, done.stdout, done.stderr, out)
    else:
        done = CliRunner().invoke(build_app(words[:1]), words, catch_exceptions=False)
        log.handlers, log.propagate = [], True
        log.setLevel(0)
        result = Result(done.exit_code, done.stdout, done.stderr, out)
    assert result.code == code, result.stderr
    assert "Traceback" not in result.stderr and "error: Unexpected" not in result.stderr, result.stderr
    return result


@pytest.fixture(scope="session")
def frugal():
    return run_frugal
