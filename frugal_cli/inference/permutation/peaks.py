"""The peaks of a statistical map."""

import itertools

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

MIN_DISTANCE_MM = 8.0


def find_peaks(heights: Array, voxels: Array, grid: Grid, most: int) -> Array:
    """Which of `voxels` (elements, 3) are local maxima of `heights` above 0: highest first, 8 mm apart."""
    volume = np.zeros(np.add(grid.shape, 2))
    volume[tuple(voxels.T + 1)] = np.fmax(heights, 0)
    peaks = np.flatnonzero(heights > 0)
    for step in itertools.product(range(3), repeat=3):
        peaks = peaks[heights[peaks] >= volume[tuple((voxels[peaks] + step).T)]]
    peaks = peaks[np.argsort(-heights[peaks], kind="stable")]
    places, kept = grid.to_world(voxels[peaks]), list[int]()
    while len(peaks) and len(kept) < most:
        kept.append(peaks[0])
        apart = np.linalg.norm(places - places[0], axis=1) >= MIN_DISTANCE_MM
        peaks, places = peaks[apart], places[apart]
    return np.array(kept, int)


def cluster_sizes(signs: Array, voxels: Array) -> Array:
    """For each voxel, how many are joined to it through faces with the same sign; 0 where that is 0."""
    sizes = np.zeros(len(signs), int)
    for sign in set(np.unique(signs)) - {0}:
        from scipy import ndimage

        chosen = voxels[signs == sign]
        volume = np.zeros(chosen.max(axis=0) + 1, bool)
        volume[tuple(chosen.T)] = True
        labels = ndimage.label(volume)[0][tuple(chosen.T)]
        sizes[signs == sign] = np.bincount(labels)[labels]
    return sizes
