"""A real Dask scheduler and two workers on loopback give the local results."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.system.dask_cluster import DaskCluster
from tests.system.processes import assert_same_results

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as cleanup:
        cluster = DaskCluster(tmp_path_factory.mktemp("cluster"), cleanup)
        for name in ("first", "second"):
            cluster.add_worker(name)
        yield cluster


@pytest.mark.parametrize("command", ["preprocess", "fit-reference", "detect", "evaluate", "permtest"])
def test_results_equal_the_local_ones_though_a_worker_dies(frugal, undisturbed, cluster, tmp_path, command):
    arguments, expected = undisturbed(command)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(
            frugal, *arguments, "--scheduler", cluster.address, "-o", tmp_path, process=True, timeout=600
        )
        killed = cluster.kill_a_busy_worker(running)
        result = running.result()
    assert killed
    cluster.add_worker(f"{killed}+")
    assert_same_results(result.out, expected.out)
    assert result.report["warnings"] == expected.report["warnings"]


def test_no_scheduler_is_bad_input(frugal, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr("frugal_cli.runtime.cluster.CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert (
            "No Dask scheduler"
            in frugal(*undisturbed("detect")[0], "--scheduler", address, "-o", tmp_path, code=2).stderr
        )
