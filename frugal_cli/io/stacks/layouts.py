"""Where the values of a stack came from, so that results can be written in the same kind of file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.vertex_data import write_vertex_data
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True)
class ArrayLayout:
    """Plain arrays of any shape."""


@dataclass(frozen=True)
class SurfaceLayout:
    """Values are (vertices, ...)."""


@dataclass(frozen=True, eq=False)
class VolumeLayout:
    """Values are (voxels, ...), for the voxels of `mask` in Fortran order, as images store them."""

    grid: Grid
    mask: Array

    @cached_property
    def indices(self) -> Array:
        return np.flatnonzero(self.mask.ravel(order="F"))

    def from_volume(self, volume: Array) -> Array:
        return np.asarray(volume.reshape(self.grid.size, *volume.shape[3:], order="F")[self.indices])

    def to_volume(self, values: Array, fill: float = 0) -> Array:
        flat = np.full((self.grid.size, *values.shape[1:]), fill, values.dtype, order="F")
        flat[self.indices] = values
        return flat.reshape(*self.grid.shape, *values.shape[1:], order="F")

    def restrict(self, keep: Array) -> "VolumeLayout":
        """The layout of the voxels for which `keep` is true."""
        return replace(self, mask=self.to_volume(keep))


@dataclass(frozen=True)
class TableLayout:
    """Values are (elements,) or (elements, columns). `keys` name the elements, such as by tract and node."""

    keys: dict[str, list[str]]


Layout: TypeAlias = ArrayLayout | SurfaceLayout | VolumeLayout | TableLayout


def write_result(
    output: Callable[[str], Path],
    name: str,
    values: Array,
    layout: Layout,
    *,
    fill: float = 0,
    columns: list[str] | None = None,
    intent: int = 0,
    double: bool = False,
) -> Path:
    """Write `name` with the suffix of the layout's kind, to the path that `output` gives for it.

    `fill`, `intent` and `double` are for images; `columns` names a table's columns of values.
    """
    if isinstance(layout, VolumeLayout):
        path = output(f"{name}.nii.gz")
        write_image(path, layout.to_volume(values, fill), layout.grid, intent=intent, double=double)
    elif isinstance(layout, TableLayout):
        path = output(f"{name}.tsv")
        flat = values.reshape(len(values), -1).T
        names = columns or ([name] if len(flat) == 1 else [f"{name}_{i + 1}" for i in range(len(flat))])
        write_table(path, {**layout.keys, **dict(zip(names, flat, strict=True))})
    elif isinstance(layout, SurfaceLayout):
        write_vertex_data(path := output(f"{name}.gii"), values)
    else:
        write_npy(path := output(f"{name}.npy"), values)
    return path
