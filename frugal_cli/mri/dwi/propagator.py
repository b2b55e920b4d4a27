"""The ensemble average propagator on concentric spheres, by DIPY's 3D-SHORE (Merlet and Deriche 2013).

Radii are for DIPY's default diffusion time, 1 / 4π² s or about 25 ms, at which b = q².
"""

import numpy as np

from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.runtime.arrays import Array

RADII_MM = (np.arange(5) + 0.5) * 0.005
_RADIAL_ORDER = 8
# The basis is built on a Gaussian of diffusivity 1 / 2ζ, which is near that of brain tissue.
_ZETA = 700
_PENALTY = 1e-8
_EXTRAPOLATED_B = np.array([250, 750, 1500, 2500, 4000, 6000.0])
_ATTENUATION_RANGE = (1e-3, 0.999)


class Propagator:
    """A linear fit with one scale for all voxels, so that their values can be compared.

    One shell says nothing of the decay with b. It is then taken to be exponential along each direction,
    as in the diffusion orientation transform (Özarslan et al. 2006).
    """

    def __init__(self, gradients: Gradients, order: int, directions: Array) -> None:
        from dipy.core.gradients import gradient_table
        from dipy.reconst import shore

        bvals, measured = gradients.bvals, gradients.directions
        self._exponents = None
        if len(np.unique(gradients.shells)) == 1:
            self._exponents = _EXTRAPOLATED_B[:, None] / bvals
            measured = np.tile(measured, (len(_EXTRAPOLATED_B), 1))
            bvals = np.repeat(_EXTRAPOLATED_B, len(bvals))
        table = gradient_table(np.r_[0, bvals], bvecs=np.r_[[[0, 0, 0]], measured], b0_threshold=0)
        angular, radial = shore.l_shore(_RADIAL_ORDER), shore.n_shore(_RADIAL_ORDER)
        # DIPY's angular penalty is (l (l + 1))², which gives away each term's order.
        kept = np.diag(angular) <= (order * (order + 1)) ** 2
        design = shore.shore_matrix(_RADIAL_ORDER, _ZETA, table)[:, kept]
        penalty = _PENALTY * np.diag(np.diag(angular + radial)[kept])
        solver = np.linalg.solve(design.T @ design + penalty, design.T)
        displacements = (RADII_MM[:, None, None] * directions).reshape(-1, 3)
        # Each value is the probability of its cell, whose volume grows as r².
        volumes = np.repeat(RADII_MM**2, len(directions))[:, None]
        density = shore.shore_matrix_pdf(_RADIAL_ORDER, _ZETA, displacements)[:, kept]
        self._matrix = (volumes * density @ solver).T

    def __call__(self, attenuation: Array) -> Array:
        """(voxels, radii, directions), from signals over their b0 (voxels, volumes)."""
        signals = np.clip(attenuation, *_ATTENUATION_RANGE)
        if self._exponents is not None:
            signals = np.exp(np.log(signals)[:, None] * self._exponents).reshape(len(signals), -1)
        values: Array = self._matrix[0] + signals @ self._matrix[1:]
        return values.reshape(len(signals), len(RADII_MM), -1)
