"""A stack as lesion maps: binary, with each lesion's volume as a column and a minimum overlap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.inference.permutation.engine import Values
from frugal_cli.io.formats.masks import as_mask
from frugal_cli.io.formats.tables import Table, column_key
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.workers import Workers

VOLUME = "lesion_volume"
_MAX_LABELS = 8


def needs_volumes(stack: Stack, columns: Sequence[str]) -> bool:
    """Whether the design's `columns` name the volume of maps, and no table has it."""
    is_listed = stack.layout.keys or any(table.find(VOLUME) for table in stack.tables)
    return column_key(VOLUME) in map(column_key, columns) and not is_listed


def as_lesion_maps(stack: Stack, *, declared: bool) -> Stack:
    """Each map is read as a mask is, so that labels and interpolated values become 0 or 1.

    Unless they are `declared` to be lesion maps, they may be images of FA whose table lacks a column.
    """
    source = stack.source

    def read(rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
        for row, whole in zip(rows, source.read(rows, source.layout, workers), strict=True):
            if not declared and len(np.unique(whole[whole > 0])) > _MAX_LABELS:
                raise InputError(
                    f"There is no column {VOLUME}, and the map of {stack.ids[row]} is not binary. Add the "
                    "column; or if these are lesion maps, say so with --min-overlap."
                )
            yield layout.select(as_mask(whole, f"The map of {stack.ids[row]}").astype(np.uint8))

    return replace(stack, source=replace(source, read=read))


def with_volumes(stack: Stack, workers: Workers) -> Stack:
    """Add the column of volumes: in mm³ for images, and else in elements. What a mask hides counts too."""
    unit = stack.layout.grid.voxel_mm3 if stack.layout.grid else 1
    maps = replace(stack, layout=stack.source.layout).subjects(dtype=None, workers=workers)
    rows = [[str(np.count_nonzero(lesion) * unit)] for _, lesion in maps]
    table = Table(stack.path, [VOLUME], rows, list(range(1, len(rows) + 1)))
    return replace(stack, tables=[*stack.tables, table])


@dataclass(frozen=True, eq=False)
class Overlapping:
    """`values` that are 0 at the elements which are not `kept`, so that those are not tested."""

    values: Values
    kept: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, index: tuple[slice, slice], /) -> Array:
        return np.asarray(self.values[index] * self.kept[index[1]])
