"""Diffusion gradients, with directions in world (RAS+) space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

B0_THRESHOLD = 50.0
# Scanners write one shell as 990, 995, 1005, ...
SHELL_GAP = 80.0


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition of (..., 3, 3)."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def voxel_frame(affine: Array) -> Array:
    """The orthogonal (3, 3) matrix that takes a direction along the voxel axes to world space."""
    return nearest_orthogonal(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))


def fsl_frame(affine: Array) -> Array:
    """The orthogonal (3, 3) matrix that takes an FSL or BIDS direction to world space.

    That frame is always left-handed: the voxel axes, with x negated if the determinant is positive.
    """
    frame = voxel_frame(affine)
    return frame * [-1, 1, 1] if np.linalg.det(frame) > 0 else frame


@dataclass(frozen=True, eq=False)
class Gradients:
    """One row per volume: `bvals` (n,) in s/mm², 0 on b0s, and unit `directions` (n, 3) in world space.

    The direction is zero on b0s, and on a scanner's trace images, which no fit may use.
    """

    bvals: Array
    directions: Array

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def b0(self) -> Array:
        return np.asarray(self.bvals == 0)

    @property
    def weighted(self) -> Array:
        return np.asarray(self.directions.any(axis=1))

    @property
    def usable(self) -> Array:
        """Every volume but the trace images."""
        return np.asarray(self.b0 | self.weighted)

    @property
    def shells(self) -> Array:
        """The mean b-value (n,) of each volume's shell, rounded; 0 on b0s."""
        values = np.unique(self.bvals[~self.b0])
        shell = np.searchsorted(values[1:][np.diff(values) > SHELL_GAP], self.bvals, side="right")
        shell = np.where(self.b0, 0, shell + 1)
        return np.asarray(np.rint(np.bincount(shell, self.bvals)[shell] / np.bincount(shell)[shell]))

    def take(self, volumes: Array) -> "Gradients":
        return Gradients(self.bvals[volumes], self.directions[volumes])

    def rotated(self, rotations: Array) -> "Gradients":
        """Each direction after one rotation (3, 3), or after its own (n, 3, 3)."""
        return Gradients(self.bvals, (rotations @ self.directions[:, :, None])[:, :, 0])


def join_gradients(parts: Sequence[Gradients]) -> Gradients:
    return Gradients(
        np.concatenate([part.bvals for part in parts]), np.concatenate([part.directions for part in parts])
    )
