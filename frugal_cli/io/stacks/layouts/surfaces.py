"""The layouts of data on a surface's vertices, and on CIFTI's grayordinates or parcels."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from frugal_cli.io.formats import cifti
from frugal_cli.io.formats.masks import as_mask
from frugal_cli.io.formats.vertex_data import (
    STRUCTURE,
    read_label_file,
    read_vertex_file,
    require_same_structure,
    write_vertex_data,
)
from frugal_cli.io.stacks.layouts.base import Layout, Output, Record
from frugal_cli.io.stacks.layouts.volumes import VolumeLayout
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True, eq=False)
class _MaskedList(Layout):
    """Values are (elements, ...), for those of a file's elements where `mask` is true."""

    lists_elements, is_spatial = True, True
    mask: Array

    @cached_property
    def indices(self) -> Array:
        return np.flatnonzero(self.mask)

    def select(self, values: Array) -> Array:
        return values if len(self.indices) == len(values) else values[self.indices]

    def unmasked(self, values: Array, fill: float) -> Array:
        whole = np.full((len(self.mask), *values.shape[1:]), fill, values.dtype)
        whole[self.indices] = values
        return whole

    def restrict(self, keep: Array) -> Self:
        return replace(self, mask=self.unmasked(keep, False))

    def _read_whole(self, path: Path, source: object) -> Array:
        raise NotImplementedError

    def _one_map(self, path: Path, source: object) -> Array:
        values = self._read_whole(path, source)
        if values.shape != self.mask.shape:
            raise InputError(
                f"{path} has values of shape {values.shape}, and {source} has {len(self.mask):,} elements. "
                f"Give one value per {self.element}, on the same mesh."
            )
        return values

    def read_map(self, path: Path, shape: tuple[int, ...], source: object) -> Array:
        return self.select(self._one_map(path, source))

    def read_mask(self, path: Path, source: object) -> Array:
        return self.select(as_mask(self._one_map(path, source), path))

    @classmethod
    def _saved_mask(cls, arrays: Any, count: int) -> Array:
        mask = np.asarray(arrays["mask"], bool) if "mask" in arrays else np.ones(count, bool)
        if mask.ndim != 1 or mask.sum() != count:
            raise ValueError("the mask does not fit")
        return mask


@dataclass(frozen=True, eq=False)
class SurfaceLayout(_MaskedList):
    """`structure` is GIFTI's metadata on which part of the brain the vertices are.

    Vertices that came in NIfTI files with the grid `nifti` are also written in that way.
    """

    kind, element = "surface", "vertex"
    structure: dict[str, str] = field(default_factory=dict)
    nifti: Grid | None = None

    def write(self, output: Output, name: str, values: Array, *, fill: float = 0, **options: Any) -> None:
        whole = self.unmasked(values, fill)
        write_vertex_data(output(f"{name}.gii"), whole, self.structure)
        # Connectome Workbench tells a file's kind by its name, and holds such data as floats.
        write_vertex_data(output(f"{name}.func.gii"), whole.astype(np.float32), self.structure)
        if volume := self.as_volume:
            volume.write(output, name, values, fill=fill, **options)

    @cached_property
    def as_volume(self) -> VolumeLayout | None:
        grid = self.nifti
        return VolumeLayout(grid, self.mask.reshape(grid.shape, order="F")) if grid else None

    def _read_whole(self, path: Path, source: object) -> Array:
        is_label = path.suffix.lower() == ".label"
        file = read_label_file(path, len(self.mask)) if is_label else read_vertex_file(path)
        require_same_structure(path, file.structure, source, self.structure)
        return file.values

    def locate(self, elements: Array) -> dict[str, Any]:
        return {"vertex": self.indices[elements]}

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return f"vertex {self.indices[element]}"

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        require_same_structure(source, other.structure, "the saved state", self.structure)
        same_mesh = len(other.mask) == len(self.mask)
        return other.unmasked(np.arange(counts[1]), -1)[self.indices] if same_mesh else None

    def to_record(self) -> Record:
        grid = {"grid": self.nifti.to_record()} if self.nifti else {}
        return {"kind": self.kind, "structure": self.structure, **grid}, {"mask": self.mask}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        saved, mask = record.get("structure", {}), cls._saved_mask(arrays, count)
        grid = Grid.from_record(record["grid"]) if "grid" in record else None
        if grid and grid.size != len(mask):
            raise ValueError("the grid does not fit")
        return cls(mask, {key: str(saved[key]) for key in STRUCTURE if key in saved}, grid)


@dataclass(frozen=True, eq=False)
class CiftiLayout(_MaskedList):
    """`axis` is nibabel's description of the grayordinates or the parcels."""

    kind, element = "cifti", "grayordinate or parcel"
    axis: Any

    def write(
        self,
        output: Output,
        name: str,
        values: Array,
        *,
        fill: float = 0,
        columns: list[str] | None = None,
        **options: Any,
    ) -> None:
        maps = self.unmasked(values, fill).reshape(len(self.mask), -1).T
        numbered = [name] if len(maps) == 1 else [f"{name}_{number + 1}" for number in range(len(maps))]
        names = columns if columns and len(columns) == len(maps) else numbered
        cifti.write_scalars(output(name + cifti.scalar_suffix(self.axis)), maps, names, self.axis)

    def _read_whole(self, path: Path, source: object) -> Array:
        return cifti.open_cifti(path).read_onto(self.axis, source)

    def locate(self, elements: Array) -> dict[str, Any]:
        return cifti.locations(self.axis, self.indices[elements])

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return cifti.element_names(self.axis)[int(self.indices[element])]

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        positions = cifti.positions_in(self.axis, other.axis, "the saved state", source)[self.indices]
        return np.where(positions < 0, -1, other.unmasked(np.arange(counts[1]), -1)[positions])

    def to_record(self) -> Record:
        return {"kind": self.kind}, {"mask": self.mask, "cifti": cifti.axis_to_bytes(self.axis)}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        layout = cls(cls._saved_mask(arrays, count), cifti.axis_from_bytes(arrays["cifti"]))
        if len(layout.axis) != len(layout.mask):
            raise ValueError("the mask does not fit")
        return layout
