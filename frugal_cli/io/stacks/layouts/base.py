"""What every layout can do, and the layout of plain arrays."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from frugal_cli.io.formats.npy import open_npy, write_npy
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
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
        raise InputError(f"--mask is for images and surface data, and {source} holds neither. Leave it out.")

    def restrict(self, keep: Array) -> Self:
        """A spatial layout of the elements for which `keep` is true."""
        raise NotImplementedError

    def select(self, values: Array) -> Array:
        """The elements' values, from all that a subject's file holds."""
        return values

    def locate(self, elements: Array) -> dict[str, Any]:
        """Table columns that say where some positions along the first axis are."""
        return {"index_0": elements}

    def labels_at(self, index: list[Array]) -> dict[str, list[str]]:
        """Table columns with the labels, if the files had any, of positions along each axis."""
        return {}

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
