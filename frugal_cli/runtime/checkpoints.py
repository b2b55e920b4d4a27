"""Resuming: a subject's folder holds a checkpoint of what was made there, and from what."""

import errno
import hashlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.files import (
    file_lock,
    json_text,
    read_own_json,
    remove_abandoned,
    to_plain,
    write_json,
)
from frugal_cli.runtime.messages import collect_warnings, log, warn
from frugal_cli.runtime.stand_ins import as_given
from frugal_cli.runtime.withdrawal import file_version, withdraw_reports_listing

CHECKPOINT = ".receipt.json"


@dataclass(frozen=True)
class Outcome:
    """What came of one subject: its `result` and `files`, or an `error`. `kept` means done earlier."""

    result: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    error: str | None = None
    kept: bool = False


def _stamp(path: Path) -> tuple[int, int] | None:
    """Size and time. The inode is left out, as it may differ between a cluster's nodes."""
    version = file_version(path)
    return version[1:] if version else None


def work_key(inputs: Iterable[Path], options: Any, *, revision: int = 1) -> str:
    """Changes with an input's location, size or time, with an option, and with the method's `revision`.

    It does not change with frugal's version, so finished work survives an upgrade. An input that was given in
    memory counts by its content.
    """
    # Release 0.2.0 hashed its version here, and its methods are revision 1.
    method = "0.2.0" if revision == 1 else revision
    paths = list(inputs)
    paths += [path.with_suffix(".img") for path in paths if path.suffix == ".hdr"]
    stamps = [(path.resolve(), _stamp(path)) for path in paths]
    text = json_text(as_given(to_plain([method, stamps, options])))
    return hashlib.sha256(ascii(text).encode()).hexdigest()


def _versions(folder: Path) -> dict[Path, object]:
    return {path: file_version(path) for path in sorted(folder.rglob("[!.]*")) if path.is_file()}


def finished(folder: Path, key: str | None = None) -> Outcome | None:
    """The outcome stored in a folder, if its files are all there and its key (when given) is the same."""
    checkpoint = read_own_json(folder / CHECKPOINT)
    if not {"key", "result", "sizes"} <= checkpoint.keys() or key not in (None, checkpoint["key"]):
        return None
    if any((_stamp(folder / name) or [-1])[0] != size for name, size in checkpoint["sizes"].items()):
        return None
    return Outcome(checkpoint["result"], [folder / name for name in checkpoint["sizes"]], kept=True)


def subject_lock(folder: Path) -> AbstractContextManager[None]:
    """Held while a subject's folder is written to."""
    return file_lock(folder.parent / ".frugal" / f"{folder.name}.lock")


def run_once(
    folder: Path,
    key: str,
    work: Callable[[], dict[str, Any]],
    *,
    force: bool = False,
    keep: Callable[[Outcome], bool] = bool,
) -> Outcome:
    """Do `work`, which writes into `folder` and returns JSON-like data, unless it is done and to `keep`.

    A failure comes back in the outcome, so that one bad subject does not stop the rest.
    """
    with subject_lock(folder):
        if not force and (earlier := finished(folder, key)) and keep(earlier):
            for code, text in read_own_json(folder / CHECKPOINT).get("notices", []):
                warn(code, text)
            return earlier
        withdraw_reports_listing(folder)
        outdated = read_own_json(folder / CHECKPOINT).get("sizes", {})
        (folder / CHECKPOINT).unlink(missing_ok=True)
        for place in (folder, *folder.glob("**/")):
            remove_abandoned(place)
        before = _versions(folder)
        try:
            with collect_warnings(forward=True) as warnings:
                result = to_plain(work())
        except (InputError, RunError) as error:
            return Outcome(error=str(error))
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            log.debug("In %s:", folder, exc_info=True)
            return Outcome(error=f"{type(error).__name__}: {error}")
        files = [path for path, version in _versions(folder).items() if version != before.get(path)]
        sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in files}
        # Another run in this folder may have finished meanwhile.
        withdraw_reports_listing(folder)
        for path in before:
            if path not in files and path.relative_to(folder).as_posix() in outdated:
                path.unlink(missing_ok=True)
        notices = [(notice.code, notice) for notice in warnings]
        write_json(folder / CHECKPOINT, {"key": key, "result": result, "sizes": sizes, "notices": notices})
        return Outcome(result, files)
