"""NumPy's .npy files, read a row at a time so that memory stays flat."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.formats.opening import require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import atomic_write


@dataclass(frozen=True)
class NpyFile:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, row: int | None = None) -> Array:
        """One row, or the whole array. The mapping is dropped each time, so that its pages are too."""
        mapped = np.load(self.path, mmap_mode="r")
        return np.array(mapped if row is None else mapped[row])


def open_npy(path: Path) -> NpyFile:
    if not require_file(path).startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is not a .npy file. Write it with numpy.save.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mapped = np.load(path, mmap_mode="r")
    except Exception as error:
        # The header is parsed as Python, so damage surfaces as many types of error.
        raise InputError(
            f"{path} is truncated, damaged or holds Python objects ({error}). Save a plain array of numbers."
        ) from None
    if mapped.dtype.kind not in "biuf" or not mapped.size or not mapped.ndim:
        raise InputError(
            f"{path} holds {mapped.dtype} of shape {mapped.shape}. Save an array of real numbers."
        )
    limits.require_within(
        path, math.prod(mapped.shape[1:]), limits.ARRAY_VALUES_PER_SUBJECT, "values per subject"
    )
    return NpyFile(path, mapped.shape, mapped.dtype)


def write_npy(path: Path, values: Array) -> None:
    array = np.asarray(values, order="C")
    with atomic_write(path) as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        # Not np.save: its short writes do not say that the disk is full.
        file.write(array.reshape(-1).view(np.uint8).data)
