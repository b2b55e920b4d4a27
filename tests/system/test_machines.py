"""What other libraries and systems would do to a run: their warnings, Windows' processes, Make's syntax."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from frugal_cli.runtime import workers

ROOT = Path(__file__).parents[2]
KILLED_WITH_WORKERS = """
import os
from frugal_cli.runtime.workers import Workers
pool = Workers(2)
print(list(pool.map(abs, [-1, -2], where="processes")), flush=True)
os._exit(1)
"""
DRAWN_IN_CHINESE = """
from frugal_cli.reports.figures.style import new_figure
from frugal_cli.reports.page import png_bytes
figure, (axes,) = new_figure()
axes.set_title("患者 रोगी")
print(png_bytes(figure)[1:4].decode())
"""


@pytest.mark.parametrize(("script", "printed"), [(KILLED_WITH_WORKERS, "[1, 2]"), (DRAWN_IN_CHINESE, "PNG")])
def test_no_warning_of_another_library_reaches_the_user(script, printed):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == printed and "Warning" not in done.stderr


def test_on_windows_a_worker_waits_on_its_parents_handle(monkeypatch):
    waited = []
    api = SimpleNamespace(
        SYNCHRONIZE=1, INFINITE=-1, OpenProcess=lambda access, inherit, pid: f"handle {pid}"
    )
    api.WaitForSingleObject = lambda handle, timeout: waited.append((handle, timeout))
    monkeypatch.setitem(sys.modules, "_winapi", api)
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    workers._wait_for_exit(7)
    assert waited == [("handle 7", -1)]


@pytest.mark.parametrize(("name", "expected"), [("12:30 #2", "frugal detect"), ("a;b", "Make cannot take")])
def test_make_takes_an_odd_path_or_says_why_not(sample_data, tmp_path, name, expected):
    command = ["make", "-n", "-f", ROOT / "pipelines/study.mk", f"BIDS={sample_data / 'bids'}"]
    done = subprocess.run([*command, f"OUT={tmp_path / name}"], capture_output=True, text=True)
    assert expected in done.stdout + done.stderr
