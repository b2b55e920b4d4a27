"""The peaks of a statistical map."""

import itertools

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

MIN_DISTANCE_MM = 8.0


def off_centre(heights: Array, places: Array) -> Array:
    """Each place's distance from the centre of all that have its height.

    Lesion maps give wide plateaus, where the same patients have a lesion. Their centre stands for them.
    """
    _, plateaus, sizes = np.unique(heights, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(plateaus, along) / sizes for along in places.T])
    return np.asarray(np.linalg.norm(places - centres[plateaus], axis=1))


def find_peaks(heights: Array, voxels: Array, grid: Grid, most: int) -> Array:
    """Which of `voxels` (elements, 3) are local maxima of `heights` above 0: highest first, 8 mm apart."""
    volume = np.zeros(np.add(grid.shape, 2))
    volume[tuple(voxels.T + 1)] = np.fmax(heights, 0)
    peaks = np.flatnonzero(heights > 0)
    for step in itertools.product(range(3), repeat=3):
        peaks = peaks[heights[peaks] >= volume[tuple((voxels[peaks] + step).T)]]
    peaks = peaks[np.lexsort((off_centre(heights[peaks], voxels[peaks]), -heights[peaks]))]
    places, kept = grid.to_world(voxels[peaks]), list[int]()
    while len(peaks) and len(kept) < most:
        kept.append(peaks[0])
        apart = np.linalg.norm(places - places[0], axis=1) >= MIN_DISTANCE_MM
        peaks, places = peaks[apart], places[apart]
    return np.array(kept, int)
