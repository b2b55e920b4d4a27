"""Square-root ODFs and propagators from diffusion signals, rotated into a common frame."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.odf_harmonics import ORDER_OF_COUNT, hemisphere
from frugal_cli.mri.dwi.propagator import RADII_MM, Propagator
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

HIGHEST_ORDER = 8
# Values a sphere: stored for an ODF, stored for each radius of a propagator, and searched for a peak.
_ODF_DIRECTIONS, _EAP_DIRECTIONS, _PEAK_DIRECTIONS = 100, 50, 362
_SAME_DIRECTION = math.cos(math.radians(5))
_VOXELS_AT_ONCE = 4096


@dataclass(frozen=True)
class Densities:
    """Unit `roots` (voxels, values) and `peaks` (voxels, 3), and generalised FA. Zeros where unmeasured."""

    roots: Array
    peaks: Array
    anisotropy: Array


def stored_samples(representation: str) -> tuple[Array, Array | None]:
    """The direction (values, 3) of each stored value, and for a propagator its radius in mm."""
    if representation == "odf":
        return hemisphere(_ODF_DIRECTIONS), None
    return np.tile(hemisphere(_EAP_DIRECTIONS), (len(RADII_MM), 1)), np.repeat(RADII_MM, _EAP_DIRECTIONS)


def _distinct(directions: Array) -> int:
    return int((~np.tril(np.abs(directions @ directions.T) > _SAME_DIRECTION, -1).any(axis=1)).sum())


def richest_shell(gradients: Gradients) -> float:
    """The b-value with the most different directions; of equals, the highest."""
    shells = np.unique(gradients.shells[gradients.weighted])
    counts = [_distinct(gradients.directions[gradients.weighted & (gradients.shells == b)]) for b in shells]
    return float(max(zip(counts, shells, strict=True))[1])


def supported_order(directions: Array) -> int:
    """The highest even order of harmonics that has no more terms than there are different directions."""
    count = _distinct(directions)
    return min(
        max((order for terms, order in ORDER_OF_COUNT.items() if terms <= count), default=0), HIGHEST_ORDER
    )


class SolidAngleOdf:
    """DIPY's constant-solid-angle Q-ball (Aganj et al. 2010), of one shell."""

    def __init__(self, gradients: Gradients, order: int, directions: Array) -> None:
        from dipy.core.gradients import gradient_table
        from dipy.core.sphere import Sphere
        from dipy.reconst.shm import CsaOdfModel

        table = gradient_table(
            np.r_[0, gradients.bvals], bvecs=np.r_[[[0, 0, 0]], gradients.directions], b0_threshold=0
        )
        self._model = CsaOdfModel(table, order, assume_normed=True)
        self._sampling = self._model.sampling_matrix(Sphere(xyz=directions))

    def __call__(self, attenuation: Array) -> Array:
        """(voxels, 1, directions), from signals over their b0 (voxels, volumes)."""
        fit = self._model.fit(np.c_[np.ones(len(attenuation)), attenuation])
        return np.asarray(fit.shm_coeff @ self._sampling.T)[:, None]


@kernel(fast=True)
def _at_rotated(coefficients: Array, powers: Array, rotations: Array, directions: Array, out: Array) -> None:
    """Fill `out` (voxels, radii, k) with each voxel's polynomials at R u, for `directions` u (3, k)."""
    order, count = powers[0, 0] + powers[0, 1] + powers[0, 2], directions.shape[1]
    raised = np.ones((3, order + 1, count))
    for voxel in range(len(out)):
        for axis in range(3):
            a, b, c = rotations[voxel, axis, 0], rotations[voxel, axis, 1], rotations[voxel, axis, 2]
            for power in range(order):
                for i in range(count):
                    rotated = a * directions[0, i] + b * directions[1, i] + c * directions[2, i]
                    raised[axis, power + 1, i] = raised[axis, power, i] * rotated
        for radius in range(out.shape[1]):
            for term in range(len(powers)):
                x, y, z = raised[0, powers[term, 0]], raised[1, powers[term, 1]], raised[2, powers[term, 2]]
                coefficient = coefficients[voxel, radius, term]
                for i in range(count):
                    out[voxel, radius, i] += coefficient * x[i] * y[i] * z[i]


class _Polynomials:
    """Even harmonics up to an order are the homogeneous polynomials of that degree: quick to rotate."""

    def __init__(self, order: int, known: Array) -> None:
        self._powers = np.array(
            [(a, b, order - a - b) for a in range(order + 1) for b in range(order + 1 - a)]
        )
        self._solver = np.linalg.pinv(self._monomials(known)).T
        self._fine = self._monomials(hemisphere(_PEAK_DIRECTIONS)).T

    def _monomials(self, directions: Array) -> Array:
        return np.asarray((directions[:, None] ** self._powers).prod(axis=2))

    def rotated(self, values: Array, rotations: Array, directions: Array) -> Array:
        out = np.zeros((*values.shape[:2], len(directions)))
        _at_rotated(values @ self._solver, self._powers, rotations, np.ascontiguousarray(directions.T), out)
        return out

    def peaks(self, values: Array) -> Array:
        return np.asarray(hemisphere(_PEAK_DIRECTIONS)[(values @ self._solver @ self._fine).argmax(axis=1)])


def densities(
    representation: str, attenuation: Array, gradients: Gradients, order: int, rotations: Array
) -> Densities:
    """Each voxel's "odf" or "eap", from its weighted signals over their b0 (voxels, volumes), NaN if unknown.

    `rotations` (voxels, 3, 3) take directions of the common frame to those of the gradients.
    """
    known = hemisphere(_ODF_DIRECTIONS)
    is_odf = representation == "odf"
    with warnings.catch_warnings():
        # DIPY warns against its own default basis, which never leaves these models.
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        model = SolidAngleOdf(gradients, order, known) if is_odf else Propagator(gradients, order, known)
    polynomials, stored = _Polynomials(order, known), known if is_odf else hemisphere(_EAP_DIRECTIONS)
    count = len(attenuation)
    shapes = [(count, len(stored_samples(representation)[0])), (count, 3), (count,)]
    result = Densities(*(np.zeros(shape, np.float32) for shape in shapes))
    measured = np.flatnonzero(np.isfinite(attenuation).all(axis=1))
    for start in range(0, len(measured), _VOXELS_AT_ONCE):
        voxels = measured[start : start + _VOXELS_AT_ONCE]
        values, own_rotations = model(attenuation[voxels].astype(float)), rotations[voxels].astype(float)
        rotated = np.maximum(polynomials.rotated(values, own_rotations, stored), 0)
        result.roots[voxels] = sphere.normalize(np.sqrt(rotated.reshape(len(voxels), -1)))
        middle = values[:, values.shape[1] // 2]
        result.peaks[voxels] = sphere.upright(
            np.einsum("vji,vj->vi", own_rotations, polynomials.peaks(middle))
        )
        result.anisotropy[voxels] = middle.std(axis=1, ddof=1) / np.sqrt((middle**2).mean(axis=1) + 1e-300)
    return result
