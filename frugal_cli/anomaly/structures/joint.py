"""One deviation for each structure, from the z-scores of all its features."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.structures.regression import normal_score
from frugal_cli.mri.anat.measures import Key
from frugal_cli.runtime.arrays import Array

JOINT = "joint"


def by_structure(keys: Sequence[Key], features: Sequence[str]) -> tuple[list[str], Array]:
    """The structures that have several features, and each feature's place among the `keys`, or −1."""
    places = {key: place for place, key in enumerate(keys)}
    rows = {name: [places.get((name, feature), -1) for feature in features] for name, _ in keys}
    rows = {name: row for name, row in rows.items() if sum(place >= 0 for place in row) > 1}
    return list(rows), np.array(list(rows.values()), int).reshape(len(rows), len(features))


def products(z: Array) -> Array:
    """The outer product of each row of z (structures, features), with 0 for a missing factor."""
    return np.asarray(np.einsum("sa,sb->sab", np.nan_to_num(z), np.nan_to_num(z)))


def joint_deviations(z: Array, sums: Array, controls: float, prior_controls: float) -> tuple[Array, Array]:
    """The Mahalanobis distance of each row of z, and its normal score. NaN with fewer than two features.

    `sums` are the `products` of so many left-out `controls`. Their correlations are shrunk towards 0.
    """
    known, identity = ~np.isnan(z), np.eye(z.shape[1])
    scatter = sums * (known[:, :, None] & known[:, None, :]) + prior_controls * identity
    scales = np.sqrt(np.einsum("saa->sa", scatter))
    correlations, z = scatter / (scales[:, :, None] * scales[:, None, :]), np.nan_to_num(z)
    squared = np.einsum("sa,sa->s", z, np.linalg.solve(correlations, z[..., None])[..., 0])
    count = known.sum(axis=1)
    squared = np.where(count > 1, squared, np.nan)
    # F in place of χ² allows for the error of the correlations.
    tail = scipy.special.fdtrc(count, controls + prior_controls, squared / np.maximum(count, 1))
    return np.sqrt(squared), -normal_score(np.minimum(tail, 1 - 1e-9))
