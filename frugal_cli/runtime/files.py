"""Safe writes: a file has its final name only once it is whole."""

import errno
import json
import math
import os
import platform
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
# How Lustre, NFS and FUSE mounts say that they have no locks. 524 is Linux's internal ENOTSUPP.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}
_guard: ContextVar[Callable[[Path], None]] = ContextVar("write_guard", default=lambda _: None)


def absolute(path: PathLike) -> Path:
    """A path that means the same on a worker. Links are kept, since annexed files lose their names."""
    return Path(path).expanduser().absolute()


@contextmanager
def guard_writes(guard: Callable[[Path], None]) -> Iterator[None]:
    """Call `guard`, which may refuse, with each file that this thread is about to write."""
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)


@contextmanager
def atomic_write(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` when the block ends well. `durable` outlasts a power cut too."""
    _guard.get()(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{_HOST}.{os.getpid()}.{threading.get_ident()}.{path.name[:80]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Delete the partial files that killed processes of this machine left in a folder."""
    if os.name != "posix":
        return
    for partial in folder.glob(f".{_HOST}.*.partial"):
        try:
            os.kill(int(partial.name.split(".")[2]), 0)
        except ProcessLookupError:
            partial.unlink(missing_ok=True)
        except (PermissionError, ValueError):
            continue


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """Exclude other threads and processes, on other nodes too. A killed holder does not keep the lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        if sys.platform == "win32":
            from filelock import FileLock

            held.enter_context(FileLock(path))
        else:
            import fcntl

            try:
                fcntl.flock(held.enter_context(path.open("ab")), fcntl.LOCK_EX)
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                from frugal_cli.runtime.leases import lease

                held.enter_context(lease(path.with_name(f"{path.name}.lease")))
        yield


def write_text(path: Path, text: str, *, durable: bool = False) -> None:
    with atomic_write(path, durable=durable) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def to_plain(value: Any) -> Any:
    """The value in strict JSON's types: arrays become lists, paths text, and NaN and infinity null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def json_text(value: Any) -> str:
    return json.dumps(to_plain(value), indent=2, allow_nan=False, ensure_ascii=False) + "\n"


def write_json(path: Path, value: Any, *, durable: bool = False) -> None:
    write_text(path, json_text(value), durable=durable)


def read_own_json(path: Path) -> dict[str, Any]:
    """A bookkeeping file of ours; empty if it is absent or damaged."""
    with suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict):
            return content
    return {}
