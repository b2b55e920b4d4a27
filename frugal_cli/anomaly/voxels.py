"""A subject's features at the voxels of its mask."""

import hashlib
from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

_DIGESTED_VOXELS = 8_192


@dataclass(frozen=True, eq=False)
class Scan:
    """`values` (features, n) at the rising flat `indices` (Fortran order) of `grid`.

    A scan in its own space has the coordinate maps to and from the template.
    """

    grid: Grid
    indices: Array
    values: Array
    to_template: CoordinateMap | None = None
    from_template: CoordinateMap | None = None

    def fingerprint(self) -> str:
        """A digest of some voxels and of a checksum of all, which is five times quicker than one of all."""
        bits = np.ascontiguousarray(self.values, np.float32).view(np.uint32)
        some = self.values[:, :: self.values.shape[1] // _DIGESTED_VOXELS | 1]
        return hashlib.sha256(bits.sum(axis=1, dtype=np.uint32).tobytes() + some.tobytes()).hexdigest()[:16]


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
    """(n, 3) in millimetres, as float32."""
    affine = grid.affine.astype(np.float32)
    return np.asarray(subscripts(indices, grid).T.astype(np.float32) @ affine[:3, :3].T + affine[:3, 3])
