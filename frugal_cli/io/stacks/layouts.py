"""Where the values of a stack came from, so that results can be named, matched and written like them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.npy import open_npy, write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.vertex_data import write_vertex_data
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import Grid

Output = Callable[[str], Path]
Record = tuple[dict[str, Any], dict[str, Array]]


class Layout:
    """Plain arrays of any shape. A subclass stands for each other kind of file."""

    kind: ClassVar[str] = "array"
    element: ClassVar[str] = "element"
    lists_elements: ClassVar[bool] = False  # The first axis is the elements, and any others are measures.
    is_spatial: ClassVar[bool] = False  # The elements are locations, which a mask can leave out.
    grid: Grid | None = None
    keys: Mapping[str, list[str]] = {}

    @cached_property
    def indices(self) -> Array:
        """Where a spatial layout's elements are among all the voxels or vertices of its files."""
        raise NotImplementedError

    def voxels(self, elements: Array | int | slice = slice(None)) -> Array:
        """The i, j, k of elements on a `grid`, along a last axis."""
        assert self.grid is not None
        return np.stack(np.unravel_index(self.indices[elements], self.grid.shape, order="F"), axis=-1)

    def write(
        self,
        output: Output,
        name: str,
        values: Array,
        *,
        fill: float = 0,
        columns: list[str] | None = None,
        **image: Any,
    ) -> None:
        """Write `name` with this kind's suffix, to the path that `output` gives for it.

        `fill` stands outside a mask, and for NaN in an image. `columns` names the measures, and
        `image` holds options of `write_image`.
        """
        write_npy(output(f"{name}.npy"), values)

    def read_map(self, path: Path, shape: tuple[int, ...], source: object) -> Array:
        """Flat values from a file with one for each of the elements of `source`, which have `shape`."""
        file = open_npy(path)
        if file.shape not in (shape, (np.prod(shape),)):
            raise InputError(f"{path} has the shape {file.shape}. Give one value per element: {shape}.")
        return file.read().astype(float).ravel()

    def read_mask(self, path: Path, source: object) -> Array:
        """Which elements are inside the mask in a file."""
        raise InputError(f"--mask is for images, and {source} holds none. Leave it out.")

    def restrict(self, keep: Array) -> Self:
        """A spatial layout of the elements for which `keep` is true."""
        raise NotImplementedError

    def from_volume(self, volume: Array) -> Array:
        """The elements' values, from a whole image as read onto `grid`."""
        return volume.ravel(order="F")

    def locate(self, elements: Array) -> dict[str, Any]:
        """Table columns that say where some positions along the first axis are."""
        return {"index_0": elements}

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        """A flat element, for a message."""
        return f"element index {', '.join(map(str, np.unravel_index(element, shape)))}"

    def describe(self, shape: tuple[int, ...]) -> str:
        return f"{self.kind} data of shape {shape}"

    def match(self, other: Any, counts: tuple[int, int], source: object) -> Array | None:
        """Where each of our elements is in the layout of `source`, or -1; None if the two do not fit."""
        return self._positions_in(other, counts, source) if other.kind == self.kind else None

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        return np.arange(counts[0]) if counts[0] == counts[1] else None

    def to_record(self) -> Record:
        """JSON and arrays for a saved state, which `layout_from_record` reads."""
        return {"kind": self.kind}, {}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        return cls()


class SurfaceLayout(Layout):
    """Values are (vertices, ...)."""

    kind, element, lists_elements, is_spatial = "surface", "vertex", True, True

    def write(self, output: Output, name: str, values: Array, **options: Any) -> None:
        write_vertex_data(output(f"{name}.gii"), values)

    def locate(self, elements: Array) -> dict[str, Any]:
        return {"vertex": elements}


