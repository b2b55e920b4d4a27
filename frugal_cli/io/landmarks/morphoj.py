"""MorphoJ's text: its export (Id, RawCoord1, ...) and its import form (a label, then the coordinates).

Neither says whether the landmarks are 2-D or 3-D.
"""

import re

import numpy as np

from frugal_cli.io.formats.numbers import are_numeric_labels
from frugal_cli.io.formats.tables import Table, column_key
from frugal_cli.io.landmarks.specimen import Specimen
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import warn

_MIN_COORDINATES = 6
_MIN_SPECIMENS = 4
# How much better one dimension must fit than the other. With no evidence the ratio is near 1.
_DECISIVE_RATIO = 3
_CENTRED = 1e-4


def coordinate_columns(table: Table) -> list[str]:
    """Raw coordinates before Procrustes ones; with no header, all that follow the label."""
    for stem in ("RawCoord", "ProcCoord"):
        count = sum(
            bool(re.fullmatch(rf"{stem}\d+", column_key(name), re.IGNORECASE)) for name in table.columns
        )
        if count:
            return [table.require(f"{stem}{number + 1}") for number in range(count)]
    if table.columns[0] != "column_1" or len(table.columns) <= _MIN_COORDINATES:
        return []
    labelled = not table.is_numeric("column_1") or are_numeric_labels(table.cells("column_1"))
    return table.columns[1:] if labelled else []


def _shape_variation(shapes: Array) -> float:
    """How much the specimens differ in the distances between successive landmarks, after scaling."""
    distances = np.linalg.norm(shapes - np.roll(shapes, 1, axis=1), axis=2)
    return float(np.std(distances / distances.mean(axis=1, keepdims=True), axis=0).mean())


def _dimension_from_values(values: Array) -> int | None:
    """Procrustes coordinates are centred on each axis. Raw ones vary least in the right dimension."""
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return None
    shapes = {dim: values.reshape(len(values), -1, dim) for dim in (2, 3)}
    with np.errstate(all="ignore"):
        scale = _CENTRED * np.abs(values).max()
        centred = [dim for dim, each in shapes.items() if np.abs(each.mean(axis=1)).max() < scale]
        if len(centred) == 1:
            return centred[0]
        flat, solid = map(_shape_variation, shapes.values())
    if len(values) < _MIN_SPECIMENS:
        return None
    return 2 if solid > _DECISIVE_RATIO * flat else 3 if flat > _DECISIVE_RATIO * solid else None


def _dimension(table: Table, values: Array) -> int:
    count = values.shape[1]
    possible = [dim for dim in (2, 3) if count % dim == 0]
    named = re.findall(r"(?<![a-z\d])([23])d(?![a-z\d])", table.path.stem.lower())
    possible = [dim for dim in possible if str(dim) in named or not named]
    if len(possible) == 1:
        return possible[0]
    if not possible:
        raise InputError(
            f"{table.path} is read as MorphoJ text, but its {count} coordinates are not whole "
            f"{named[0] + '-D' if named else '2-D or 3-D'} landmarks. Remove any other columns."
        )
    if (dim := _dimension_from_values(values)) is None:
        raise InputError(
            f"{table.path} is MorphoJ text, whose {count} coordinates could be {count // 2} landmarks in 2-D "
            f"or {count // 3} in 3-D. Say which in its name, as in {table.path.stem}_2d{table.path.suffix}."
        )
    warn(
        "layout-assumed",
        f"{table.path.name} does not give its dimension. Its values fit {count // dim} landmarks in {dim}-D.",
    )
    return dim


def read_morphoj(table: Table, columns: list[str]) -> list[Specimen]:
    limits.require_within(table.path, len(columns) // 3, limits.LANDMARKS, "landmarks")
    values = table.matrix(columns, one_measure=True)
    shapes = values.reshape(len(table), -1, _dimension(table, values))
    others = {name: table.cells(name) for name in table.columns if name not in columns}
    ids = table.ids() if table.id_column else others.get("column_1")
    return [
        Specimen(
            table.path,
            shape,
            ids[row] if ids else None,
            None,
            {key: cells[row] for key, cells in others.items()},
        )
        for row, shape in enumerate(shapes)
    ]
