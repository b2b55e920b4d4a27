"""A Dask cluster, watched so that each way in which it can fail ends soon, with one message."""

import asyncio
import hashlib
import logging
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from frugal_cli import __version__
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.messages import log, warn

CONNECT_SECONDS = 10
ANSWER_SECONDS = 45
POLL_SECONDS = 2.0
WAIT_VARIABLE = "FRUGAL_WORKER_WAIT"
_WAIT_SECONDS = 60
_DASK_LOGGERS = ("distributed", "tornado", "asyncio")
_KEPT = "and run the same command again. Subjects that were saved are kept."
_MORE_MEMORY = "Give the workers more memory (--memory-limit) and one thread each (--nthreads 1),"


@cache
def installed_version() -> str:
    """The version with a digest of the source, since installs between releases share a version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__} (source {digest.hexdigest()[:7]})"


def _other_version(who: str, found: object, wanted: str) -> str:
    has = f"frugal {found}" if isinstance(found, str) else "another version of frugal, or none"
    return f"{who} has {has}, but this is frugal {wanted}. Install the same one there, restart it, {_KEPT}"


def _run_checked(version: str, function: Callable[[Any], Any], item: Any) -> Any:
    """A worker may join and take a task before the client has looked at it."""
    if installed_version() != version:
        raise RunError(_other_version("A Dask worker", installed_version(), version))
    return function(item)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs tracebacks for the faults that are explained here. --verbose shows them."""
    # Dask gives some of the loggers below its own a level of theirs.
    below = [name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] in _DASK_LOGGERS]
    loggers = [] if log.isEnabledFor(logging.DEBUG) else map(logging.getLogger, {*_DASK_LOGGERS, *below})
    with ExitStack() as restore:
        for logger in loggers:
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _seconds_to_wait() -> int:
    text = os.environ.get(WAIT_VARIABLE) or str(_WAIT_SECONDS)
    if not text.isdecimal():
        raise InputError(f"{WAIT_VARIABLE} is {text!r}, but it must be a whole number of seconds.")
    return int(text)


