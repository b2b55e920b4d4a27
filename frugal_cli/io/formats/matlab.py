"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.formats.opening import require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing

# The version and byte order that close the header. Its text may say 7.0 in such a file.
_HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")
# A string array, table or categorical, which only MATLAB can decode.
_OBJECT = object()
_ID_NAME = re.compile(r"(sub(j(ect)?)?|participant|patient)s?_?(ids?|names?|list)?|ids?", re.IGNORECASE)


def is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


@dataclass(frozen=True, eq=False)
class MatlabFile:
    """Squeezed numeric `arrays`, and `texts` from cell arrays; fields are `struct.field`.

    A cell array of matrices of one shape is one array, with the cells along its last axis.
    """

    path: Path
    arrays: dict[str, Array]
    texts: dict[str, list[str]]
    has_objects: bool

    def find(self, name: str) -> str | None:
        matches = (
            key for key in self.arrays if name.casefold() in (key.casefold(), key.casefold().split(".")[-1])
        )
        return name if name in self.arrays else next(matches, None)

    def array(
        self, name: str | None = None, remedy: str = "Save the one to use in a file of its own."
    ) -> Array:
        """The variable of that name, or else the only one with the most axes."""
        most = max((array.ndim for array in self.arrays.values()), default=0)
        keys = (
            [self.find(name)] if name else [key for key, array in self.arrays.items() if array.ndim == most]
        )
        if len(keys) == 1 and keys[0]:
            return self.arrays[keys[0]]
        found = listing(
            f"{key} ({'×'.join(map(str, array.shape)) or 1})" for key, array in self.arrays.items()
        )
        lacking = f"has no variable {name!r}" if name else "does not hold just one array of numbers"
        raise InputError(
            f"The MATLAB file {self.path} {lacking}. Its numeric variables are: {found}. {remedy}"
        )

    def names(self, count: int) -> list[str] | None:
        """The list of `count` distinct names, if there is exactly one."""
        fitting = [names for names in self.texts.values() if len(set(names)) == len(names) == count]
        return fitting[0] if len(fitting) == 1 else None

    def subject_names(self, count: int) -> list[str] | None:
        """The distinct texts or whole numbers in a variable that is named like IDs; or else `names`."""
        numbers = {key: array for key, array in self.arrays.items() if array.shape == (count,)}
        lists = {
            key: [f"{one:.15g}" for one in array.tolist()] for key, array in numbers.items()
        } | self.texts
        named = (names for key, names in lists.items() if _ID_NAME.fullmatch(key.split(".")[-1]))
        return next((names for names in named if len(set(names)) == len(names) == count), self.names(count))


def _from_hdf5(node: Any, path: Path) -> Any:
    """A variable as `scipy.io.loadmat` would give it. HDF5 holds the axes in reverse."""
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        parts: list[Any] = [node[key][()] if key in node else [] for key in ("data", "ir", "jc")]
        return csc_array(tuple(parts), shape)
    if hasattr(node, "keys"):
        return {key: _from_hdf5(node[key], path) for key in node if not key.startswith("#")}
    if node.attrs.get("MATLAB_object_decode"):
        return _OBJECT
    if node.attrs.get("MATLAB_empty"):
        return None
    limits.require_within(path, node.size, limits.ARRAY_VALUES_PER_SUBJECT, "values")
    values = np.asarray(node[()]).T
    if values.dtype == object:
        return [_from_hdf5(node.file[reference], path) for reference in values.ravel(order="F")]
    if kind != "char":
        return values
    # A char matrix has a text in each row.
    texts = ["".join(map(chr, row)) for row in values.reshape(len(values), -1)]
    return texts[0] if len(texts) == 1 else texts


def _load(path: Path) -> Mapping[str, Any]:
    head = require_file(path)
    if head.lstrip().startswith(b"/"):
        raise InputError(f"{path} is an FSL design, not a MATLAB file. Give it to --design.")
    try:
        if head[124:128] in _HDF5_VERSIONS or head.startswith(b"\x89HDF"):
            import h5py

            with h5py.File(path, "r", locking=False) as file:
                return dict(_from_hdf5(file, path))
        from scipy.io import loadmat

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict(loadmat(path, simplify_cells=True))
    except InputError:
        raise
    except Exception as error:
        # SciPy and HDF5 raise many types of error on damage.
        raise InputError(
            f"{path} is truncated, or is not a MATLAB file ({error}). Save it again from MATLAB."
        ) from None


def _leaves(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _numeric(value: Any, path: Path) -> Array | None:
    if hasattr(value, "toarray"):
        limits.require_within(path, math.prod(value.shape), limits.ARRAY_VALUES_PER_SUBJECT, "values")
        value = value.toarray()
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        cells = [
            _numeric(cell, path) for cell in (value if isinstance(value, list) else value.ravel(order="F"))
        ]
        arrays = [cell for cell in cells if cell is not None]
        alike = len(arrays) == len(cells) and len({array.shape for array in arrays}) == 1
        return np.stack(arrays, axis=-1) if alike else None
    array = np.asarray(value)
    return array.squeeze() if array.dtype.kind in "biuf" and array.size else None


def read_matlab(path: Path) -> MatlabFile:
    arrays, texts, has_objects = {}, {}, False
    for name, value in _leaves(_load(path)):
        if value is _OBJECT or type(value).__name__ == "MatlabOpaque":
            has_objects = True
        elif (array := _numeric(value, path)) is not None:
            arrays[name] = array
        elif isinstance(value, list | np.ndarray) and getattr(value, "ndim", 1) == 1:
            texts[name] = [cell.strip(" \t\0") for cell in value if isinstance(cell, str)]
    return MatlabFile(path, arrays, texts, has_objects)
