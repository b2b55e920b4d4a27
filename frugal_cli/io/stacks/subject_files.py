"""Stacks from a cohort, in which each subject has files of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.formats.cifti import CiftiFile, element_names, is_cifti, open_cifti
from frugal_cli.io.formats.images import ImageFile, is_image, open_image
from frugal_cli.io.formats.matlab import is_matlab, read_matlab
from frugal_cli.io.formats.matrices import CellGrid, Labelled, read_grid, read_matrix
from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.formats.opening import require_file
from frugal_cli.io.formats.vertex_data import (
    CURV_MAGIC,
    is_gifti,
    read_vertex_file,
    require_same_structure,
)
from frugal_cli.io.stacks.alignment import common_order
from frugal_cli.io.stacks.layouts import (
    CiftiLayout,
    LabelledLayout,
    Layout,
    SurfaceLayout,
)
from frugal_cli.io.stacks.sources import Source, is_vertex_list, nifti_grid, whole_grid
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.workers import Workers

_TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx")
_SAMPLE_FILES = 5
# From the layout and a file's path to the values of the layout's elements.
Reader = Callable[[Layout, Path], Array]


def _read_subject(read: Reader, layout: Layout, paths: list[Path]) -> Array:
    parts = [read(layout, path) for path in paths]
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)


def _subject_rows(
    read: Reader, files: list[list[Path]], rows: Sequence[int], layout: Layout, workers: Workers
) -> Iterator[Array]:
    return workers.map(partial(_read_subject, read, layout), (files[row] for row in rows), where="here")


def _same_shape(path: Path, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape:
        raise InputError(f"{path} has the shape {values.shape}, and the first file {shape}. Make them agree.")
    return values


def _images(paths: list[Path]) -> tuple[Layout, tuple[int, ...], Reader, list[ImageFile]]:
    model = open_image(paths[0])
    images = {path: open_image(path) for path in paths}
    try:
        for image in images.values():
            image.require_grid(model.grid, paths[0])
    except InputError as error:
        raise InputError(
            f"{error} For maps in each subject's own space, run preprocess, detect or examine with "
            "--template-space, and give its cohort_template.tsv here."
        ) from None
    if odd := [path for path, image in images.items() if image.extra != model.extra]:
        raise InputError(
            f"{listing(odd)}: not the {model.volume_count} volume(s) of {paths[0]}. Make them agree."
        )

    def read(layout: Layout, path: Path) -> Array:
        return layout.select(images[path].read(None, onto=layout.grid))

    return whole_grid(model.grid), (model.grid.size, *model.extra), read, [images[path] for path in paths]


def _surfaces(files: list[list[Path]]) -> tuple[Layout, tuple[int, ...], Reader]:
    models = [read_vertex_file(path) for path in files[0]]
    shape = models[0].values.shape
    structures = [model.structure for model in models]
    feature_of = {path: feature for paths in files for feature, path in enumerate(paths)}

    def read(layout: Layout, path: Path) -> Array:
        file, feature = read_vertex_file(path), feature_of[path]
        require_same_structure(path, file.structure, files[0][feature], structures[feature])
        return layout.select(_same_shape(path, file.values, shape))

    shared = structures[0] if all(each == structures[0] for each in structures) else {}
    grid = nifti_grid(open_image(files[0][0])) if is_image(files[0][0]) else None
    return SurfaceLayout(np.ones(shape[0], bool), shared, grid), shape, read


def _cifti_maps(model: CiftiFile) -> tuple[Layout, tuple[int, ...], Reader]:
    shape = (len(model.axis), *([model.count] if model.count > 1 else []))

    def read(layout: Layout, path: Path) -> Array:
        file = open_cifti(path)
        values = _same_shape(path, file.read_onto(model.axis, model.path), shape)
        ours, theirs = model.names or [], file.names or []
        if 1 < model.count == len(set(ours)) and set(ours) == set(theirs):
            values = values[:, list(map(theirs.index, ours))]
        return layout.select(values)

    return CiftiLayout(np.ones(len(model.axis), bool), model.axis), shape, read


def _read_labelled(path: Path, variable: str, samples: Sequence[CellGrid], only_labels: bool) -> Labelled:
    if path.suffix.lower() in _TABLE_SUFFIXES:
        return read_matrix(path, samples, only_labels=only_labels)
    if is_matlab(path):
        file = read_matlab(path)
        values = file.array(file.find(variable), "Name the cohort's column after the one to use.")
        return Labelled(values, [file.names(size) for size in values.shape[:2]])
    if is_cifti(path):
        matrix = open_cifti(path)
        axes = (matrix.row_parcels, matrix.axis)
        return Labelled(matrix.read(), [None if axis is None else element_names(axis) for axis in axes])
    return Labelled(
        open_npy(path).read() if path.suffix.lower() == ".npy" else read_vertex_file(path).values, []
    )


def _arrays(
    files: list[list[Path]], features: list[str], parcels: Any
) -> tuple[Layout, tuple[int, ...], Reader]:
    """Files that may have labels are read twice: first to gather those, then for their values."""
    feature_of = {path: feature for paths in files for feature, path in zip(features, paths, strict=True)}
    samples = {
        feature: [read_grid(path) for path in paths[:_SAMPLE_FILES] if path.suffix.lower() in _TABLE_SUFFIXES]
        for feature, paths in zip(features, zip(*files, strict=True), strict=True)
    }

    def load(path: Path, only_labels: bool = False) -> Labelled:
        return _read_labelled(path, feature_of[path], samples[feature_of[path]], only_labels)

    unlabelled = all(path.suffix.lower() == ".npy" for path in feature_of)
    order = common_order(
        (path, load(path, only_labels=True)) for path in (files[0][:1] if unlabelled else feature_of)
    )
    layout = LabelledLayout(order.labels, parcels) if any(order.labels) else Layout()
    return layout, order.shape, lambda _, path: order.apply(path, load(path))


def _is_on_surface(path: Path) -> bool:
    if is_image(path):
        if is_cifti(path):
            return False
        # A NIfTI file of vectors or tensors is a volume, whatever its shape.
        return is_vertex_list(image := open_image(path)) and not (image.extra and nifti_grid(image))
    return is_gifti(path) or path.suffix.lower() == ".label" or require_file(path).startswith(CURV_MAGIC)


def from_cohort(cohort: Cohort, features: list[str]) -> Source:
    cohort = cohort.having(features)
    files = [[path for path in paths if path] for paths in zip(*map(cohort.files, features), strict=True)]
    every_file = [path for paths in files for path in paths]
    for path in every_file:
        require_file(path)
    first = every_file[0]
    masks = list(dict.fromkeys(path for path in cohort.optional_files("mask") if path))
    images: list[ImageFile] = []
    model = open_cifti(first) if is_cifti(first) else None
    # A cohort's masks may be those of its volumes, so other data take only masks of their own kind.
    if model and model.row_parcels is None:
        layout, shape, read = _cifti_maps(model)
        masks = [path for path in masks if path.exists() and is_cifti(path)]
    elif _is_on_surface(first):
        layout, shape, read = _surfaces(files)
        masks = [
            path for path in masks if (path.exists() or ".nii" not in path.name) and _is_on_surface(path)
        ]
    elif is_image(first) and not model:
        layout, shape, read, images = _images(every_file)
    else:
        layout, shape, read = _arrays(files, features, model and model.axis)
        masks = []
    shape += (len(features),) if len(features) > 1 else ()
    rows, inputs = partial(_subject_rows, read, files), [cohort.path, *every_file]
    return Source(len(cohort), shape, layout, rows, inputs, cohort.ids, cohort.table, features, images, masks)
