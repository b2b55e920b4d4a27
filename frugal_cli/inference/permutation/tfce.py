"""Threshold-free cluster enhancement (Smith and Nichols 2009), as an exact integral.

TFCE(v) = ∫₀^t(v) e(h)^½ h² dh, where e(h) counts the voxels in v's cluster at the threshold h and
clusters join through faces. Adding voxels from the highest down builds the tree of all clusters;
the extent is constant between a node and its parent, so no grid of thresholds is needed.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

_INDEX_BITS = np.uint64(0xFFFFFFFF)


@kernel()
def _integrate(heights: Array, cells: Array, steps: Array, grid: Array) -> Array:
    """Scores of voxels ranked by size, with signed `heights`. `grid` starts as zeros.

    Each local maximum starts a basin, whose number (with its sign) the grid holds for every voxel
    that joins it. `cluster` takes a basin straight to the basin that stands for its cluster, and
    `ring` links a cluster's basins. Node k is the cluster just after voxel k joins it;
    one more node stands for the ground.
    """
    count = len(cells)
    cluster, ring = np.zeros(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    extent, newest = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    parent, scores = np.full(count, count, np.uint32), np.zeros(count + 1)
    basins = 0
    for node in range(count):
        cell, sign = cells[node], 1 if heights[node] > 0 else -1
        # No branches, as which neighbours are higher cannot be predicted. Less one, 0 wraps to the top.
        own, least = np.uint32(0), np.uint32(0xFFFFFFFF)
        for side in range(6):
            other = cluster[np.uint64(max(sign * grid[np.uint64(cell + steps[side])], 0))]
            own, least = max(own, other), min(least, np.uint32(other - 1))
        if own == 0:
            basins += 1
            own = cluster[basins] = ring[basins] = np.uint32(basins)
            extent[own] = 0
        else:
            parent[newest[own]] = node
            for side in range(6 if least + 1 != own else 0):
                other = cluster[max(sign * grid[cell + steps[side]], 0)]
                if other == 0 or other == own:
                    continue
                parent[newest[other]] = node
                if extent[other] > extent[own]:
                    own, other = other, own
                basin = other
                while cluster[basin] != own:
                    cluster[basin], basin = own, ring[basin]
                ring[own], ring[other] = ring[other], ring[own]
                extent[own] += extent[other]
        grid[np.uint64(cell)] = sign * np.int64(own)
        extent[own] += 1
        newest[own], scores[node] = node, extent[own]
    for node in range(count - 1, -1, -1):
        below = parent[node]
        top, bottom = np.float64(heights[node]), np.float64(heights[below]) if below < count else 0.0
        scores[node] = scores[below] + np.sqrt(scores[node]) * (top**3 - bottom**3) / 3
    return scores[:count]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Voxels as `cells` of a flat grid of `size` with an empty rim; `steps` lead to a cell's neighbours."""

    cells: Array
    steps: Array
    size: int

    @classmethod
    def of(cls, voxels: Array) -> "Lattice":
        """From voxel indices (voxels, 3)."""
        places = voxels - voxels.min(axis=0) + 1
        strides = np.cumprod([1, *(places.max(axis=0) + 2)])
        return cls((places @ strides[:3]).astype(np.int32), np.r_[strides[:3], -strides[:3]], int(strides[3]))


def enhance(maps: Array, lattice: Lattice, alternative: str = "two-sided") -> Array:
    """Signed TFCE scores of `maps` (maps, voxels), in place. NaN, and an untested sign, score 0."""
    grid, positions = np.zeros(lattice.size, np.int32), np.arange(maps.shape[1], dtype=np.uint64)
    for row in maps:
        heights = row.astype(np.float32)
        sizes = np.fmax({"greater": heights, "less": -heights}.get(alternative, np.abs(heights)), 0)
        # Positive floats sort as their bits do, and one plain sort is far quicker than an argsort.
        packed = np.abs(sizes).view(np.uint32).astype(np.uint64) << np.uint64(32) | positions
        packed.sort()
        ranked = (packed[::-1][: np.count_nonzero(sizes)] & _INDEX_BITS).view(np.int64)
        row.fill(0)
        grid.fill(0)
        row[ranked] = _integrate(heights.take(ranked), lattice.cells.take(ranked), lattice.steps, grid)
    return maps
