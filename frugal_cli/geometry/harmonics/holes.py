"""Holes in spherical data that are too wide for least squares, such as a masked medial wall.

Inside a cap of radius r, about (degree × r / 2)² combinations of harmonics are unconstrained. Least
squares gives them huge values, which spoil every coefficient, and smoothing spreads them beyond the hole.
"""

import numpy as np
from scipy.spatial import KDTree

from frugal_cli.runtime.arrays import Array

# At this degree × radius, the most concentrated function has about 2.5% of its energy outside the cap.
_WIDEST = 4.0
_RIM_POINTS = 512
_BLOCK = 4096


def bridge_holes(points: Array, values: Array, degree: int) -> Array | None:
    """Values (vertices, columns) at unit vectors, with NaN replaced from the rim; None if no hole is wide."""
    known = np.isfinite(values).all(axis=1)
    gaps, nearest = KDTree(points[known]).query(points[~known])
    if degree * gaps.max() <= _WIDEST:
        return None
    rim = np.flatnonzero(known)[np.unique(nearest)]
    rim = rim[:: -(-len(rim) // _RIM_POINTS)]
    missing, filled = np.flatnonzero(~known), values.astype(float)
    for start in range(0, len(missing), _BLOCK):
        block = missing[start : start + _BLOCK]
        # Shepard interpolation, 1 / distance⁴: smooth within the hole, and equal to the data at its edge.
        weights = np.maximum(1 - points[block] @ points[rim].T, 1e-12) ** -2
        filled[block] = weights @ values[rim] / weights.sum(axis=1, keepdims=True)
    return filled
