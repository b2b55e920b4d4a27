"""The one way to work in parallel: threads, processes or a Dask cluster, with results in order.

BLAS always runs on one thread and kernels are serial, so that all parallelism passes through here.
Work cut into pieces that do not depend on `jobs` then gives the same bits for any `jobs`.
"""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeVar

from frugal_cli.runtime.allocator import reuse_freed_memory
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.messages import Notice, collect_warnings, pass_on
from frugal_cli.runtime.resources import Meter, Usage, peak_rss_mb, process_name

T = TypeVar("T")
R = TypeVar("R")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Loky's tracker, a process of its own, frees the semaphores of a killed run. It need not say so.
_QUIET_TRACKER = "ignore:resource_tracker:UserWarning"


def _run_in_thread(function: Callable[[T], R], item: T) -> tuple[R, list[Notice], Usage | None]:
    with collect_warnings() as warnings:
        return function(item), warnings, None


def _run_elsewhere(function: Callable[[T], R], item: T) -> tuple[R, list[Notice], Usage | None]:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    started = time.thread_time()
    result, warnings, _ = _run_in_thread(function, item)
    return result, warnings, Usage(process_name(), time.thread_time() - started, peak_rss_mb())


def _wait_for_exit(parent: int) -> None:
    if sys.platform == "win32":
        # There, an orphan keeps its parent's ID, and a virtual environment's launcher comes between the two.
        import _winapi

        with suppress(OSError):
            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
    else:
        while os.getppid() == parent:
            time.sleep(0.2)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does: an orphan would go on writing."""

    def watch() -> None:
        _wait_for_exit(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _start_worker(parent: int) -> None:
    reuse_freed_memory()
    _follow_parent(parent)


class Workers:
    def __init__(self, jobs: int = 1, scheduler: str | None = None, meter: Meter | None = None) -> None:
        self.jobs = jobs
        self._meter = meter
        self._cluster: Any = None
        if scheduler:
            from frugal_cli.runtime.cluster import Cluster

            self._cluster = Cluster(scheduler)
        self._threads: Any = None
        self._processes: Any = None

    def map(
        self,
        function: Callable[[T], R],
        items: Iterable[T],
        *,
        where: Literal["here", "threads", "processes"] = "threads",
    ) -> Iterator[R]:
        """`function` of each item, in order, with only a few items and results held at a time.

        "threads" suits work that releases the GIL and "processes" the rest; both go to the cluster
        if there is one, so they must pickle. "here" is always threads of this process, for work
        on shared arrays. Warnings raised by a task are raised again here, in order.
        """
        ahead = self.jobs + 1
        submit: Callable[..., Any]
        if self._cluster is not None and where != "here":
            submit = self._cluster.submitter(partial(_run_elsewhere, function))
            ahead = 2 * self._cluster.threads
        elif self.jobs == 1:
            yield from map(function, items)
            return
        elif where == "processes":
            submit = partial(self._process_pool().submit, _run_elsewhere, function)
            # Such tasks are long and uneven, and return little: a slow one must not idle the rest.
            ahead = 8 * self.jobs
        else:
            self._threads = self._threads or ThreadPoolExecutor(self.jobs)
            submit = partial(self._threads.submit, _run_in_thread, function)
        pending: deque[Any] = deque()
        try:
            for item in items:
                pending.append(submit(item))
                if len(pending) >= ahead:
                    yield self._receive(pending.popleft())
            while pending:
                yield self._receive(pending.popleft())
        finally:
            if where != "processes":
                for future in pending:
                    future.cancel()

    def _process_pool(self) -> Any:
        if self._processes is None:
            # Loky starts fresh interpreters: GNU OpenMP does not survive a fork.
            from joblib.externals.loky import ProcessPoolExecutor

            if _QUIET_TRACKER not in sys.warnoptions:
                sys.warnoptions.append(_QUIET_TRACKER)
            self._processes = ProcessPoolExecutor(
                self.jobs, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD
            )
        return self._processes

    def _receive(self, future: Any) -> Any:
        try:
            result, warnings, usage = future.result()
        except BrokenExecutor:
            raise RunError(
                "A worker process died, most often for lack of memory. Run again with fewer --jobs; "
                "finished subjects are kept."
            ) from None
        for notice in warnings:
            pass_on(notice)
        if usage and self._meter:
            self._meter.add_worker(usage)
        return result

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
        if self._processes:
            self._processes.shutdown(kill_workers=True)
        if self._cluster:
            self._cluster.close()


SERIAL = Workers()
