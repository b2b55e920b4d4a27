"""ODFs as even spherical harmonics, and as values along evenly spread directions. DIPY gives both."""

import math
import warnings
from functools import cache

import numpy as np

from frugal_cli.runtime.arrays import Array

# Each name's function in dipy.reconst.shm, and its `legacy` argument.
SH_BASES = {
    "mrtrix": ("real_sh_tournier", False),
    "dipy": ("real_sh_descoteaux", True),
    "descoteaux07": ("real_sh_descoteaux", False),
    "tournier07-legacy": ("real_sh_tournier", True),
}
HIGHEST_ORDER = 16
ORDER_OF_COUNT = {(order + 1) * (order + 2) // 2: order for order in range(2, HIGHEST_ORDER + 1, 2)}


@cache
def hemisphere(count: int) -> Array:
    """50, 100 or 362 evenly spread unit vectors (count, 3), one of each opposite pair."""
    from dipy.core.sphere import HemiSphere
    from dipy.data import get_sphere

    return np.asarray(HemiSphere.from_sphere(get_sphere(name=f"repulsion{2 * count}")).vertices, float)


def sampling_directions(order: int) -> Array:
    """At least twice as many directions as harmonics up to this order have coefficients."""
    return hemisphere(100 if order <= 8 else 362)


def basis_matrix(basis: str, order: int, directions: Array) -> Array:
    """(directions, coefficients): each harmonic's value along each direction."""
    from dipy.reconst import shm

    function, legacy = SH_BASES[basis]
    x, y, z = directions.T
    with warnings.catch_warnings():
        # DIPY warns against its legacy bases, in which users' files nevertheless come.
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        matrix = getattr(shm, function)(order, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), legacy=legacy)
    return np.asarray(matrix[0])


def fit_density(values: Array, basis: str, order: int) -> Array:
    """Coefficients of ODFs given along `sampling_directions` (..., k), scaled to integrate to 1."""
    coefficients = values @ np.linalg.pinv(basis_matrix(basis, order, sampling_directions(order))).T
    integral = coefficients[..., :1] * math.sqrt(4 * math.pi)
    return np.asarray(coefficients / np.where(integral > 0, integral, np.nan))
