"""The kinds of file that a stack can come from. `stacks.open_stack` chooses among them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import ImageFile, is_image, open_image
from frugal_cli.io.formats.npy import NpyFile, open_npy
from frugal_cli.io.formats.opening import require_file
from frugal_cli.io.formats.tables import Table, column_key, read_table
from frugal_cli.io.formats.vertex_data import CURV_MAGIC, is_gifti, read_vertex_data
from frugal_cli.io.stacks.layouts import Layout, SurfaceLayout, TableLayout, VolumeLayout
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.identifiers import id_key, repeated_among
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import Workers

ELEMENT_COLUMNS = (("tractID", "tract", "bundle", "region", "roi", "structure"), ("nodeID", "node"))
_STARTS_AS_NUMBER = re.compile(r"[-+<>]? ?\d")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")


@dataclass(frozen=True, eq=False)
class Source:
    """`read(rows, layout, workers)` yields the arrays of those subjects, whose rows must ascend."""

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


def _whole_grid(grid: Grid) -> VolumeLayout:
    return VolumeLayout(grid, np.ones(grid.shape, bool, order="F"))


def _npy_rows(file: NpyFile, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    return map(file.read, rows)


def from_npy(path: Path) -> Source:
    file = open_npy(path)
    return Source(file.shape[0], file.shape[1:], Layout(), partial(_npy_rows, file), [path])


def _series_rows(image: ImageFile, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    wanted = set(rows)
    volumes = enumerate(image.volumes(None, onto=layout.grid))
    return (layout.from_volume(volume) for row, volume in volumes if row in wanted)


def _is_vertex_list(image: ImageFile) -> bool:
    return image.path.suffix.lower() in (".mgh", ".mgz") and image.grid.shape[1:] == (1, 1)


def from_image_series(path: Path) -> Source:
    image = open_image(path)
    if len(image.extra) != 1:
        raise InputError(
            f"{path} has the shape {image.grid.shape + image.extra}, not a volume for each subject. "
            "Give a 4-D image, or list the subjects' files in a cohort and name their column with --feature."
        )
    layout = SurfaceLayout() if _is_vertex_list(image) else _whole_grid(image.grid)
    return Source(
        image.extra[0], (image.grid.size,), layout, partial(_series_rows, image), [path], images=[image]
    )


def _read_array_file(path: Path) -> Array:
    if path.suffix.lower() == ".npy":
        return open_npy(path).read()
    if path.suffix.lower() in _TEXT_SUFFIXES:
        table = read_table(path)
        columns = [table.numbers(column) for column in table.columns if table.is_numeric(column)]
        if not columns:
            raise InputError(f"{path} holds no numbers. Give a table of numbers.")
        return np.column_stack(columns).squeeze()
    return read_vertex_data(path)


def _join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)


def _read_subject_arrays(shape: tuple[int, ...], paths: list[Path]) -> Array:
    parts = [_read_array_file(path) for path in paths]
    for path, part in zip(paths, parts, strict=True):
        if part.shape != shape:
            raise InputError(
                f"{path} has the shape {part.shape}, and the first file {shape}. Make them agree."
            )
    return _join(parts)


def _array_file_rows(
    files: list[list[Path]], shape: tuple[int, ...], rows: Sequence[int], layout: Layout, workers: Workers
) -> Iterator[Array]:
    return workers.map(partial(_read_subject_arrays, shape), (files[row] for row in rows), where="here")


def _read_subject_images(layout: Layout, images: list[ImageFile]) -> Array:
    return _join([layout.from_volume(image.read(None, onto=layout.grid)) for image in images])


def _image_file_rows(
    images: list[list[ImageFile]], rows: Sequence[int], layout: Layout, workers: Workers
) -> Iterator[Array]:
    return workers.map(partial(_read_subject_images, layout), (images[row] for row in rows), where="here")


def from_cohort(cohort: Cohort, features: list[str]) -> Source:
    cohort = cohort.having(features)
    files = [[path for path in paths if path] for paths in zip(*map(cohort.files, features), strict=True)]
    every_file = [path for paths in files for path in paths]
    first = every_file[0]
    last_axis = (len(features),) if len(features) > 1 else ()
    source = partial(Source, len(cohort), ids=cohort.ids, table=cohort.table, features=features)
    if is_image(first) and not _is_vertex_list(model := open_image(first)):
        images = [[open_image(path).require_grid(model.grid, first) for path in paths] for paths in files]
        every_image = [image for subject in images for image in subject]
        if odd := [image.path for image in every_image if image.extra != model.extra]:
            raise InputError(
                f"{listing(odd)}: not the {model.volume_count} volume(s) of {first}. Make them agree."
            )
        masks = list(dict.fromkeys(path for path in cohort.optional_files("mask") if path))
        shape = (model.grid.size, *model.extra, *last_axis)
        read = partial(_image_file_rows, images)
        return source(
            shape, _whole_grid(model.grid), read, [cohort.path, *every_file], images=every_image, masks=masks
        )
    for path in every_file:
        require_file(path)
    on_surface = is_image(first) or is_gifti(first) or require_file(first).startswith(CURV_MAGIC)
    shape = _read_array_file(first).shape
    layout = SurfaceLayout() if on_surface else Layout()
    return source(
        shape + last_axis, layout, partial(_array_file_rows, files, shape), [cohort.path, *every_file]
    )


def _memory_rows(values: Array, rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
    return (values[row] for row in rows)


def _repeated_ids(table: Table) -> list[str]:
    return repeated_among(table.ids(distinct=False)) if table.id_column else []


def _value_columns(table: Table, features: list[str], set_aside: Sequence[str]) -> list[str]:
    if features:
        return features
    skipped = {column_key(name) for name in (*set_aside, table.id_column or "")}
    candidates = [name for name in table.columns if column_key(name) not in skipped]
    if columns := list(filter(table.is_numeric, candidates)):
        others = set(candidates).difference(columns)
        if near := [
            name for name in candidates if name in others and _STARTS_AS_NUMBER.match(table.cells(name)[0])
        ]:
            warn(
                "columns-ignored",
                f"Not used, as they hold more than plain numbers: the columns {listing(near)}.",
            )
        return columns
    raise InputError(
        f"{table.path} has no column of numbers to use. Name a column of files with --feature; "
        f"its columns are: {listing(table.columns, 30)}."
    )


def from_wide_table(
    table: Table, features: list[str], set_aside: Sequence[str], repeated_ids: bool
) -> Source:
    """A row a subject. Without `features`, every column of numbers that is not set aside is an element."""
    columns = _value_columns(table, features, set_aside)
    values = np.column_stack([table.numbers(column) for column in columns])
    if pooled := _repeated_ids(table) if repeated_ids else []:
        warn(
            "repeated-ids",
            f"Each row of {table.path.name} is one sample, though these IDs have several: {listing(pooled)}. "
            "If the rows are a subject's elements, name the column that tells them apart `node` or `region`.",
        )
    ids = table.ids() if table.id_column and not pooled else None
    layout, read = TableLayout({"feature": columns}), partial(_memory_rows, values)
    return Source(len(table), (len(columns),), layout, read, [table.path], ids, table, columns)


def element_columns(table: Table) -> list[str]:
    """The columns that name a long table's elements; none for a wide table."""
    if not _repeated_ids(table):
        return []
    return [column for names in ELEMENT_COLUMNS if (column := table.find(*names))]


