"""Fitting a smooth field to a brain without following its lesions.

A flexible field bends into a large lesion and hides it. So the fit starts from a quadratic that is the
same on the left and the right, leaves out the regions that stand apart from it, and only then grows.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander

from frugal_cli.mri.filters import gaussian
from frugal_cli.runtime.arrays import Array

SD_PER_MAD = 1.4826
# Voxels are averaged in this many blocks along each axis: about 8 mm each in a human brain.
_BLOCKS = 20
# A block is suspect past this many robust SDs, and so is its rim, since lesions fade into their surroundings.
_SUSPECT_SD, _RIM_BLOCKS, _RIM_SHARE = 2.5, 0.8, 1 / 3
# Keeps the field flat where nothing measures it. Coils are nearly symmetric, so odd terms in x cost more.
_RIDGE, _ASYMMETRY_COST = 1e-4, 10


@dataclass(frozen=True, eq=False)
class SmoothField:
    """A polynomial over a grid, and the `trust`, from 0 to 1, that its fit gave to each voxel."""

    coefficients: Array
    trust: Array

    def on_grid(self, shape: tuple[int, ...]) -> Array:
        field = self.coefficients.astype(np.float32)
        for size in shape:
            powers = polyvander(_centres(np.arange(size), size), len(field) - 1).astype(np.float32)
            field = np.tensordot(field, powers, (0, 1))
        return field


def _centres(subscripts: Array, size: int | Array) -> Array:
    return np.asarray((2 * subscripts + 1) / size - 1)


def _smoothed(values: Array, blocks: Array, sigma: float) -> Array:
    volume = np.zeros((_BLOCKS + 2,) * 3, np.float32)
    volume.reshape(-1)[blocks] = values
    return np.asarray(gaussian(volume, sigma).take(blocks))


def block_labels(subscripts: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The blocks that hold any of the voxels (3, n), and each voxel's position among them."""
    places = subscripts * _BLOCKS // np.array(shape)[:, None] + 1
    flat = np.ravel_multi_index(tuple(places), (_BLOCKS + 2,) * 3)
    used = np.bincount(flat) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[flat]


def fit_around_lesions(
    subscripts: Array, shape: tuple[int, ...], values: Array, weights: Array, *, degree: int, across: int = 0
) -> SmoothField:
    """Fit `values` at the voxels `subscripts` (3, n) of a grid that is cropped near the brain.

    `weights` are positive precisions, and `across` is the axis that runs from left to right.
    """
    blocks, labels = block_labels(subscripts, shape)
    totals = np.bincount(labels, weights)
    means, *centres = (
        np.bincount(labels, weights * row) / totals
        for row in (values, *_centres(subscripts, np.array(shape)[:, None]))
    )
    terms = np.array([term for term in np.ndindex((degree + 1,) * 3) if sum(term) <= degree])
    basis = np.prod([polyvander(centres[axis], degree).T[terms[:, axis]] for axis in range(3)], axis=0)
    order, odd = terms.sum(axis=1), terms[:, across] % 2 == 1
    penalty = _RIDGE * order**2 * np.where(odd, _ASYMMETRY_COST, 1)
    # A block's error is partly anatomy, which more voxels do not average away.
    shares = np.sqrt(totals) / np.sqrt(totals).sum()
    solid, around = shares >= np.median(shares), _smoothed(shares, blocks, 1)
    trust, coefficients = np.ones(len(blocks)), np.zeros(len(terms))
    for used in [(order <= 2) & ~odd] * 5 + [order <= 2] * 2 + [order <= degree] * 3:
        weighted = basis[used] * (shares * trust)
        coefficients[used] = np.linalg.solve(
            weighted @ basis[used].T + np.diag(penalty[used]), weighted @ means
        )
        errors = _smoothed(shares * (means - coefficients @ basis), blocks, 1) / around
        errors = np.abs(errors - np.median(errors[solid]))
        suspect = errors > _SUSPECT_SD * SD_PER_MAD * np.median(errors[solid])
        trust = np.clip(1 - _smoothed(suspect, blocks, _RIM_BLOCKS) / _RIM_SHARE, 1e-6, 1)
    cube = np.zeros((degree + 1,) * 3)
    cube[tuple(terms.T)] = coefficients
    return SmoothField(cube, trust[labels])
