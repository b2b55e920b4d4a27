"""The source of a stack, and the files that hold all its subjects: arrays, images and surface data."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.cifti import CiftiFile, is_cifti, open_cifti
from frugal_cli.io.formats.images import ImageFile, is_image, open_image
from frugal_cli.io.formats.matlab import is_matlab, read_matlab
from frugal_cli.io.formats.npy import NpyFile, open_npy
from frugal_cli.io.formats.tables import Table
from frugal_cli.io.formats.vertex_data import (
    POINTSET_INTENT,
    is_gifti,
    lists_vertices,
    read_gifti,
    read_vertex_file,
    structure_of,
)
from frugal_cli.io.stacks.layouts import (
    CiftiLayout,
    Layout,
    SurfaceLayout,
    VolumeLayout,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import Workers

_CIFTI_BLOCK_VALUES = 1 << 22
_USE_A_COHORT = "List the subjects' files in a cohort, and name their column with --feature."


@dataclass(frozen=True, eq=False)
class Source:
    """`read(rows, layout, workers)` yields the arrays of those subjects, whose rows must ascend.

    `names` are those of the file's maps, which serve as IDs if the table of participants has them.
    """

    count: int
    shape: tuple[int, ...]
    layout: Layout
    read: Callable[[Sequence[int], Layout, Workers], Iterator[Array]]
    files: list[Path]
    ids: list[str] | None = None
    table: Table | None = None
    features: list[str] = field(default_factory=list)
    images: list[ImageFile] = field(default_factory=list)
    masks: list[Path] = field(default_factory=list)
    names: list[str] | None = None


def whole_grid(grid: Grid) -> VolumeLayout:
    return VolumeLayout(grid, np.ones(grid.shape, bool, order="F"))


def _npy_rows(file: NpyFile, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    return map(file.read, rows)


def _from_npy(path: Path) -> Source:
    file = open_npy(path)
    return Source(file.shape[0], file.shape[1:], Layout(), partial(_npy_rows, file), [path])


def _series_rows(image: ImageFile, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    wanted = set(rows)
    volumes = enumerate(image.volumes(None, onto=layout.grid))
    return (
        layout.select(volume if layout.grid else volume.ravel(order="F"))
        for row, volume in volumes
        if row in wanted
    )


def _is_mgh(image: ImageFile) -> bool:
    return image.path.suffix.lower() in (".mgh", ".mgz")


def is_vertex_list(image: ImageFile) -> bool:
    return lists_vertices(image.grid) or (_is_mgh(image) and image.grid.shape[1:] == (1, 1))


def nifti_grid(image: ImageFile) -> Grid | None:
    return None if _is_mgh(image) else image.grid


def _from_image_series(path: Path) -> Source:
    image = open_image(path)
    if len(image.extra) != 1:
        raise InputError(
            f"{path} has the shape {image.grid.shape + image.extra}, not a volume for each subject. "
            "Give a 4-D image, or list the subjects' files in a cohort and name their column with --feature."
        )
    layout = (
        SurfaceLayout(np.ones(image.grid.size, bool), structure_of(path), nifti_grid(image))
        if is_vertex_list(image)
        else whole_grid(image.grid)
    )
    return Source(
        image.extra[0], (image.grid.size,), layout, partial(_series_rows, image), [path], images=[image]
    )


def memory_rows(values: Array, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    return (layout.select(values[row]) for row in rows)


def _from_gifti(path: Path) -> Source:
    file = read_vertex_file(path)
    is_mesh = file.values.shape[1:] == (3,) and read_gifti(path)[0][0].intent == POINTSET_INTENT
    if file.values.ndim == 1 or is_mesh:
        raise InputError(f"{path} is GIFTI, but has not one array per subject. {_USE_A_COHORT}")
    vertices, count = file.values.shape
    layout = SurfaceLayout(np.ones(vertices, bool), file.structure)
    return Source(count, (vertices,), layout, partial(memory_rows, file.values.T), [path], names=file.names)


def _cifti_rows(file: CiftiFile, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    """A map's values are strided across the file, so several maps are read in each pass."""
    step = max(1, _CIFTI_BLOCK_VALUES // len(file.axis))
    for block, members in itertools.groupby(rows, lambda row: row // step):
        maps = file.read(slice(block * step, (block + 1) * step))
        yield from (layout.select(maps[row % step]) for row in members)


def _from_cifti(path: Path) -> Source:
    file = open_cifti(path)
    if file.row_parcels is not None:
        raise InputError(f"{path} is one subject's CIFTI matrix. {_USE_A_COHORT}")
    layout = CiftiLayout(np.ones(len(file.axis), bool), file.axis)
    return Source(file.count, (len(file.axis),), layout, partial(_cifti_rows, file), [path], names=file.names)


def _subjects_first(path: Path, values: Array, expected: int | None) -> Array:
    """MATLAB users put subjects last, as in nodes × nodes × subjects, or in the rows of a matrix."""
    shape, last = values.shape, values.ndim - 1
    axes = [axis for axis in {0, last} if shape[axis] == expected] or sorted({0, last})
    if len(axes) == 2 and values.ndim == 3:
        moved = {axis: np.moveaxis(values, axis, 0) for axis in axes}
        square = [axis for axis in axes if moved[axis].shape[1] == moved[axis].shape[2]]
        symmetric = [axis for axis in square if np.allclose(moved[axis][0], moved[axis][0].T, equal_nan=True)]
        axes = symmetric or square or axes
    if len(axes) == 2:
        axes = [0 if values.ndim == 2 else last]
        warn(
            "layout-assumed",
            f"The MATLAB array in {path.name} has the shape {shape}. "
            f"Its {'last' if axes[0] else 'first'} axis is taken for the subjects.",
        )
    return np.moveaxis(values, axes[0], 0)


def _from_matlab(path: Path, features: Sequence[str], expected: int | None) -> Source:
    file = read_matlab(path)
    names: list[str | None] = [*features] or [None]
    arrays = [file.array(name, "Name one with --feature.") for name in names]
    if len({array.shape for array in arrays}) > 1 or not arrays[0].ndim:
        raise InputError(
            f"The MATLAB variables chosen in {path} are not arrays of one shape. Name one with --feature."
        )
    arrays = [_subjects_first(path, array, expected) for array in arrays]
    values = arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1)
    read, ids = partial(memory_rows, values), file.subject_names(len(values))
    if expected and not ids and (file.has_objects or len(values) in map(len, file.texts.values())):
        warn(
            "matched-by-order",
            f"{path.name} may name its subjects, but not in a way that can be read, so they are taken to "
            "be in the order of --participants. Save their IDs as a cell array: ids = cellstr(ids).",
        )
    return Source(len(values), values.shape[1:], Layout(), read, [path], features=list(features), names=ids)


def from_file(path: Path, features: Sequence[str], expected: int | None) -> Source | None:
    """None for a table. `expected` is the count of subjects, if another file gives it."""
    if is_matlab(path):
        return _from_matlab(path, features, expected)
    if not (path.suffix.lower() == ".npy" or is_image(path) or is_gifti(path)):
        return None
    if features:
        raise InputError(f"--feature names columns of a table, and {path} is not one. Leave it out.")
    if is_image(path):
        return _from_cifti(path) if is_cifti(path) else _from_image_series(path)
    return _from_gifti(path) if is_gifti(path) else _from_npy(path)