@dataclass(frozen=True, eq=False)
class VolumeLayout(Layout):
    """Values are (voxels, ...), for the voxels of `mask` in Fortran order, as images store them."""

    kind, element, lists_elements, is_spatial = "volume", "voxel", True, True
    grid: Grid = field()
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

    def write(
        self, output: Output, name: str, values: Array, *, fill: float = 0, columns: Any = None, **image: Any
    ) -> None:
        if values.dtype.kind == "f":
            values = values.astype(np.float64 if image.get("double") else np.float32)
            values[np.isnan(values)] = fill
        write_image(output(f"{name}.nii.gz"), self.to_volume(values, fill), self.grid, **image)

    def read_map(self, path: Path, shape: tuple[int, ...], source: object) -> Array:
        image = open_image(path).require_3d().require_grid(self.grid, source)
        return self.from_volume(image.read(np.float64, onto=self.grid))

    def read_mask(self, path: Path, source: object) -> Array:
        return self.from_volume(open_image(path).require_grid(self.grid, source).read_mask(onto=self.grid))

    def restrict(self, keep: Array) -> Self:
        return replace(self, mask=self.to_volume(keep))

    def locate(self, elements: Array) -> dict[str, Any]:
        world = self.grid.to_world(self.voxels(elements)).round(2)
        return dict(zip(("x_mm", "y_mm", "z_mm"), world.T, strict=True))

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return f"voxel {', '.join(map(str, self.voxels(element)))}"

    def describe(self, shape: tuple[int, ...]) -> str:
        return f"images of {self.grid.describe()}" + (f" × {shape[1:]}" if shape[1:] else "")

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        if not other.grid.matches(self.grid):
            return None
        return self.from_volume(other.grid.reorient(other.to_volume(np.arange(counts[1]), -1), self.grid))

    def to_record(self) -> Record:
        return {"kind": self.kind, "grid": self.grid.to_record()}, {"mask": self.mask}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        layout = cls(Grid.from_record(record["grid"]), arrays["mask"])
        if layout.mask.shape != layout.grid.shape or len(layout.indices) != count:
            raise ValueError("the mask does not fit")
        return layout


@dataclass(frozen=True)
class TableLayout(Layout):
    """Values are (elements,) or (elements, columns). `keys` name the elements, such as by tract and node."""

    kind, lists_elements = "table", True
    keys: Mapping[str, list[str]] = field()

    def write(
        self, output: Output, name: str, values: Array, *, columns: list[str] | None = None, **options: Any
    ) -> None:
        flat = values.reshape(len(values), -1).T
        names = columns or ([name] if len(flat) == 1 else [f"{name}_{i + 1}" for i in range(len(flat))])
        write_table(output(f"{name}.tsv"), {**self.keys, **dict(zip(names, flat, strict=True))})

    def locate(self, elements: Array) -> dict[str, Any]:
        return {key: [cells[element] for element in elements] for key, cells in self.keys.items()}

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return " ".join(cells[element] for cells in self.keys.values())

    def _folded(self) -> list[tuple[str, ...]]:
        return [tuple(map(str.casefold, element)) for element in zip(*self.keys.values(), strict=True)]

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        found = {element: position for position, element in enumerate(other._folded())}
        positions = np.array([found.pop(element, -1) for element in self._folded()])
        if found:
            raise InputError(
                f"{source} has elements that the saved state lacks: {listing(map(' '.join, found))}. "
                "Leave them out, or start again with all the subjects."
            )
        return positions

    def to_record(self) -> Record:
        return {"kind": self.kind, "keys": self.keys}, {}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        keys = {name: list(map(str, cells)) for name, cells in record["keys"].items()}
        if set(map(len, keys.values())) != {count}:
            raise ValueError("the elements' names do not fit")
        return cls(keys)


def layout_from_record(record: dict[str, Any], arrays: Any, count: int) -> Layout:
    """The layout of `count` elements that `to_record` described."""
    kinds = {layout.kind: layout for layout in (Layout, SurfaceLayout, VolumeLayout, TableLayout)}
    return kinds[record["kind"]].from_record(record, arrays, count)
