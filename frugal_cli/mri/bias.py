"""A robust polynomial bias field, fitted with large lesions masked out.

A flexible field would absorb a large lesion and hide it. So the fit starts from a left-right symmetric
quadratic, masks the outlying regions, and only then raises the degree. An outlying region may be bias after
all, so it stays masked only if it has a core that the full polynomial cannot fit either.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.polynomials import PolynomialBasis, fit_field, powers
from frugal_cli.runtime.arrays import SD_PER_MAD, Array

# Voxels are averaged in this many blocks along each axis: about 8 mm each in a human brain.
_BLOCKS = 20
# A block is an outlier past this many robust SDs. Its rim is masked too, since lesions have soft edges.
_OUTLIER_SD, _RIM_BLOCKS, _RIM_SHARE = 2.5, 0.8, 1 / 3
# Healthy brains depart from a smooth field by about this share of their intensity, however clean the scan.
_MIN_SD = 0.025
# The core of a lesion lies this many robust SDs from the field that follows every block.
_CORE_SD = 5.0
# A lesion under this share of the brain is too small to bend the field.
_MIN_SHARE = 0.02
# A ridge keeps the field flat far from data. Coils are nearly symmetric, so odd terms in x cost more.
_RIDGE, _ASYMMETRY_COST = 1e-4, 10
# The ridge fades to a hundredth as the share of the brain that is left out falls below this.
_LARGE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class SmoothField:
    """A polynomial over a grid, and each voxel's robust weight in its fit, `trust`, from 0 to 1."""

    basis: PolynomialBasis
    coefficients: Array
    trust: Array

    def on_grid(self, shape: tuple[int, ...]) -> Array:
        axes = [_centres(np.arange(size), size) for size in shape]
        return self.basis.on_grid(self.coefficients.astype(np.float32), axes)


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


class _BlockFit:
    """Polynomials fitted to the means of blocks, whose `centres` (3, blocks) lie between −1 and 1."""

    def __init__(
        self, blocks: Array, totals: Array, means: Array, centres: Array, degree: int, across: int
    ) -> None:
        self.blocks, self.means = blocks, means
        self.basis = PolynomialBasis(degree, powers)
        self.terms, self.odd = self.basis.at(centres), self.basis.exponents[:, across] % 2 == 1
        # A block's error is partly anatomy, which more voxels do not average away.
        self.weights = np.sqrt(totals) / np.sqrt(totals).sum()
        self.well_sampled = self.weights >= np.median(self.weights)
        self._local_weight = _smoothed(self.weights, blocks, 1)

    def fit(self, trust: Array, used: Array, stiffness: float = 1.0) -> Array:
        ridge = max(stiffness, 0.01) * _RIDGE * self.basis.degrees**2 * np.where(self.odd, _ASYMMETRY_COST, 1)
        coefficients = np.zeros(len(used))
        coefficients[used] = fit_field(self.terms[used], self.means, self.weights * trust, ridge[used])
        return coefficients

    def deviations(self, coefficients: Array, min_sd: float = 1e-6) -> Array:
        """Each block's smoothed error, in robust standard deviations."""
        residuals = self.means - coefficients @ self.terms
        errors = _smoothed(self.weights * residuals, self.blocks, 1) / self._local_weight
        errors -= np.median(errors[self.well_sampled])
        return np.asarray(errors / max(SD_PER_MAD * np.median(np.abs(errors[self.well_sampled])), min_sd))

    def trust_without(self, outliers: Array) -> Array:
        return np.asarray(np.clip(1 - _smoothed(outliers, self.blocks, _RIM_BLOCKS) / _RIM_SHARE, 1e-6, 1))

    def lesions(self, outliers: Array, core: Array) -> Array:
        """The large connected regions of outlying blocks that hold a core."""
        volume = np.zeros((_BLOCKS + 2,) * 3, bool)
        volume.flat[self.blocks] = outliers
        regions = scipy.ndimage.label(volume)[0].take(self.blocks)
        large = np.bincount(regions, self.weights) > _MIN_SHARE
        return np.asarray(np.isin(regions, regions[core & outliers & self.well_sampled]) & large[regions])


def fit_around_lesions(
    subscripts: Array, shape: tuple[int, ...], values: Array, weights: Array, *, degree: int, across: int = 0
) -> SmoothField:
    """Fit `values`, relative changes of intensity, at the voxels `subscripts` (3, n) of a grid that is
    cropped near the brain.

    `weights` are positive precisions, and `across` is the axis that runs from left to right.
    """
    blocks, labels = block_labels(subscripts, shape)
    totals = np.bincount(labels, weights)
    rows = (values, *_centres(subscripts, np.array(shape)[:, None]))
    means = np.array([np.bincount(labels, weights * row) / totals for row in rows])
    fit = _BlockFit(blocks, totals, means[0], means[1:], degree, across)
    trust, every, quadratic = np.ones(len(blocks)), fit.basis.degrees >= 0, fit.basis.degrees <= 2
    unexplained = fit.deviations(fit.fit(trust, every, stiffness=0))
    for used in [quadratic & ~fit.odd] * 5 + [quadratic] * 2 + [every] * 3:
        deviations = fit.deviations(fit.fit(trust, used), _MIN_SD)
        trust = fit.trust_without(np.abs(deviations) > _OUTLIER_SD)
    bright, dark = (fit.lesions(s * deviations > _OUTLIER_SD, s * unexplained > _CORE_SD) for s in (1, -1))
    trust = fit.trust_without(bright | dark)
    coefficients = fit.fit(trust, every, min(fit.weights @ (1 - trust) / _LARGE_SHARE, 1))
    return SmoothField(fit.basis, coefficients, trust[labels])
