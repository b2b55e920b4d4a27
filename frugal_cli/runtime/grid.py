"""Voxel grids in world space: grids made from others, boxes within them, and their voxels' positions.

Flat indices are in Fortran order, as NIfTI stores voxels.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.runtime.arrays import Array

SAME_GRID_VOXELS = 1e-3
ALIGNED_SPACE, MNI_SPACE = 2, 4

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Grid:
    """`affine` takes voxel indices to RAS+ millimetres; `space` is NIfTI's code for that frame."""

    shape: tuple[int, ...]
    affine: Array
    space: int = ALIGNED_SPACE

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def to_world(self, indices: Array) -> Array:
        """Millimetres of voxel indices (..., 3)."""
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    def axes_onto(self, other: "Grid") -> tuple[list[int], list[bool]] | None:
        """Our axis along each of `other`'s, and whether it is reversed. None if the grids differ."""
        to_ours = np.linalg.solve(self.affine, other.affine)
        axes = [int(axis) for axis in np.abs(to_ours[:3, :3]).argmax(axis=0)]
        if sorted(axes) != [0, 1, 2] or tuple(self.shape[axis] for axis in axes) != other.shape:
            return None
        flips = [bool(to_ours[axis, position] < 0) for position, axis in enumerate(axes)]
        corners = np.array(list(itertools.product(*((0, max(size - 1, 1)) for size in other.shape))))
        expected = np.where(flips, np.array(other.shape) - 1 - corners, corners)
        reached = (corners @ to_ours[:3, :3].T + to_ours[:3, 3])[:, axes]
        return (axes, flips) if np.abs(reached - expected).max() < SAME_GRID_VOXELS else None

    def matches(self, other: "Grid") -> bool:
        """Whether the two hold the same voxels, in any axis order."""
        return self.axes_onto(other) is not None

    def reorient(self, data: Array, onto: "Grid") -> Array:
        """A view of our data in the axis order of a matching grid. Further axes are left alone."""
        found = self.axes_onto(onto)
        if found is None:
            raise ValueError("the grids differ")
        axes, flips = found
        reoriented = data.transpose(*axes, *range(3, data.ndim))
        return reoriented[tuple(slice(None, None, -1 if flip else 1) for flip in flips)]

    def describe(self) -> str:
        rows = "; ".join(" ".join(f"{value + 0:.6g}" for value in row) for row in self.affine[:3])
        return f"{'×'.join(map(str, self.shape))} voxels, affine [{rows}]"

    def to_record(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "affine": self.affine.tolist(), "space": self.space}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Grid":
        affine = np.array(record["affine"], float).reshape(4, 4)
        return cls(tuple(map(int, record["shape"])), affine, int(record["space"]))


def bounding_box(mask: Array, margin: int | Array = 0) -> Box:
    """Slices around the true voxels, of which there must be one."""
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(
        slice(max(int(span[0] - extra), 0), min(int(span[-1] + extra) + 1, size))
        for span, extra, size in zip(spans, np.broadcast_to(margin, 3), mask.shape, strict=True)
    )


def transformed(matrix: Array, points: Array) -> Array:
    """Positions (n, 3) after a (4, 4) matrix."""
    matrix = matrix.astype(points.dtype)
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


def subgrid(grid: Grid, box: Box) -> Grid:
    ranges = [range(size)[part] for size, part in zip(grid.shape, box, strict=True)]
    to_old = np.diag([*(float(part.step) for part in ranges), 1])
    to_old[:3, 3] = [part.start for part in ranges]
    return Grid(tuple(map(len, ranges)), grid.affine @ to_old, grid.space)


def upright(grid: Grid) -> Grid:
    """The same voxels, with axes in the order and sense nearest to right, anterior, superior."""
    from nibabel import orientations

    orientation = orientations.io_orientation(grid.affine)
    shape = tuple(grid.shape[axis] for axis in np.argsort(orientation[:, 0]))
    return Grid(shape, grid.affine @ orientations.inv_ornt_aff(orientation, grid.shape), grid.space)


def isotropic(grid: Grid, mm: float) -> Grid:
    """Cubic voxels over the same field of view, with the same centre and axes."""
    steps = mm / grid.spacing
    shape = np.maximum(np.ceil(np.array(grid.shape) / steps - 1e-3), 1)
    to_old = np.diag([*steps, 1])
    to_old[:3, 3] = (np.array(grid.shape) - 1 - steps * (shape - 1)) / 2
    return Grid(tuple(map(int, shape)), grid.affine @ to_old, grid.space)


def in_blocks(grid: Grid, factors: Array) -> Grid:
    """The grid with this many voxels joined along each axis."""
    factors = np.clip(factors, 1, grid.shape).astype(int)
    to_fine = np.diag([*factors, 1.0])
    to_fine[:3, 3] = (factors - 1) / 2
    shape = tuple(int(size) for size in -(-np.array(grid.shape) // factors))
    return Grid(shape, grid.affine @ to_fine, grid.space)


def voxel_positions(grid: Grid, mask: Array | None = None) -> Array:
    """World positions (n, 3) of all voxels or of those in a mask, in the order of `volume[mask]`."""
    affine = grid.affine.astype(np.float32)
    indices = np.ogrid[tuple(map(slice, grid.shape))] if mask is None else np.nonzero(mask)
    x, y, z = (index.astype(np.float32) for index in indices)
    along = [row[0] * x + row[1] * y + (row[2] * z + row[3]) for row in affine[:3]]
    return np.stack(along, -1).reshape(-1, 3)


def to_volume(values: Array, indices: Array, grid: Grid, fill: float = 0) -> Array:
    flat = np.full(grid.size, fill, values.dtype) if fill else np.zeros(grid.size, values.dtype)
    flat[indices] = values
    return flat.reshape(grid.shape, order="F")


def subscripts(indices: Array, grid: Grid) -> Array:
    """The three voxel subscripts (3, n) of flat indices."""
    rows, x = np.divmod(indices.astype(np.int32), grid.shape[0])
    z, y = np.divmod(rows, grid.shape[1])
    return np.array([x, y, z])


def world_positions(indices: Array, grid: Grid) -> Array:
    """World positions (n, 3) of flat indices, as float32."""
    return transformed(grid.affine, subscripts(indices, grid).T.astype(np.float32))
