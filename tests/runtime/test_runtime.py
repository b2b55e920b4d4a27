import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from frugal_cli.runtime import resources
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.files import atomic_write, json_text, remove_abandoned
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.runtime.workers import Workers


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("result", "old")]


def test_only_a_dead_writers_partial_file_is_removed(tmp_path):
    code = (
        "import os, sys, pathlib; from frugal_cli.runtime.files import atomic_write\nwith "
        "atomic_write(pathlib.Path(sys.argv[1])): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "killed"], check=True)
    with atomic_write(tmp_path / "live"):
        assert len(list(tmp_path.iterdir())) == 2
        remove_abandoned(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["live"]


def test_json_is_strict():
    assert json.loads(json_text({"a": np.array([1, np.nan, np.inf]), "b": np.bool_(True)})) == {
        "a": [1, None, None],
        "b": True,
    }


def test_results_and_warnings_come_in_order_with_few_items_in_flight():
    taken = []

    def task(item):
        time.sleep(0.01 * (item % 3 == 0))
        warn("item", str(item))
        return item

    workers = Workers(2)
    with collect_warnings() as warnings:
        for position, result in enumerate(
            workers.map(task, (taken.append(item) or item for item in range(12)))
        ):
            assert result == position and len(taken) <= position + 3
    workers.close()
    assert warnings == [str(item) for item in range(12)]


def test_worker_processes_are_metered_and_their_death_is_explained():
    meter = resources.Meter()
    workers = Workers(2, meter=meter)
    try:
        assert list(workers.map(abs, [-1, -2], where="processes")) == [1, 2]
        assert meter.read()["peak_rss_mb"] > resources.peak_rss_mb() + 5
        with pytest.raises(RunError, match="fewer --jobs"):
            list(workers.map(os._exit, [1], where="processes"))
    finally:
        workers.close()


def test_energy_is_read_across_a_wrap_or_else_labelled_an_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "RAPL_ROOT", tmp_path)
    assert resources.Meter().read()["energy_source"] == "estimated from CPU time"
    (zone := tmp_path / "intel-rapl:0").mkdir()
    for name, text in {
        "name": "package-0",
        "max_energy_range_uj": "10000000",
        "energy_uj": "9000000",
    }.items():
        (zone / name).write_text(text)
    meter = resources.Meter()
    (zone / "energy_uj").write_text("2000000")
    assert [meter.read()[key] for key in ("energy_j", "energy_source")] == [3, "rapl"]
    meter.stop()