class Cluster:
    """A connection to a scheduler that has a worker. `threads` is how many tasks can run at once."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask. Install frugal with its [cluster] extra.") from None
        self._address = address
        self._wait_seconds = _seconds_to_wait()
        self._checked: set[str] = set()
        self._verified: set[str] = set()
        self._stalled_since: float | None = None
        self.threads = 1
        with ExitStack() as self._cleanup:
            self._cleanup.enter_context(_dask_silenced())
            self._client = self._connect(distributed)
            self._cleanup.callback(self._disconnect)
            self._check_scheduler()
            self._watch()
            if self._stalled_since is not None:
                log.info("No worker is ready at %s. Waiting up to %d s.", address, self._wait_seconds)
                # A cluster that scales on demand starts workers only when it has a task.
                self.result(self._client.submit(int, pure=False))
                self._watch()
            self._cleanup = self._cleanup.pop_all()

    def _connect(self, distributed: Any) -> Any:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                client = distributed.Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {self._address} ({error}). "
                    "Start `dask scheduler` and give its address."
                ) from None
        for one in caught:
            if one.category is distributed.versions.VersionMismatchWarning:
                warn("cluster-packages-differ", f"The cluster's packages differ from these. {one.message}")
        return client

    def _lost(self) -> RunError:
        return RunError(f"The Dask scheduler at {self._address} no longer answers. Start it again, {_KEPT}")

    def _start(self, request: Callable[[], Any]) -> Future[Any]:
        """Make a request in the client's event loop: its blocking calls can wait for ever."""

        async def answer() -> Any:
            return await request()

        if self._client.status != "running":
            raise self._lost()
        return asyncio.run_coroutine_threadsafe(answer(), self._client.loop.asyncio_loop)

    def _ask(self, request: Callable[[], Any]) -> Any:
        try:
            return self._start(request).result(ANSWER_SECONDS)
        except (OSError, CancelledError):
            raise self._lost() from None

    def _check_scheduler(self) -> None:
        """The scheduler unpickles every task, so it needs frugal too."""
        found: object
        try:
            found = self._ask(lambda: self._client.run_on_scheduler(installed_version))
        except (ImportError, AttributeError) as error:
            found = error
        if found != installed_version():
            raise RunError(_other_version(f"The Dask scheduler {self._address}", found, installed_version()))

    def _check_workers(self, workers: list[str]) -> None:
        self._checked.update(workers)
        asking = self._start(lambda: self._client.run(installed_version, workers=workers, on_error="return"))
        # A worker that is too busy to answer, or has just gone, is left to `_run_checked`.
        with suppress(OSError, CancelledError):
            for worker, found in asking.result(CONNECT_SECONDS).items():
                if found != installed_version() and not isinstance(found, OSError):
                    raise RunError(_other_version(f"The Dask worker {worker}", found, installed_version()))
                if found == installed_version():
                    self._verified.add(worker)

    def _watch(self) -> None:
        """Check workers that have joined, and give up when none has been able to work for too long."""
        running = self._ask(lambda: self._client.scheduler.ncores_running())
        if new := sorted(running.keys() - self._checked):
            self._check_workers(new)
        if running:
            self.threads, self._stalled_since = sum(running.values()), None
        elif self._stalled_since is None:
            self._stalled_since = time.monotonic()
        elif time.monotonic() - self._stalled_since >= self._wait_seconds:
            raise RunError(self._why_stalled())

    def _why_stalled(self) -> str:
        if self._ask(self._client.nthreads):
            return (
                f"Every Dask worker at {self._address} has paused for lack of memory. {_MORE_MEMORY} {_KEPT}"
            )
        if self._checked:
            return (
                f"Every Dask worker at {self._address} has gone, most often for lack of memory or time. "
                f"Start them again with more, {_KEPT}"
            )
        return (
            f"No worker joined {self._address} in {self._wait_seconds} s. Start one with `dask worker "
            f"{self._address}`. If workers wait in a queue, set {WAIT_VARIABLE} to more seconds."
        )

    def _why_killed(self, worker: str) -> str:
        message = f"Dask workers died on one task, most often for lack of memory. {_MORE_MEMORY} {_KEPT}"
        if worker in self._verified:
            return message
        # One that cannot import a task dies on it, sometimes before it has been looked at.
        return (
            f"{message} It is also possible that the Dask worker {worker} has another version of frugal, or "
            "none. Install the same one there."
        )

    def _submit(self, *call: Any) -> Any:
        if self._client.status != "running":
            raise self._lost()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)

    def submitter(self, function: Callable[[Any], Any]) -> Callable[[Any], "_Task"]:
        """What starts `function` on an item."""
        # As a task of its own, the function travels once and outlives any worker that dies.
        shipped = self._submit(pickle.loads, pickle.dumps(function))
        return lambda item: _Task(self, self._submit(_run_checked, installed_version(), shipped, item))

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        fetching = self._start(future.result)
        while not wait([fetching], POLL_SECONDS).done:
            self._watch()
        try:
            return fetching.result()
        except Exception as error:
            # A lost scheduler, or a worker with other code, may be the real cause.
            self._watch()
            if isinstance(error, KilledWorker):
                raise RunError(self._why_killed(error.last_worker.address)) from None
            if future.status == "error":
                raise
            raise RunError(
                f"The Dask cluster at {self._address} dropped the work. Check its log, {_KEPT}"
            ) from None

    def _disconnect(self) -> None:
        with suppress(OSError, CancelledError):
            self._client.close(timeout=CONNECT_SECONDS)

    def close(self) -> None:
        self._cleanup.close()


@dataclass(frozen=True)
class _Task:
    """What `Workers` needs of a future."""

    cluster: Cluster
    future: Any

    def result(self) -> Any:
        return self.cluster.result(self.future)

    def cancel(self) -> None:
        # Unlike cancelling, this waits for no answer from the scheduler.
        self.future.release()
