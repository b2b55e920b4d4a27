"""Bias correction and three tissue classes, fitted together by EM (Van Leemput et al. 1999).

A voxel's value is b(x) times a Gaussian of its class, whose prior comes from the warped template.
log b is a polynomial. It is too smooth to absorb a small lesion, and large ones are kept out of its fit.
"""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.bias import block_labels, fit_around_lesions
from frugal_cli.mri.polynomials import PolynomialBasis, fit_field
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.spare_cores import each, spans

# The indices of BIDS's standard table.
GREY_MATTER = 1
TISSUES = {GREY_MATTER: "Gray Matter", 2: "White Matter", 3: "Cerebrospinal Fluid"}
_GREY, _WHITE, _CSF = range(3)
_DEGREE = 4
_BASIS, _RIDGE = PolynomialBasis(_DEGREE), 1e-5
_MAX_SAMPLES = 40_000
_STEPS = 12
# The template's prior is mixed with a flat one, since no registration matches every gyrus.
_PRIOR_WEIGHT = 0.7
# The density of values that belong to no class, such as vessels and lesions.
_OUTLIER_DENSITY = 0.02
# The classes' intensities in a typical T1w.
_TYPICAL_MEANS = np.array([0.72, 1.0, 0.3])


@dataclass(frozen=True, eq=False)
class Tissues:
    """For each voxel given: its `corrected` value, with white matter at 1, and its index in TISSUES."""

    corrected: Array
    classes: Array
    bias: Array
    means: Array


def _softened(priors: Array) -> Array:
    return _PRIOR_WEIGHT * priors + (1 - _PRIOR_WEIGHT) / 3


def _densities(values: Array, priors: Array, means: Array, sds: Array) -> Array:
    return np.asarray(priors * np.exp(-0.5 * ((values - means[:, None]) / sds[:, None]) ** 2) / sds[:, None])


def _initial_field(logs: Array, priors: Array, voxels: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The log bias at each voxel, from the template's priors alone, and its weight: near 0 in a lesion."""
    expected = np.log(np.maximum(_TYPICAL_MEANS @ priors, 0.1))
    weights = (priors[_WHITE] + priors[_GREY] / 2) ** 4 + 1e-6
    # The scan's contrast is measured within blocks, where neither bias nor a lesion varies much.
    labels = block_labels(voxels, shape)[1]
    detail = expected - (np.bincount(labels, weights * expected) / np.bincount(labels, weights))[labels]
    contrast = (weights * detail) @ logs / max((weights * detail) @ detail, 1e-9)
    field = fit_around_lesions(voxels, shape, logs - contrast * expected, weights, degree=_DEGREE)
    return field.on_grid(shape)[tuple(voxels)], field.trust


def _fit(
    values: Array, priors: Array, terms: Array, initial: Array, trust: Array
) -> tuple[Array, Array, Array]:
    """The field's coefficients and the classes' means and SDs. Where `trust` is low, it stays `initial`."""
    logs, posteriors = np.log(values), priors**4 * trust + 1e-9

    def refit(targets: Array, precisions: Array) -> Array:
        assumed = (1 - trust) * precisions.mean()
        level, weights = np.average(targets - initial, weights=precisions), precisions + assumed
        blended = (precisions * targets + assumed * (initial + level)) / weights
        return fit_field(terms, blended, weights / weights.sum(), _RIDGE * _BASIS.degrees)

    weights = posteriors[_WHITE]
    for _ in range(4):
        coefficients = refit(logs, weights)
        weights = posteriors[_WHITE] / (1 + ((logs - coefficients @ terms) / 0.1) ** 2)
    softened = _softened(priors)
    for _ in range(_STEPS):
        corrected = np.minimum(values / np.exp(coefficients @ terms), 3)
        totals = posteriors.sum(axis=1)
        means = np.maximum(posteriors @ corrected / totals, 1e-3)
        sds = np.sqrt((posteriors * (corrected - means[:, None]) ** 2).sum(axis=1) / totals + 1e-4)
        densities = _densities(corrected, softened, means, sds)
        posteriors = trust * densities / (densities.sum(axis=0) + _OUTLIER_DENSITY) + 1e-9
        precisions = (posteriors * ((means / sds) ** 2)[:, None])[:_CSF]
        expected = np.log(means[:_CSF]) @ precisions / precisions.sum(axis=0)
        coefficients = refit(logs - expected, precisions.sum(axis=0))
    return coefficients, means, sds


def segment(image: Array, mask: Array, priors: Array, trusted: Array) -> Tissues:
    """Correct and classify the n voxels of `mask`, fitting to those that are `trusted` (n,).

    `priors` (3, n) are those of grey matter, white matter and CSF. `image` is cropped near the mask.
    """
    values = image[mask]
    usable = np.flatnonzero(trusted & (values > 0))
    if priors[_WHITE, usable].sum() < 1:
        raise RunError("almost no white matter lies in the brain mask. Check the scan and the mask.")
    chosen = usable[:: len(usable) // _MAX_SAMPLES + 1]
    axes = [np.linspace(-1, 1, size) for size in image.shape]
    voxels = np.unravel_index(np.flatnonzero(mask)[chosen], mask.shape)
    terms = _BASIS.at([along[index] for along, index in zip(axes, voxels, strict=True)])
    sampled = values[chosen].astype(float), priors[:, chosen].astype(float)
    initial = _initial_field(np.log(sampled[0]), sampled[1], np.array(voxels), image.shape)
    coefficients, means, sds = _fit(*sampled, terms, *initial)
    field = _BASIS.on_grid(coefficients, axes)[mask]
    fitted = coefficients @ terms
    bias = np.exp(np.clip(field, fitted.min(), fitted.max())).astype(np.float32)
    corrected = values / bias

    def classify(part: slice) -> Array:
        # Beyond the outer means, the widest Gaussian would win whatever its mean.
        clipped = np.clip(corrected[part], means.min(), means.max())
        return np.asarray(_densities(clipped, _softened(priors[:, part]), means, sds).argmax(axis=0))

    classes = np.concatenate(each(classify, spans(len(values), _MAX_SAMPLES)))
    white = corrected[usable][classes[usable] == _WHITE]
    level = np.float32(np.median(white) if white.size else means[_WHITE])
    return Tissues(corrected / level, (classes + 1).astype(np.uint8), bias * level, means / level)
