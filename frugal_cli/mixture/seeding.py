"""Initialising EM by k-means, and reseeding empty components."""

import numpy as np

from frugal_cli.mixture.maximisation import SCALE_FLOOR
from frugal_cli.mixture.model import Mixture
from frugal_cli.runtime.arrays import Array

_LLOYD_STEPS = 8
_CANDIDATES = 4
# In standardised units. Without it, far outliers would take every seed.
_CLIP = 8.0


def _squared_distances(centres: Array, voxels: Array) -> Array:
    """(centres, n)."""
    return np.asarray(
        np.maximum((centres**2).sum(axis=1)[:, None] - 2 * centres @ voxels + (voxels**2).sum(axis=0), 0)
    )


def _kmeans_plus_plus(voxels: Array, count: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    centres = [voxels[:, rng.integers(voxels.shape[1])]]
    nearest = _squared_distances(np.array(centres), voxels)[0]
    for _ in range(count - 1):
        cumulative = np.cumsum(nearest, dtype=float)
        candidates = voxels[:, np.searchsorted(cumulative, rng.random(_CANDIDATES) * cumulative[-1])].T
        reached = np.minimum(nearest, _squared_distances(candidates, voxels))
        best = reached.sum(axis=1).argmin()
        centres.append(candidates[best])
        nearest = reached[best]
    return np.array(centres)


def seed_gaussians(voxels: Array, components: int, rng: np.random.Generator, *, kmeans: bool) -> Mixture:
    """A Gaussian for each cluster of standardised voxels (features, n).

    With `kmeans`, the clusters are good but nearly the same from any seed. Without it, they gather around
    random voxels, and lead to other optima.
    """
    voxels = np.clip(voxels, -_CLIP, _CLIP)
    if kmeans:
        centres = _kmeans_plus_plus(voxels, components, rng)
    else:
        centres = voxels.T[rng.choice(voxels.shape[1], components, replace=False)]
    for _ in range(_LLOYD_STEPS if kmeans else 1):
        labels = ((centres**2).sum(axis=1) - 2 * voxels.T @ centres.T).argmin(axis=1)
        sizes = np.bincount(labels, minlength=components)
        sums = np.array([np.bincount(labels, feature, components) for feature in voxels]).T
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    offsets = voxels - centres[labels].T.astype(float)
    # Shrinkage towards the pooled variance, with the weight of 3 voxels, keeps a tiny cluster regular.
    prior = (np.mean(offsets**2) + SCALE_FLOOR) * np.eye(len(voxels))
    members = [offsets[:, labels == k] for k in range(components)]
    scales, axes = np.linalg.eigh([(part @ part.T + 3 * prior) / (part.shape[1] + 3) for part in members])
    return Mixture((sizes + 1) / (sizes + 1).sum(), centres.astype(float), axes, scales)


def split_into(mixture: Mixture, empty: Array) -> Mixture:
    """Reseed each component in `empty` by splitting the one with the largest weight × SD."""
    for index in empty:
        breadth = mixture.weights * np.sqrt(mixture.scales.max(axis=1))
        breadth[index] = 0
        donor = int(breadth.argmax())
        mixture = mixture.take(
            np.where(np.arange(mixture.components) == index, donor, range(mixture.components))
        )
        longest = mixture.scales[donor].argmax()
        step = mixture.axes[donor, :, longest] * np.sqrt(mixture.scales[donor, longest]) / 2
        mixture.means[[donor, index]] += [step, -step]
        mixture.weights[[donor, index]] /= 2
        mixture.weights[:] /= mixture.weights.sum()
    return mixture
