"""The unit sphere in any dimension. Points are (..., k); a zero vector is a missing point."""

import numpy as np

from frugal_cli.runtime.arrays import Array

# Nearer than this to opposite, in radians, rounding would choose the geodesic between two points.
ANTIPODAL_MARGIN = 1e-6


class AntipodalError(ValueError):
    """No one geodesic joins two opposite points. `sample` and `element` count from 0."""

    def __init__(self, sample: int | None = None, element: int = 0) -> None:
        super().__init__("opposite points have no mean and no logarithm")
        self.sample, self.element = sample, element


def dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...k,...k->...", first, second))[..., None]


def length(vectors: Array) -> Array:
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def normalize(vectors: Array) -> Array:
    """Unit vectors, with zeros in place of those that are zero or not finite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        # Scaling first keeps the squares of very large and very small entries in range.
        units = vectors / np.maximum(vectors.max(axis=-1), -vectors.min(axis=-1))[..., None]
        size = length(units)
        units /= size
    units[~np.isfinite(size[..., 0])] = 0
    return np.asarray(units)


def upright(axes: Array) -> Array:
    """Of x and −x, the one whose largest entry is positive."""
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=-1)[..., None], axis=-1)
    return np.asarray(np.where(largest < 0, -axes, axes) + 0.0)


def angle(first: Array, second: Array, *, axial: bool = False) -> Array:
    """The geodesic distance (...), by atan2, which keeps small angles; 0 where a point is missing."""
    cosine = dot(first, second)
    sine = length(second - cosine * first) * (dot(first, first) > 0)
    return np.asarray(np.arctan2(sine, np.abs(cosine) if axial else cosine + 0.0))[..., 0]


def log(base: Array, points: Array, *, axial: bool = False) -> Array:
    """The tangent vectors at `base` that lead to `points`; zero where either is missing."""
    cosine = dot(base, points)
    tangent = points - cosine * base
    sine = length(tangent) * (dot(base, base) > 0)
    theta = np.arctan2(sine, np.abs(cosine) if axial else cosine + 0.0)
    if (opposite := theta[..., 0] > np.pi - ANTIPODAL_MARGIN).any():
        raise AntipodalError(element=int(np.argwhere(np.atleast_1d(opposite))[0, -1]))
    tangent *= np.where(axial & (cosine < 0), -theta, theta) / np.where(sine > 0, sine, 1)
    return np.asarray(tangent)


def exp(base: Array, tangent: Array) -> Array:
    theta = length(tangent)
    return normalize(np.cos(theta) * base + np.sinc(theta / np.pi) * tangent)
