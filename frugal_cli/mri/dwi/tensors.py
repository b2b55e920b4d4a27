"""Diffusion tensors as (n, 6) in the order xx xy yy xz yz zz, in mm²/s."""

import numpy as np

from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.runtime.arrays import Array

# Above this, the signal's decay is far from the tensor model's.
HIGHEST_TENSOR_B = 1500
_ROWS, _COLUMNS = np.tril_indices(3)
_VOXELS_AT_ONCE = 4096


def _spans_a_tensor(directions: Array) -> bool:
    if len(directions) < 6:
        return False
    singular = np.linalg.svd(directions[:, _ROWS] * directions[:, _COLUMNS], compute_uv=False)
    return bool(singular[5] > 0.01 * singular[0])


def tensor_volumes(gradients: Gradients) -> Array | None:
    """The b0s and low shells, with higher shells only if they are needed. None if no tensor can be fitted."""
    shells = gradients.shells
    for highest in (HIGHEST_TENSOR_B + 50, *np.unique(shells[shells > HIGHEST_TENSOR_B])):
        chosen = gradients.usable & (shells <= highest)
        if gradients.b0.any() and _spans_a_tensor(gradients.directions[chosen & gradients.weighted]):
            return np.asarray(chosen)
    return None


def design_matrix(gradients: Gradients) -> Array:
    """Takes a tensor in mm²/s and the log of the b0 (7,) to the logs of the signals."""
    products = gradients.directions[:, _ROWS] * gradients.directions[:, _COLUMNS]
    products *= -gradients.bvals[:, None] * np.where(_ROWS == _COLUMNS, 1, 2)
    return np.column_stack([products, np.ones(len(gradients))])


def fit_tensors(signals: Array, gradients: Gradients) -> Array:
    """DIPY's weighted least squares fit to signals (n, volumes), in the axes of the gradients."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    table = gradient_table(gradients.bvals, bvecs=gradients.directions, b0_threshold=0)
    model = TensorModel(table, fit_method="WLS")
    tensors = np.empty((len(signals), 6), np.float32)
    for start in range(0, len(signals), _VOXELS_AT_ONCE):
        part = slice(start, start + _VOXELS_AT_ONCE)
        tensors[part] = model.fit(signals[part].astype(float)).lower_triangular()
    return tensors


def scalar_maps(tensors: Array) -> dict[str, Array]:
    """FA, MD, AD and RD. The largest eigenvalue comes from the cubic's closed form (Smith 1961)."""
    xx, xy, yy, xz, yz, zz = (column.astype(float) for column in tensors.T)
    md = (xx + yy + zz) / 3
    xx, yy, zz = xx - md, yy - md, zz - md
    spread = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = np.clip(determinant / np.maximum(2 * spread**3, 1e-300), -1, 1)
    ad = md + 2 * spread * np.cos(np.arccos(cosine) / 3)
    fa = np.minimum(3 * spread / np.sqrt(np.maximum(3 * md**2 + 6 * spread**2, 1e-300)), 1)
    maps = {"fa": fa, "md": md, "ad": ad, "rd": np.maximum(3 * md - ad, 0) / 2}
    return {name: values.astype(np.float32) for name, values in maps.items()}
