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
from frugal_cli.runtime.workers import Workers

VOLUME = "lesion_volume"


def needs_volumes(stack: Stack, columns: Sequence[str]) -> bool:
    """Whether the design's `columns` name the lesions' volume, and no table has it."""
    return column_key(VOLUME) in map(column_key, columns) and not any(
        one.find(VOLUME) for one in stack.tables
    )


def as_lesion_maps(stack: Stack) -> Stack:
    """Each map is read as a mask is, so that labels and interpolated values become 0 or 1."""
    source = stack.source

    def read(rows: Sequence[int], layout: Layout, workers: Workers) -> Iterator[Array]:
        for row, whole in zip(rows, source.read(rows, source.layout, workers), strict=True):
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
