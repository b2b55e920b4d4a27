"""A real Dask scheduler and its workers, as processes on loopback."""

import json
import subprocess
import time

from tests.system.processes import ROOT, environment

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class DaskCluster:
    def __init__(self, folder, cleanup, allowed_failures=3):
        from distributed import Client

        self._folder, self._cleanup, self.workers = folder, cleanup, {}
        self.scheduler = self._start(
            ("scheduler", "--port", "0", "--scheduler-file", "scheduler.json"),
            DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=str(allowed_failures),
        )
        self.client = cleanup.enter_context(
            Client(scheduler_file=folder / "scheduler.json", timeout=120, set_as_default=False)
        )
        self.address = json.loads((folder / "scheduler.json").read_text())["address"]

    def _start(self, words, source=ROOT, **variables):
        variables = environment(PYTHONPATH=str(source), **variables)
        process = subprocess.Popen(
            ["dask", *words, *LOOPBACK], cwd=self._folder, env=variables, stderr=subprocess.DEVNULL
        )
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        return process

    def add_worker(self, name, *options, source=ROOT, wait=True):
        """`source` is the folder from which the worker imports frugal."""
        words = ("worker", self.address, "--name", name, "--nthreads", "1", "--no-nanny", *options)
        self.workers[name] = self._start(words, source)
        while wait and len(self.client.nthreads()) < len(self.workers):
            assert self.workers[name].poll() is None
            time.sleep(0.05)

    def remove_workers(self):
        while self.workers:
            self.workers.popitem()[1].kill()
        while self.client.nthreads():
            time.sleep(0.05)

    def kill_a_busy_worker(self, running):
        while not running.done():
            for address, tasks in self.client.processing().items():
                if any("run_checked" in str(key) for key in tasks):
                    name = self.client.scheduler_info()["workers"][address]["name"]
                    self.workers.pop(name).kill()
                    return name
            time.sleep(0.002)
        return None
