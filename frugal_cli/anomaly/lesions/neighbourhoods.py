"""The geometry of a reference's domain: each voxel's mirror image, its depth, and the shells around it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import subscripts, to_volume, transformed

SHELL_RADII_MM = (2.6, 4.4, 6.4, 9.0, 13.0)
# Towards the 26 neighbours. Reversing the list gives each one's opposite.
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
_DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)
_DEPTH_MM, _MIDLINE_MM, _UNDERSIDE_MM = 5.0, 8.0, 10.0


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    domain: Domain

    @cached_property
    def _from_midline(self) -> Array:
        x = self.domain.positions[:, 0]
        return np.asarray(x - (x.min() + x.max()) / 2)

    @cached_property
    def mirror(self) -> Array:
        """The voxel opposite each one in the other hemisphere, or itself where the domain lacks that."""
        grid, own = self.domain.grid, np.arange(len(self.domain))
        opposite = self.domain.positions - 2 * np.outer(self._from_midline, [1, 0, 0])
        places = np.rint(transformed(np.linalg.inv(grid.affine), opposite)).astype(int).T
        ranks = to_volume(own, self.domain.indices, grid, fill=-1).ravel(order="F")
        found = ranks[np.ravel_multi_index(places, grid.shape, mode="clip", order="F")]
        return np.where(found < 0, own, found)

    @property
    def depth(self) -> Array:
        """About a half at the brain's surface, and 1 deep inside."""
        return self.domain.support(_DEPTH_MM)

    @cached_property
    def near_midline(self) -> Array:
        return np.asarray(np.exp(-np.abs(self._from_midline) / _MIDLINE_MM))

    @cached_property
    def by_the_dura(self) -> Array:
        """Within about a centimetre of the surface or the midline, where the sinuses run."""
        return np.asarray((self.depth < 0.985) | (np.abs(self._from_midline) < _MIDLINE_MM))

    @cached_property
    def near_underside(self) -> Array:
        """Scanners differ most there, because of the air and the vessels at the base of the skull."""
        grid, indices = self.domain.grid, self.domain.indices
        axis = int(np.abs(grid.affine[2, :3]).argmax())
        inside = to_volume(np.ones(len(indices), bool), indices, grid)
        below = inside.cumsum(axis, dtype=np.int16)
        if grid.affine[2, axis] < 0:
            below = inside.sum(axis, keepdims=True) - below + 1
        height_mm = below.ravel(order="F")[indices] * grid.spacing[axis]
        return self.domain.smooth(np.exp(-height_mm / _UNDERSIDE_MM), 3)

    @cached_property
    def _padded(self) -> tuple[int, Array, Array]:
        """On a grid with room for the shells: its size, our flat indices, and the shells' offsets."""
        grid = self.domain.grid
        steps = np.rint(np.multiply.outer(SHELL_RADII_MM, _DIRECTIONS) / grid.spacing).astype(int)
        margin = steps.max(axis=(0, 1))
        shape = grid.shape + 2 * margin
        strides = np.cumprod([1, *shape[:2]])
        places = strides @ (subscripts(self.domain.indices, grid) + margin[:, None])
        return int(shape.prod()), places.astype(np.int32), (steps @ strides).astype(np.int32)

    def shells(self, values: Array, voxels: Array) -> Array:
        """The values (radii, voxels, directions) around some voxels, with 0 beyond the domain."""
        size, places, offsets = self._padded
        volume = np.zeros(size, np.float32)
        volume[places] = values
        return volume.take(places[voxels, None] + offsets[:, None])
