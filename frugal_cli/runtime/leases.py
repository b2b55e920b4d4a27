"""A lock for file systems without `flock`, which needs only that renaming a folder is atomic.

The lock is a folder with one file in it, named for its holder, who touches it every few seconds.
A folder can be renamed onto an empty one but not onto a full one, so just one claim succeeds. Anyone
may delete a holder's file once it has stopped changing, and that can never harm a later holder.
"""

import errno
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from frugal_cli.runtime.messages import log

RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 30.0
_POLL_SECONDS = 0.05


def _holder(folder: Path) -> tuple[Path, int] | None:
    """The holder's file and its time. Opening the file gets past NFS's cache of attributes."""
    with suppress(OSError, StopIteration), (path := next(folder.iterdir())).open("rb") as file:
        return path, os.fstat(file.fileno()).st_mtime_ns
    return None


def _acquire(claim: Path, folder: Path) -> None:
    seen, since = None, time.monotonic()
    while True:
        try:
            claim.rename(folder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            refusal = error
        else:
            return
        # Only this process's clock is trusted: those of other nodes may differ.
        if (holder := _holder(folder)) != seen:
            seen, since = holder, time.monotonic()
        elif time.monotonic() - since > EXPIRY_SECONDS:
            if holder is None:
                raise refusal
            log.info("Taking over %s from a process that has stopped.", folder)
            holder[0].unlink(missing_ok=True)
        with suppress(OSError):
            # Some mounts do not rename onto an empty folder.
            folder.rmdir()
        time.sleep(_POLL_SECONDS)


@contextmanager
def lease(folder: Path) -> Iterator[None]:
    name, released = uuid.uuid4().hex, threading.Event()
    claim = folder.with_name(f".{name}.claim")

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with suppress(OSError):
                os.utime(folder / name)

    claim.mkdir()
    try:
        (claim / name).touch()
        _acquire(claim, folder)
        threading.Thread(target=renew, daemon=True).start()
        yield
    finally:
        released.set()
        shutil.rmtree(claim, ignore_errors=True)
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()
