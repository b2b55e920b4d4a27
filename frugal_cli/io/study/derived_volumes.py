"""Small volumes in MNI space that are slow to derive from large files, kept in the user's cache folder."""

import os
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.checkpoints import work_key
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.grid import MNI_SPACE, Grid

# Raise this whenever a change to the code changes what is derived.
_REVISION = 1


def derived_volumes(
    name: str, sources: Iterable[Path], derive: Callable[[], dict[str, Volume]]
) -> dict[str, Volume]:
    """What `derive` makes of the `sources`. A cache that is missing, damaged or read-only only costs time."""
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    path = Path(folder, "frugal", f"{name}-{work_key(sources, _REVISION)[:16]}.npz")
    with suppress(OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        saved = dict(np.load(file))
        affines = saved.pop("affines")
        return {
            key: Volume(data, Grid(data.shape, affine, MNI_SPACE))
            for (key, data), affine in zip(saved.items(), affines, strict=True)
        }
    volumes = derive()
    arrays: dict[str, Any] = {key: one.data for key, one in volumes.items()}
    with suppress(OSError), atomic_write(path) as file:
        np.savez(file, affines=[one.grid.affine for one in volumes.values()], **arrays)
    return volumes
