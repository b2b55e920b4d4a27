"""A voxel grid in world space."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.runtime.arrays import Array

SAME_GRID_VOXELS = 1e-3
ALIGNED_SPACE = 2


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
