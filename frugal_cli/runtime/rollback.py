"""Backing up a saved state that a run replaces, so that a failed update can be rolled back."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

# The state from before an update in place, until that run has written its report.
BEFORE_UPDATE = ".frugal/before"
# The last state that a run of other subjects wrote over.
REPLACED = ".frugal/replaced"


def keep_files(files: Iterable[Path], folder: Path) -> None:
    """Fill `folder` with these files as they are now. They must be replaced by renaming."""
    staged = folder.with_suffix(".new")
    shutil.rmtree(staged, ignore_errors=True)
    staged.mkdir(parents=True)
    for path in files:
        try:
            os.link(path, staged / path.name)
        except OSError:
            shutil.copy2(path, staged / path.name)
    shutil.rmtree(folder, ignore_errors=True)
    staged.rename(folder)


def undo_update(folder: Path) -> None:
    # A state's JSON file names its arrays, so it comes back last.
    for path in sorted((folder / BEFORE_UPDATE).glob("*"), key=lambda path: path.suffix == ".json"):
        path.replace(folder / path.name)
    confirm_update(folder)


def confirm_update(folder: Path) -> None:
    shutil.rmtree(folder / BEFORE_UPDATE, ignore_errors=True)
