"""Two groups that differ in known ways. `patient` is a bool for each subject; `age` is in years."""

import numpy as np
from scipy import ndimage

from frugal_cli.runtime.arrays import Array


def smooth_noise(random: np.random.Generator, subjects: int, shape: tuple[int, ...], width: float) -> Array:
    """(subjects, *shape) of unit variance, smoothed by a Gaussian of `width` samples."""
    noise = ndimage.gaussian_filter(
        random.normal(size=(subjects, *shape)), (0, *[width] * len(shape)), mode="wrap"
    )
    return np.asarray(noise / noise.std())


def images(
    random: np.random.Generator, patient: Array, age: Array, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """FA-like images (subjects, *shape), their mask, and the ball in which patients are 0.07 lower."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij"), axis=-1)
    radius = np.linalg.norm(places, axis=-1)
    mask, ball = radius < 0.95, np.linalg.norm(places - [0.4, 0.1, 0.1], axis=-1) < 0.3
    each = (slice(None), None, None, None)
    fa = 0.55 - 0.25 * radius - 0.002 * (age[each] - 60) - 0.07 * patient[each] * ball
    return (fa + 0.03 * smooth_noise(random, len(age), shape, 1.0)) * mask, mask, ball


def tract_profiles(random: np.random.Generator, patient: Array, tracts: int, nodes: int) -> Array:
    """FA (subjects, tracts, nodes), lower in the middle of the patients' first tract; some tracts are NaN."""
    along = np.linspace(0, 1, nodes)
    noise = smooth_noise(random, len(patient) * tracts, (nodes,), 2.0).reshape(-1, tracts, nodes)
    fa = 0.45 + 0.1 * np.sin(np.pi * along) + 0.03 * noise
    fa[patient, 0] -= 0.07 * np.exp(-(((along - 0.5) / 0.15) ** 2))
    fa[random.random(fa.shape[:2]) < 0.05] = np.nan
    return np.asarray(fa)


def networks(random: np.random.Generator, modules: Array, nodes: int, noise: float = 0.1) -> Array:
    """Symmetric networks (subjects, nodes, nodes), each with its number of equal, strongly tied `modules`."""
    module = np.arange(nodes) * modules[:, None] // nodes
    weights = np.where(module[:, :, None] == module[:, None], 0.7, 0.3)
    upper = np.triu(weights + random.normal(0, noise, weights.shape), 1)
    return np.asarray(upper + upper.transpose(0, 2, 1))


def correlated_pairs(random: np.random.Generator, correlation: Array) -> Array:
    """Standard normal pairs (subjects, 2), each with its own correlation."""
    x, other = random.normal(size=(2, len(correlation)))
    return np.column_stack([x, correlation * x + np.sqrt(1 - correlation**2) * other])
