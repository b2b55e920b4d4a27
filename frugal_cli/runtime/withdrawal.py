"""A report never outlives its results: it is withdrawn before any file that it lists may change."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from frugal_cli.runtime.files import read_own_json

REPORT = "report.json"
FAILED_REPORT = "report.failed.json"
# Marks a folder of results, and names the command that owns it.
LEDGER = ".frugal/folder.json"
_SET_ASIDE = ".frugal/withdrawn"


def file_version(path: Path) -> tuple[int, int, int] | None:
    """Changes when a file is rewritten, even where times are coarse, as writing renames a new one."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _listed(report: Path) -> list[str]:
    outputs = read_own_json(report).get("outputs")
    return list(map(str, outputs)) if isinstance(outputs, list) else []


@dataclass(frozen=True)
class Withdrawn:
    """A folder's earlier report, and its results as they were when it was set aside."""

    folder: Path
    versions: dict[str, object]

    def restore_if_true(self) -> None:
        """Put the report back, unless one of its results has changed or a newer report is there."""
        intact = all(was and file_version(self.folder / name) == was for name, was in self.versions.items())
        if intact and not any((self.folder / name).exists() for name in (REPORT, FAILED_REPORT)):
            with suppress(OSError):
                (self.folder / _SET_ASIDE).replace(self.folder / REPORT)


def set_aside(folder: Path) -> Withdrawn | None:
    """Withdraw a folder's report so that it can come back, should bad input end the run early."""
    try:
        (folder / REPORT).replace(folder / _SET_ASIDE)
    except FileNotFoundError:
        return None
    return Withdrawn(folder, {name: file_version(folder / name) for name in _listed(folder / _SET_ASIDE)})


def discard(folder: Path) -> None:
    """Remove the earlier report, to make way for a new one."""
    for name in (REPORT, _SET_ASIDE):
        (folder / name).unlink(missing_ok=True)


def withdraw_reports_listing(folder: Path) -> None:
    """Remove the reports above a folder that list files in it, such as another array task's."""
    for parent in folder.parents:
        if file_version(parent / LEDGER):
            inside = f"{folder.relative_to(parent).as_posix()}/"
            for report in (parent / REPORT, parent / FAILED_REPORT):
                if any(name.startswith(inside) for name in _listed(report)):
                    report.unlink(missing_ok=True)


def withdraw_incomplete(folder: Path) -> None:
    """Remove a folder's report if a file that it lists is gone."""
    for report in (folder / REPORT, folder / FAILED_REPORT):
        if not all(file_version(folder / name) for name in _listed(report)):
            with suppress(OSError):
                report.unlink()
