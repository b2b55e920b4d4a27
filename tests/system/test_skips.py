"""`--fail-on-skip`, in a pytest process of its own."""

import re
import subprocess
import sys

import pytest

from tests.system.processes import ROOT, environment

SUITE = {
    "test_module.py": "pytest.importorskip('no_such_oracle')",
    "test_kinds.py": """
@pytest.fixture
def data():
    pytest.skip("no data")

def test_fixture(data): ...

@pytest.mark.skipif(True, reason="marked")
def test_mark(): ...

def test_call():
    pytest.importorskip("no_such_oracle")

def test_passes(): ...

@pytest.mark.xfail(strict=True)
def test_known_fault():
    raise AssertionError
""",
}
SKIPPED = {"test_module.py", *(f"test_kinds.py::test_{kind}" for kind in ("fixture", "mark", "call"))}


@pytest.fixture
def run_pytest(tmp_path):
    """The exit code, and the IDs of what failed."""
    for name, source in SUITE.items():
        (tmp_path / name).write_text(f"import pytest\n{source}")
    (tmp_path / "pytest.ini").touch()

    def run(*options):
        plugins = ["-p", "tests.skips", "-p", "xdist.plugin", "--continue-on-collection-errors"]
        variables = environment(PYTHONPATH=str(ROOT), PYTEST_ADDOPTS="", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
        done = subprocess.run(
            [sys.executable, "-m", "pytest", *plugins, *options],
            cwd=tmp_path,
            env=variables,
            capture_output=True,
            text=True,
        )
        assert "1 passed" in done.stdout and "1 xfailed" in done.stdout, done.stdout + done.stderr
        return done.returncode, set(re.findall(r"^(?:FAILED|ERROR) (\S+)", done.stdout, re.MULTILINE))

    return run


def test_a_skip_passes_by_default(run_pytest):
    assert run_pytest() == (0, set())


@pytest.mark.parametrize("workers", ["0", "1"])
def test_every_kind_of_skip_fails(run_pytest, workers):
    assert run_pytest("--fail-on-skip", "-n", workers) == (1, SKIPPED)


def test_only_the_expected_skips_pass(run_pytest):
    files = ["--expect-skip=test_module.py", "--expect-skip=test_kinds.py"]
    assert run_pytest("--fail-on-skip", *files) == (0, set())
    # Part of a name expects nothing.
    tests = ["--expect-skip=test_kinds.py::test_mark", "--expect-skip=test_kinds.py::test_c"]
    assert run_pytest("--fail-on-skip", *tests) == (1, SKIPPED - {"test_kinds.py::test_mark"})


def test_the_suite_has_the_option(pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("tests.skips")
