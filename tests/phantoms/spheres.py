"""Points on spheres with known means, and small structures whose shapes differ between groups."""

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.runtime.arrays import Array


def wrapped_normal(generator: np.random.Generator, mean: Array, deviation: float, count: int) -> Array:
    """Points (count, *mean.shape): the exponential map at `mean` of isotropic normal tangent vectors."""
    noise = generator.normal(0, deviation, (count, *mean.shape))
    return sphere.exp(mean, noise - sphere.dot(noise, mean) * mean)


def varying_groups(
    generator: np.random.Generator, sizes: tuple[int, int], shape: tuple[int, int], gap: float
) -> Array:
    """Two groups' points (subjects, elements, k), which vary along six modes and a little in every direction.

    The groups' means lie `gap` standard deviations apart along the second mode.
    """
    mean = sphere.normalize(generator.standard_normal(shape))
    scores = generator.standard_normal((sum(sizes), 6))
    scores[sizes[0] :, 1] += gap
    modes = generator.standard_normal((6, *shape)) * 0.2 * 0.7 ** np.arange(6)[:, None, None]
    noise = generator.normal(0, 0.05, (sum(sizes), *shape))
    tangent = (np.tensordot(scores, modes, 1) + noise) / np.sqrt(shape[1])
    return sphere.exp(mean, tangent - sphere.dot(tangent, mean) * mean)


def bent_nucleus(generator: np.random.Generator, positions: Array, *, thinning: float = 0.0) -> Array:
    """Which positions (..., 3), in mm, lie in a random curved ellipsoid, thinner by the share `thinning`."""
    radii = np.array([9, 4.5 * (1 - thinning), 4]) * np.exp(generator.normal(0, 0.06, 3))
    x, y, z = np.moveaxis(positions, -1, 0)
    bent = y - generator.normal(0.03, 0.008) * x**2
    return np.asarray((x / radii[0]) ** 2 + (bent / radii[1]) ** 2 + (z / radii[2]) ** 2 < 1)
