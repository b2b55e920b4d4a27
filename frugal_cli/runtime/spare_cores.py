"""Lending idle cores to one subject's work, as when a run has a single scan.

Numerical code marks independent pieces with `each` or `soon`. With no core to spare they run in turn, and the
results are the same bits either way. Only work that releases the GIL gains.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class _Spare:
    """`seconds` has the CPU time of each task that the `pool` has finished."""

    pool: ThreadPoolExecutor
    count: int
    seconds: list[float] = field(default_factory=list)

    def submit(self, function: Callable[[], R]) -> Future[R]:
        """Its warnings reach the caller's listener. It has no cores to spare, and so cannot deadlock."""

        def task() -> R:
            _spare.set(None)
            started = time.thread_time()
            result = function()
            self.seconds.append(time.thread_time() - started)
            return result

        return self.pool.submit(copy_context().run, task)


_spare: ContextVar[_Spare | None] = ContextVar("spare_cores", default=None)


@contextmanager
def spare_cores(count: int) -> Iterator[None]:
    """Within the block, this thread's work may use so many further threads."""
    with ThreadPoolExecutor(max(count, 1)) as pool:
        token = _spare.set(_Spare(pool, count) if count > 0 else None)
        try:
            yield
        finally:
            _spare.reset(token)


def cpu_seconds() -> float:
    """A clock of this thread's CPU time, and of what it has handed to spare cores."""
    return time.thread_time() + (sum(spare.seconds) if (spare := _spare.get()) else 0)


def soon(function: Callable[[], R]) -> Callable[[], R]:
    """Start `function` on a spare core. Call the result, once, for its value."""
    if not (spare := _spare.get()):
        return function
    future = spare.submit(function)
    return lambda: function() if future.cancel() else future.result()


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item. The caller takes part, so a busy spare core delays nothing."""
    pieces = list(items)
    if not (spare := _spare.get()) or len(pieces) < 2:
        return list(map(function, pieces))
    results: list[Any] = [None] * len(pieces)
    waiting = iter(list(enumerate(pieces)))

    def work() -> None:
        for place, piece in waiting:
            results[place] = function(piece)

    helpers = [spare.submit(work) for _ in range(min(spare.count, len(pieces) - 1))]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def spans(count: int, length: int) -> list[slice]:
    """`count` items in pieces of this `length`."""
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
