"""Resuming: a subject's folder holds a checkpoint of what was made there, and from what."""

import errno
import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.files import (
    file_lock,
    guard_writes,
    json_text,
    read_own_json,
    remove_abandoned,
    to_plain,
    write_json,
)
from frugal_cli.runtime.inventory import EDITED, OWN, UNSURE, Inventory
from frugal_cli.runtime.messages import collect_warnings, log, warn
from frugal_cli.runtime.stand_ins import as_given
from frugal_cli.runtime.withdrawal import file_version, withdraw_reports_listing

CHECKPOINT = ".receipt.json"
# What releases 0.1.0 and 0.2.0 wrote for a subject, and did not list in its checkpoint.
_EARLIER_PICTURES = ("*_report.html", "*_slices.png", "figures/*_desc-*.png")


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


def finished(folder: Path, key: str | None = None) -> Outcome | None:
    """The outcome stored in a folder, if its files are all there and its key (when given) is the same."""
    checkpoint = read_own_json(folder / CHECKPOINT)
    if not {"key", "result", "sizes"} <= checkpoint.keys() or key not in (None, checkpoint["key"]):
        return None
    if any((_stamp(folder / name) or [-1])[0] != size for name, size in checkpoint["sizes"].items()):
        return None
    return Outcome(checkpoint["result"], [folder / name for name in checkpoint["sizes"]], kept=True)


def _inventory_of_earlier_release(folder: Path, *, worked_in: bool) -> dict[str, str]:
    """Those releases kept none. With no checkpoint, one of them was killed here or the subject failed."""
    sizes = read_own_json(folder / CHECKPOINT).get("sizes", {})
    if not (sizes or worked_in):
        return {}
    entries = {}
    for path in filter(Path.is_file, folder.rglob("[!.]*")):
        name = path.relative_to(folder).as_posix()
        if sizes.get(name) == path.stat().st_size or any(map(path.match, _EARLIER_PICTURES)):
            entries[name] = OWN
        elif name in sizes or not sizes:
            entries[name] = EDITED if sizes else UNSURE
    return entries


@contextmanager
def _locked_inventory(folder: Path) -> Iterator[Inventory]:
    lock = folder.parent / ".frugal" / f"{folder.name}.lock"
    worked_in = lock.exists()
    with file_lock(lock):
        inventory = Inventory(folder, lock.with_suffix(".files"))
        if not inventory.record.exists():
            inventory.enter(_inventory_of_earlier_release(folder, worked_in=worked_in))
        yield inventory


@contextmanager
def _recording(inventory: Inventory, *, afresh: bool) -> Iterator[list[str]]:
    """Yields the names that the block writes. If `afresh`, its first file removes all the earlier ones."""
    written: list[str] = []
    # Spare cores may write too.
    one_at_a_time = threading.Lock()

    def claim(path: Path) -> None:
        if path.is_relative_to(inventory.folder):
            with one_at_a_time:
                if afresh and not written:
                    inventory.remove_all()
                inventory.claim(name := path.relative_to(inventory.folder).as_posix())
                written.append(name)

    with guard_writes(claim):
        yield written
    if written:
        inventory.seal(written)


@contextmanager
def subject_lock(folder: Path) -> Iterator[None]:
    """Hold this while adding files, such as figures, to a finished subject's folder."""
    with _locked_inventory(folder) as inventory, _recording(inventory, afresh=False):
        yield


def remove_results(folder: Path) -> None:
    """Remove what frugal wrote for a subject that has failed, as it would pass for this run's."""
    if folder.is_dir():
        with _locked_inventory(folder) as inventory:
            withdraw_reports_listing(folder)
            (folder / CHECKPOINT).unlink(missing_ok=True)
            inventory.remove_all()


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
    with _locked_inventory(folder) as inventory:
        if not force and (earlier := finished(folder, key)) and keep(earlier):
            for code, text in read_own_json(folder / CHECKPOINT).get("notices", []):
                warn(code, text)
            return earlier
        withdraw_reports_listing(folder)
        (folder / CHECKPOINT).unlink(missing_ok=True)
        for place in (folder, *folder.glob("**/")):
            remove_abandoned(place)
        try:
            with collect_warnings(forward=True) as warnings, _recording(inventory, afresh=True) as written:
                result = to_plain(work())
        except (InputError, RunError) as error:
            return Outcome(error=str(error))
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            log.debug("In %s:", folder, exc_info=True)
            return Outcome(error=f"{type(error).__name__}: {error}")
        sizes = {name: (folder / name).stat().st_size for name in sorted(written)}
        # Another run in this folder may have finished meanwhile.
        withdraw_reports_listing(folder)
        notices = [(notice.code, notice) for notice in warnings if notice.code != "file-kept"]
        write_json(folder / CHECKPOINT, {"key": key, "result": result, "sizes": sizes, "notices": notices})
        return Outcome(result, [folder / name for name in sizes])
