"""Values on the vertices of a surface: GIFTI, .npy, and FreeSurfer's curv, MGH and label files."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import GiftiDataArray, GiftiMetaData

from frugal_cli.io.formats.images import is_image, open_image
from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.formats.opening import read_text, require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.grid import Grid

POINTSET_INTENT = 1008
TRIANGLE_INTENT = 1009
CURV_MAGIC = b"\xff\xff\xff"
STRUCTURE = ("AnatomicalStructurePrimary", "AnatomicalStructureSecondary")
_NODE_INDEX_INTENT = 2002
_MIN_VERTICES, _MIN_FOLDED_VERTICES = 42, 4096
_HEMISPHERE = re.compile(r"^([lr])h\.|(?:^|_)hemi-([LR])(?=[_.])")


@dataclass(frozen=True, eq=False)
class GiftiArray:
    """`frame` is nibabel's record of the space that coordinates are in."""

    intent: int
    values: Array
    metadata: Mapping[str, str] = field(default_factory=dict)
    frame: Any = None


@dataclass(frozen=True, eq=False)
class VertexFile:
    """`values` are (vertices,) or (vertices, columns), and `names` the columns' if each has one."""

    values: Array
    structure: dict[str, str]
    names: list[str] | None = None


def is_gifti(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz"))


def lists_vertices(grid: Grid) -> bool:
    """FreeSurfer stores vertices as one row of voxels, or as a few rows if one is too long for NIfTI."""
    length, rows, folds = grid.shape
    return rows == 1 and length >= (_MIN_VERTICES if folds == 1 else _MIN_FOLDED_VERTICES)


def structure_of(path: Path, *metadata: Mapping[str, str]) -> dict[str, str]:
    """The part of the brain that metadata name, or else the file's name does, as in lh.thickness."""
    found = {key: each[key] for each in metadata[::-1] for key in STRUCTURE if each.get(key)}
    if STRUCTURE[0] not in found and (side := _HEMISPHERE.search(path.name)):
        found[STRUCTURE[0]] = "CortexLeft" if (side[1] or side[2]) in "lL" else "CortexRight"
    return found


def require_same_structure(
    path: object, ours: Mapping[str, str], other: object, theirs: Mapping[str, str]
) -> None:
    """Both hemispheres of a template have the same count of vertices, so only metadata can tell."""
    first, second = ours.get(STRUCTURE[0], ""), theirs.get(STRUCTURE[0], "")
    if {"Left", "Right"} <= set(re.findall("Left|Right", first + second)):
        raise InputError(f"{path} is of {first}, and {other} of {second}. Give files of one hemisphere.")


def read_gifti(path: Path) -> tuple[list[GiftiArray], dict[str, str]]:
    """The arrays of a GIFTI file, and the part of the brain that they are of."""
    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image: Any = nib.load(path)
        arrays = [
            GiftiArray(int(array.intent), np.asarray(array.data), dict(array.meta), array.coordsys)
            for array in image.darrays
        ]
    except Exception as error:
        # The XML, base64 and zlib layers each raise errors of their own.
        raise InputError(f"{path} is truncated or damaged GIFTI ({error}). Copy or write it again.") from None
    if any(array.values.dtype.kind not in "iuf" or not array.values.ndim for array in arrays):
        raise InputError(f"{path} has an array with no numbers in it. Copy or write it again.")
    return arrays, structure_of(path, dict(image.meta), *(array.metadata for array in arrays))


def _read_curv(path: Path) -> Array:
    raw = path.read_bytes()
    count = int.from_bytes(raw[3:7])
    limits.require_within(path, count, limits.SURFACE_VERTICES, "vertices")
    if not count or len(raw) < 15 + 4 * count:
        raise InputError(f"{path} is truncated: it should hold {count} values. Copy it again.")
    return np.frombuffer(raw, ">f4", count, 15)


def read_label_file(path: Path, vertices: int) -> VertexFile:
    """FreeSurfer's .label, such as lh.cortex.label, as 1 at the vertices that it lists."""
    try:
        count, *rows = (line.split()[0] for line in read_text(path).split("\n")[1:] if line.strip())
        listed = [int(row) for row in rows]
        if len(listed) != int(count):
            raise ValueError(f"it lists {len(listed)} vertices, not {count}")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not a whole FreeSurfer label file ({error}). Copy it again.") from None
    if not all(0 <= vertex < vertices for vertex in listed):
        raise InputError(
            f"{path} lists vertices that a mesh of {vertices:,} lacks. Give a label on that mesh."
        )
    return VertexFile(np.isin(np.arange(vertices), listed).astype(float), structure_of(path))


def read_vertex_file(path: Path) -> VertexFile:
    """The values as float64. A mesh with no other data gives its coordinates."""
    structure, names = structure_of(path), []
    if require_file(path).startswith(CURV_MAGIC):
        columns = [_read_curv(path)]
    elif path.suffix.lower() == ".npy":
        columns = [open_npy(path).read()]
    elif is_image(path):
        image = open_image(path)
        columns = [image.read(np.float64).reshape(image.grid.size, -1, order="F")]
    elif is_gifti(path):
        arrays, structure = read_gifti(path)
        if any(array.intent == _NODE_INDEX_INTENT for array in arrays):
            raise InputError(
                f"{path} is sparse GIFTI, which lists its vertices. Write a value for every vertex."
            )
        chosen = [array for array in arrays if array.intent not in (POINTSET_INTENT, TRIANGLE_INTENT)]
        names = [array.metadata.get("Name", "") for array in chosen]
        columns = [array.values for array in chosen or arrays if array.intent != TRIANGLE_INTENT]
    else:
        raise InputError(
            f"{path} is not GIFTI, MGH or FreeSurfer per-vertex data. Convert it to one of them."
        )
    if len({len(values) for values in columns}) != 1 or any(values.ndim > 2 for values in columns):
        raise InputError(f"{path} does not hold one value per vertex in each array. Write it again.")
    with np.errstate(invalid="ignore"):
        data = np.column_stack(columns).astype(np.float64, copy=False)
    named = len(names) == data.shape[1] and all(names)
    return VertexFile(data[:, 0] if data.shape[1] == 1 else data, structure, names if named else None)


def write_gifti(path: Path, arrays: list[GiftiArray], structure: Mapping[str, str] | None = None) -> None:
    stored = [
        GiftiDataArray(
            array.values.astype(np.int32 if array.values.dtype.kind in "iu" else np.float32),
            array.intent,
            coordsys=array.frame,
            meta=GiftiMetaData(array.metadata),
        )
        for array in arrays
    ]
    with atomic_write(path) as file:
        file.write(nib.GiftiImage(darrays=stored, meta=GiftiMetaData(structure or {})).to_bytes())


def write_vertex_data(path: Path, values: Array, structure: Mapping[str, str] | None = None) -> None:
    """GIFTI with an array for each column of `values`."""
    write_gifti(path, [GiftiArray(0, column) for column in values.reshape(len(values), -1).T], structure)
