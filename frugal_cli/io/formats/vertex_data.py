"""Values on the vertices of a surface: GIFTI, and FreeSurfer's curv and MGH files."""

import warnings
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import GiftiDataArray

from frugal_cli.io.formats.images import is_image, open_image
from frugal_cli.io.formats.opening import require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import atomic_write

POINTSET_INTENT = 1008
TRIANGLE_INTENT = 1009
CURV_MAGIC = b"\xff\xff\xff"


def is_gifti(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz"))


def read_gifti_arrays(path: Path) -> list[tuple[int, Array]]:
    """The intent and values of each array in a GIFTI file."""
    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image: Any = nib.load(path)
        arrays = [(int(array.intent), np.asarray(array.data)) for array in image.darrays]
    except Exception as error:
        # The XML, base64 and zlib layers each raise errors of their own.
        raise InputError(f"{path} is truncated or damaged GIFTI ({error}). Copy or write it again.") from None
    if any(values.dtype.kind not in "iuf" or not values.ndim for _, values in arrays):
        raise InputError(f"{path} has an array with no numbers in it. Copy or write it again.")
    return arrays


def _read_curv(path: Path) -> Array:
    raw = path.read_bytes()
    count = int.from_bytes(raw[3:7])
    limits.require_within(path, count, limits.SURFACE_VERTICES, "vertices")
    if not count or len(raw) < 15 + 4 * count:
        raise InputError(f"{path} is truncated: it should hold {count} values. Copy it again.")
    return np.frombuffer(raw, ">f4", count, 15)


def read_vertex_data(path: Path) -> Array:
    """float64 values, (vertices,) or (vertices, columns). A mesh with no other data gives its coordinates."""
    if require_file(path).startswith(CURV_MAGIC):
        columns = [_read_curv(path)]
    elif is_image(path):
        image = open_image(path)
        columns = [image.read(np.float64).reshape(image.grid.size, -1, order="F")]
    elif is_gifti(path):
        arrays = read_gifti_arrays(path)
        columns = [values for intent, values in arrays if intent not in (POINTSET_INTENT, TRIANGLE_INTENT)]
        columns = columns or [values for intent, values in arrays if intent == POINTSET_INTENT]
    else:
        raise InputError(
            f"{path} is not GIFTI, MGH or FreeSurfer per-vertex data. Convert it to one of them."
        )
    if len({len(values) for values in columns}) != 1 or any(values.ndim > 2 for values in columns):
        raise InputError(f"{path} does not hold one value a vertex in each array. Write it again.")
    with np.errstate(invalid="ignore"):
        data = np.column_stack(columns).astype(np.float64)
    return data[:, 0] if data.shape[1] == 1 else data


def write_gifti_arrays(path: Path, arrays: list[tuple[int, Array]]) -> None:
    stored = [
        (intent, data.astype(np.int32 if data.dtype.kind in "iu" else np.float32)) for intent, data in arrays
    ]
    image = nib.GiftiImage(darrays=[GiftiDataArray(data, intent) for intent, data in stored])
    with atomic_write(path) as file:
        file.write(image.to_bytes())


def write_vertex_data(path: Path, values: Array) -> None:
    """GIFTI with an array for each column of `values`."""
    write_gifti_arrays(path, [(0, column) for column in values.reshape(len(values), -1).T])
