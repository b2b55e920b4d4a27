"""The one way to work in parallel: threads, processes or a Dask cluster, with results in order.

BLAS always runs on one thread and kernels are serial, so that all parallelism passes through here.
Work cut into pieces that do not depend on `jobs` then gives the same bits for any `jobs`.
"""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, TypeVar

from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.messages import Notice, collect_warnings, pass_on, warn
from frugal_cli.runtime.resources import Meter, Usage, peak_rss_mb, process_name

T = TypeVar("T")
R = TypeVar("R")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
CONNECT_SECONDS = 10
WAIT_FOR_WORKER_SECONDS = 600


def default_jobs() -> int:
    """The smaller of the CPU affinity and SLURM's allocation."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(allocated)) if allocated.isdecimal() and int(allocated) > 0 else cores


def _run_in_thread(function: Callable[[T], R], item: T) -> tuple[R, list[Notice], Usage | None]:
    with collect_warnings() as warnings:
        return function(item), warnings, None


def _run_elsewhere(function: Callable[[T], R], item: T) -> tuple[R, list[Notice], Usage | None]:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    started = time.thread_time()
    result, warnings, _ = _run_in_thread(function, item)
    return result, warnings, Usage(process_name(), time.thread_time() - started, peak_rss_mb())


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does: an orphan would go on writing."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install frugal with its [cluster] extra.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start `dask scheduler` and give its address."
        ) from None
    if not client.nthreads():
        warn("waiting-for-workers", f"The scheduler at {address} has no workers yet; waiting for one.")
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKER_SECONDS)
        except TimeoutError:
            client.close()
            raise RunError(f"No worker joined {address}. Start one with `dask worker {address}`.") from None
    return client


class Workers:
    def __init__(self, jobs: int = 1, scheduler: str | None = None, meter: Meter | None = None) -> None:
        self.jobs = jobs
        self._meter = meter
        self._client = _connect(scheduler) if scheduler else None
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
        if self._client is not None and where != "here":
            # As a task of its own, the function travels once and outlives any worker that dies.
            shipped = self._client.submit(pickle.loads, pickle.dumps(function), pure=False)
            submit = partial(self._client.submit, _run_elsewhere, shipped, pure=False)
            ahead = 2 * max(1, sum(self._client.nthreads().values()))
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

            self._processes = ProcessPoolExecutor(
                self.jobs, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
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
        if self._client:
            self._client.close()


SERIAL = Workers()
