"""An out-of-core transpose: written one subject at a time, and read a few elements at a time."""

import tempfile
import threading
from contextlib import ExitStack
from typing import IO, Any, Self

import numpy as np

from frugal_cli.runtime.arrays import Array

MEMORY_BYTES = 2**28


class ScratchStack:
    """An array (rows, elements, ...) that moves to a temporary file once it would pass MEMORY_BYTES.

    The file has no name, so it goes with the process however that ends. Rows keep their own data type.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._rows = list(range(shape[0]))
        self._held: dict[int, Array] = {}
        self._stored: dict[int, tuple[int, np.dtype[Any]]] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker elsewhere cannot reach the file, and gets the array itself.
        return np.asarray, (self[:, :],)

    def put(self, row: int, values: Array) -> None:
        array = np.ascontiguousarray(values).reshape(self.shape[1:])
        if array.nbytes * self.shape[0] <= MEMORY_BYTES:
            self._held[row] = array
            return
        try:
            if self._file is None:
                self._file = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._stored[row] = self._file.seek(0, 2), array.dtype
            self._file.write(array.reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            error.filename = "The temporary folder (TMPDIR), where a large stack is kept"
            raise

    def keep(self, rows: list[int]) -> None:
        """From now on, read only these rows."""
        self._rows, self.shape = rows, (len(rows), *self.shape[1:])

    def _row(self, row: int, elements: slice) -> Array:
        if row in self._held:
            return self._held[row][elements]
        assert self._file is not None
        (start, stop, _), (offset, dtype) = elements.indices(self.shape[1]), self._stored[row]
        element_bytes = dtype.itemsize * int(np.prod(self.shape[2:]))
        with self._lock:
            self._file.seek(offset + start * element_bytes)
            data = self._file.read((stop - start) * element_bytes)
        return np.frombuffer(data, dtype).reshape(stop - start, *self.shape[2:])

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, elements = index
        return np.stack([self._row(row, elements) for row in self._rows[rows]])
