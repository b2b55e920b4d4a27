"""Eddy currents, as a scale and two shears along the phase axis that are linear in the gradient.

A volume with the unit gradient g is displaced along the phase axis by gᵀK(x − centre). The nine
parameters of K are shared by a shell, so noise in one volume cannot pass for distortion.
"""

import numpy as np

from frugal_cli.runtime.arrays import Array

# Fewer directions leave too little once each volume has been predicted from the others.
MIN_DIRECTIONS = 9
_MAX_POINTS = 12_000


def eddy_matrices(slopes: Array, direction: Array, centre: Array) -> Array:
    """Matrices (n, 4, 4) from undistorted positions to distorted ones, given each volume's gᵀK (n, 3)."""
    matrices = np.tile(np.eye(4), (len(slopes), 1, 1))
    matrices[:, :3] += direction[:, None] * np.c_[slopes, -slopes @ centre][:, None, :]
    return matrices


def subsample(points: Array) -> Array:
    """Few points suffice for the nine parameters of K."""
    return points[:: len(points) // _MAX_POINTS + 1]


def eddy_step(
    values: Array, slopes: Array, offsets: Array, directions: Array, phase: Array, prediction: Array
) -> tuple[Array, float]:
    """A Gauss–Newton update of K, and the share of the squared prediction error that it removes.

    `values` (n, p) and their spatial derivatives `slopes` (n, p, 3) are those of the aligned volumes at
    `offsets` (p, 3) from the centre. `prediction` (n, n) predicts each volume from the others.
    """
    jacobians = np.empty((len(values), len(offsets), 3), np.float32)
    for index, slope in enumerate(slopes):
        jacobian = (slope @ phase)[:, None] * offsets
        # Project out rigid motion, which is estimated separately.
        rigid = np.c_[slope, np.cross(offsets, slope)].astype(float)
        jacobians[index] = jacobian - rigid @ np.linalg.lstsq(rigid.T @ rigid, rigid.T @ jacobian)[0]
    unexplained = np.eye(len(values), dtype=np.float32) - prediction
    scale = 1 / (values.mean(axis=0) + 0.5 * values.mean() + 1e-30)
    residual = (unexplained @ values * scale).ravel()
    flat = jacobians.reshape(len(values), -1)
    by_axis = [unexplained * along.astype(np.float32) @ flat for along in directions.T]
    columns = np.concatenate([part.reshape(jacobians.shape) for part in by_axis], axis=2)
    columns = (columns * scale[:, None]).reshape(-1, 9)
    gradient = (columns.T @ residual).astype(float)
    change = -np.linalg.lstsq((columns.T @ columns).astype(float), gradient, rcond=1e-4)[0]
    return change.reshape(3, 3), float(-change @ gradient / (residual @ residual + 1e-30))
