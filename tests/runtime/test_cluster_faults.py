"""Each way in which a Dask cluster fails ends soon, with one message. All of it runs on loopback."""

import logging
import os
import shutil
import signal
import sys
import time
from contextlib import ExitStack, closing

import pytest

from frugal_cli.runtime import cluster as watched
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.workers import Workers
from tests.system.dask_cluster import DaskCluster
from tests.system.processes import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setenv(watched.WAIT_VARIABLE, "1")
    monkeypatch.setattr(watched, "POLL_SECONDS", 0.1)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with ExitStack() as cleanup:
        yield DaskCluster(tmp_path_factory.mktemp("cluster"), cleanup, allowed_failures=0)


@pytest.fixture
def cluster(scheduler):
    yield scheduler
    scheduler.remove_workers()


def mapped(cluster, function, items):
    with closing(Workers(scheduler=cluster.address)) as workers:
        return list(workers.map(function, items))


def test_no_workers(cluster):
    level = logging.getLogger("distributed").level
    with pytest.raises(RunError, match=r"No worker joined.*`dask worker tcp.*FRUGAL_WORKER_WAIT"):
        mapped(cluster, abs, [-1])
    assert logging.getLogger("distributed").level == level


def test_a_worker_that_comes_late_is_waited_for_and_a_tasks_own_error_stays_its_own(cluster, monkeypatch):
    monkeypatch.setenv(watched.WAIT_VARIABLE, "120")
    cluster.add_worker("late", wait=False)
    assert mapped(cluster, abs, range(-5, 0)) == [5, 4, 3, 2, 1]
    with pytest.raises(FileNotFoundError):
        mapped(cluster, os.stat, ["absent"])


def test_a_task_that_kills_its_worker(cluster):
    cluster.add_worker("doomed")
    with pytest.raises(RunError, match=r"died on one task.*--memory-limit"):
        mapped(cluster, signal.raise_signal, [signal.SIGKILL])


def test_the_last_worker_goes(cluster):
    cluster.add_worker("last")
    with closing(Workers(scheduler=cluster.address)) as workers:
        cluster.remove_workers()
        with pytest.raises(RunError, match="has gone"):
            list(workers.map(abs, [-1]))


def test_workers_that_pause_for_memory(cluster):
    cluster.add_worker("small", "--memory-limit", "20MB")
    with pytest.raises(RunError, match=r"paused.*--memory-limit"):
        mapped(cluster, time.sleep, [0.2] * 50)


@pytest.mark.parametrize("fault", ["edited", "older"])
@pytest.mark.parametrize("joins_later", [False, True])
def test_other_code_on_a_worker(cluster, tmp_path, fault, joins_later, monkeypatch):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(ROOT / "frugal_cli", tmp_path / "frugal_cli", ignore=ignored)
    if fault == "older":
        (copy / "runtime" / "cluster.py").unlink()
    else:
        (copy / "added.py").write_text("CHANGED = True\n")
    with pytest.raises(RunError, match=r"Dask worker.* has .*frugal.*Install the same"), ExitStack() as stack:
        if joins_later:
            monkeypatch.setenv(watched.WAIT_VARIABLE, "60")
            cluster.add_worker("right")
            workers = stack.enter_context(closing(Workers(scheduler=cluster.address)))
            cluster.remove_workers()
            cluster.add_worker("wrong", source=tmp_path)
            list(workers.map(abs, [-1]))
        else:
            cluster.add_worker("wrong", source=tmp_path)
            mapped(cluster, abs, [-1])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSTOP"])
def test_a_scheduler_that_dies_or_freezes(tmp_path, monkeypatch, caplog, fault):
    with ExitStack() as cleanup:
        cluster = DaskCluster(tmp_path, cleanup)
        cluster.add_worker("only")
        cluster.client.close()
        monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
        workers = cleanup.enter_context(closing(Workers(scheduler=cluster.address)))
        with pytest.raises(RunError, match="no longer answers"):
            for _ in workers.map(time.sleep, [0.1] * 100):
                monkeypatch.setattr(watched, "ANSWER_SECONDS", 1)
                monkeypatch.setattr(watched, "CONNECT_SECONDS", 1)
                cluster.scheduler.send_signal(getattr(signal, fault))
    assert "Traceback" not in caplog.text


def test_the_wait_must_be_a_number(monkeypatch):
    monkeypatch.setenv(watched.WAIT_VARIABLE, "10m")
    with pytest.raises(InputError, match="whole number of seconds"):
        watched._seconds_to_wait()
