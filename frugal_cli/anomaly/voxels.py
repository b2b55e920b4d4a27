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
