"""Arrays set aside on disk between passes, so that memory does not grow with their number."""

import tempfile
import threading
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.runtime.arrays import Array


class ScratchArrays(MutableMapping[str, Array]):
    """One thread writes; many may then read. The file has no name, so a killed run leaves nothing behind."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed by `close`)
        self._entries: dict[str, tuple[int, int, tuple[int, ...], np.dtype[Any]]] = {}
        self._end = 0
        self._reading = threading.Lock()

    def __setitem__(self, name: str, array: Array) -> None:
        start, room, _, _ = self._entries.get(name, (0, -1, None, None))
        if array.nbytes > room:
            start, room, self._end = self._end, array.nbytes, self._end + array.nbytes
        try:
            self._file.seek(start)
            self._file.write(array.ravel().view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            error.filename = str(self._folder)
            raise
        self._entries[name] = start, room, array.shape, array.dtype

    def __getitem__(self, name: str) -> Array:
        start, _, shape, dtype = self._entries[name]
        array = np.empty(shape, dtype)
        with self._reading:
            self._file.seek(start)
            self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return array

    def __delitem__(self, name: str) -> None:
        del self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def clear(self) -> None:
        """Unlike deleting an array, this frees the disk space."""
        self._entries.clear()
        self._file.truncate(0)
        self._end = 0

    def close(self) -> None:
        self._file.close()