def from_long_table(table: Table, features: list[str], set_aside: Sequence[str]) -> Source:
    """A row for each subject and element, as AFQ writes. Elements that a subject lacks are NaN."""
    keys = element_columns(table)
    columns = _value_columns(table, features, [*set_aside, *keys])
    if not features and len(columns) > 1:
        raise InputError(
            f"{table.path} holds several measures: {listing(columns, 30)}. Choose with --feature."
        )
    ids = table.ids(distinct=False)
    subjects: dict[str, int] = {}
    elements: dict[tuple[str, ...], int] = {}
    cells: dict[tuple[int, int], int] = {}
    for row, (name, *element) in enumerate(zip(ids, *map(table.cells, keys), strict=True)):
        cell = (
            subjects.setdefault(id_key(name), len(subjects)),
            elements.setdefault(tuple(element), len(elements)),
        )
        if cells.setdefault(cell, row) != row:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: {name} has {' '.join(element)} twice. "
                "Keep one session for each subject."
            )
    limits.require_within(
        table.path, len(subjects) * len(elements), limits.ARRAY_VALUES_PER_SUBJECT, "values"
    )
    subject_of, element_of = np.array(list(cells)).T
    values = np.full((len(subjects), len(elements), len(columns)), np.nan)
    values[subject_of, element_of] = np.column_stack([table.numbers(column) for column in columns])
    if len(cells) < values[..., 0].size:
        warn(
            "missing-values",
            f"{table.path.name} lacks {values[..., 0].size - len(cells)} rows; they count as missing.",
        )
    first_rows = np.unique(subject_of, return_index=True)[1].tolist()
    values = values[..., 0] if len(columns) == 1 else values
    layout = TableLayout(
        {key: [element[position] for element in elements] for position, key in enumerate(keys)}
    )
    read = partial(_memory_rows, values)
    names = [ids[row] for row in first_rows]
    return Source(
        len(names), values.shape[1:], layout, read, [table.path], names, table.take(first_rows), columns
    )
