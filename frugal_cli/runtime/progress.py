"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from frugal_cli.runtime.messages import log

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 10.0


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        suffix = f" [{code}]" if (code := getattr(record, "code", "")) else ""
        # Looked up each time: a progress bar swaps sys.stderr to keep lines above itself.
        print(prefix + record.getMessage() + suffix, file=sys.stderr, flush=True)


def show_messages(*, quiet: bool, verbose: bool) -> None:
    """Send messages to stderr. Quiet keeps warnings and errors: they can change what a result means."""
    log.handlers = [_StderrHandler()]
    log.propagate = False
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield the items while showing how many are done."""
    if not log.isEnabledFor(logging.INFO):
        yield from items
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track as track_with_bar

        yield from track_with_bar(items, description, total, console=Console(stderr=True), transient=True)
    else:
        log.info("%s: 0/%d", description, total)
        shown = time.monotonic()
        for done, item in enumerate(items, 1):
            if done == total or time.monotonic() - shown > SECONDS_BETWEEN_LINES:
                log.info("%s: %d/%d", description, done, total)
                shown = time.monotonic()
            yield item
