"""The layout of images."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.masks import as_mask
from frugal_cli.io.formats.npy import open_npy
from frugal_cli.io.stacks.layouts.base import Layout, Output, Record
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid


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

    def select(self, values: Array) -> Array:
        return self.from_volume(values)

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

    def _read_whole(self, path: Path, source: object) -> Array:
        if path.suffix.lower() != ".npy":
            return open_image(path).require_3d().require_grid(self.grid, source).read(None, onto=self.grid)
        if (file := open_npy(path)).shape != self.grid.shape:
            raise InputError(f"{path} has the shape {file.shape}. Give an image on the grid of {source}.")
        return file.read()

    def read_map(self, path: Path, shape: tuple[int, ...], source: object) -> Array:
        return self.from_volume(self._read_whole(path, source)).astype(np.float64)

    def read_mask(self, path: Path, source: object) -> Array:
        return self.from_volume(as_mask(self._read_whole(path, source), path))

    def restrict(self, keep: Array) -> Self:
        return replace(self, mask=self.to_volume(keep))

    def locate(self, elements: Array) -> dict[str, Any]:
        world = self.grid.to_world(self.voxels(elements)).round(2)
        return dict(zip(("x_mm", "y_mm", "z_mm"), world.T, strict=True))

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return f"voxel {', '.join(map(str, self.voxels(element)))}"

    def describe(self, shape: tuple[int, ...]) -> str:
        return f"images of {self.grid.describe()}" + (f" × {shape[1:]}" if shape[1:] else "")

    def match(self, other: Any, counts: tuple[int, int], source: object) -> Array | None:
        # States of 0.2.0 hold the vertices of NIfTI files as voxels.
        return super().match(getattr(other, "as_volume", None) or other, counts, source)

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
