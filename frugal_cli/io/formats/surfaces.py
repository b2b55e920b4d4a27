"""Triangle meshes: GIFTI and FreeSurfer's surface files."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.formats.opening import require_file
from frugal_cli.io.formats.vertex_data import (
    POINTSET_INTENT,
    TRIANGLE_INTENT,
    GiftiArray,
    is_gifti,
    read_gifti,
    structure_of,
    write_gifti,
)
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

_TRIANGLE_MAGIC = b"\xff\xff\xfe"
_LONGEST_STAMP = 4096


@dataclass(frozen=True, eq=False)
class Surface:
    """`vertices` (vertices, 3) float64, and `triangles` (triangles, 3). A cloud of points has none.

    `originals` are a GIFTI file's arrays by intent, whose metadata say what space the vertices are in.
    """

    path: Path
    vertices: Array
    triangles: Array
    structure: dict[str, str] = field(default_factory=dict)
    originals: dict[int, GiftiArray] = field(default_factory=dict)


def _read_freesurfer(path: Path) -> tuple[Array, Array]:
    """Read here, since nibabel takes whatever memory the header asks for before it finds the file short."""
    with path.open("rb") as file:
        file.seek(len(_TRIANGLE_MAGIC))
        file.readline(_LONGEST_STAMP)
        if file.peek(1)[:1] == b"\n":
            file.read(1)
        vertices, triangles = int.from_bytes(file.read(4)), int.from_bytes(file.read(4))
        limits.require_within(path, vertices, limits.SURFACE_VERTICES, "vertices")
        limits.require_within(path, triangles, 4 * limits.SURFACE_VERTICES, "triangles")
        if path.stat().st_size - file.tell() < 12 * (vertices + triangles):
            raise InputError(f"{path} is truncated: it should hold {vertices:,} vertices. Copy it again.")
        points, corners = file.read(12 * vertices), file.read(12 * triangles)
    return np.frombuffer(points, ">f4").reshape(-1, 3), np.frombuffer(corners, ">i4").reshape(-1, 3)


def read_surface(path: Path) -> Surface:
    structure, triangles = structure_of(path), np.empty((0, 3), int)
    originals: dict[int, GiftiArray] = {}
    if require_file(path).startswith(_TRIANGLE_MAGIC):
        vertices, triangles = _read_freesurfer(path)
    elif path.suffix.lower() == ".npy":
        vertices = open_npy(path).read()
    elif is_gifti(path):
        arrays, structure = read_gifti(path)
        originals = {array.intent: array for array in reversed(arrays)}
        if POINTSET_INTENT not in originals:
            raise InputError(
                f"{path} holds no vertices. Give a mesh, and pass per-vertex values with --data."
            )
        vertices = originals[POINTSET_INTENT].values
        triangles = originals[TRIANGLE_INTENT].values if TRIANGLE_INTENT in originals else triangles
    else:
        raise InputError(
            f"{path} is not a GIFTI or FreeSurfer triangle surface. Give one, and pass per-vertex values "
            "with --data."
        )
    limits.require_within(path, len(vertices), limits.SURFACE_VERTICES, "vertices")
    if vertices.shape[1:] != (3,) or len(vertices) < 4 or not np.isfinite(vertices).all():
        raise InputError(f"{path} needs at least 4 vertices, each of three finite numbers. Write it again.")
    if triangles.shape[1:] != (3,) or not ((triangles >= 0) & (triangles < len(vertices))).all():
        raise InputError(f"{path} has triangles whose corners are not among its vertices. Write it again.")
    return Surface(path, vertices.astype(np.float64), triangles.astype(np.int32), structure, originals)


def write_surface(path: Path, vertices: Array, triangles: Array, *, like: Surface | None = None) -> None:
    """GIFTI, with the structure and the coordinate frame of the surface that it is `like`."""
    structure, originals = (like.structure, like.originals) if like else ({}, {})
    points = originals.get(POINTSET_INTENT, GiftiArray(POINTSET_INTENT, vertices))
    faces = originals.get(TRIANGLE_INTENT, GiftiArray(TRIANGLE_INTENT, triangles))
    arrays = [
        replace(points, values=vertices, metadata={**structure, **points.metadata}),
        replace(faces, values=triangles),
    ]
    write_gifti(path, arrays if len(triangles) else arrays[:1], structure)
