"""White-matter spots come with age, so a subject is ranked among the controls as if all were as old.

The null's `lesion_ageing` has the slope of the log mass on age, then the mean, lowest and highest age.
"""

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.clusters import MIN_FOR_TAIL
from frugal_cli.anomaly.lesions.controls_test import usual_masses
from frugal_cli.runtime.arrays import Array

MASSES, _AT_MEAN_AGE, _AGEING = "lesion_masses", "lesion_masses_at_mean_age", "lesion_ageing"
_GOLDEN_RATIO, _ROUND_YEARS = (1 + 5**0.5) / 2, 5


def _aged(masses: Array, slope: float, years: Array) -> Array:
    return np.asarray(masses * np.exp(slope * years)[..., None, None])


def fit_ageing(masses: Array, ages: Array, min_mass: float, shrinkage: float) -> dict[str, Array]:
    """Statistics for the null, or none if too few `ages` are known. An unknown age is 0."""
    if (known := ages > 0).sum() < MIN_FOR_TAIL:
        return {}
    logs = np.log1p((masses[..., 0] / usual_masses(masses, min_mass)).max(axis=1))
    years = (ages - ages[known].mean()) * known
    slope = max(years @ logs / (years @ years + shrinkage), 0)
    return {
        _AT_MEAN_AGE: _aged(masses, slope, -years),
        _AGEING: np.array([slope, ages[known].mean(), ages[known].min(), ages[known].max()]),
    }


def masses_at(null: NullDistribution, age: float | None, *, same_scanner: bool) -> Array:
    """On another scanner, that and not age makes the heaviest clusters. So youth lowers no bar there."""
    if age is None or not len(null[_AGEING]):
        return null[MASSES]
    slope, mean, *bounds = null[_AGEING]
    masses = _aged(null[_AT_MEAN_AGE], slope, np.clip(age, *bounds) - mean)
    return masses if same_scanner else max(masses, null[MASSES], key=np.sum)


def anonymous_masses(null: NullDistribution) -> dict[str, Array]:
    """Together, the two lists of masses give everyone's age away. So one is remade from even ages."""
    masses = null[_AT_MEAN_AGE if len(null[_AGEING]) else MASSES]
    masses = masses[np.argsort(masses[:, 0, 0], kind="stable")]
    if not len(null[_AGEING]):
        return {MASSES: masses}
    slope, mean, youngest, oldest = null[_AGEING]
    low, high = youngest // _ROUND_YEARS * _ROUND_YEARS, -(-oldest // _ROUND_YEARS) * _ROUND_YEARS
    ages = low + (high - low) * (np.arange(len(masses)) * _GOLDEN_RATIO % 1)
    return {
        MASSES: _aged(masses, slope, ages - mean),
        _AT_MEAN_AGE: masses,
        _AGEING: np.array([slope, mean, low, high]),
    }
