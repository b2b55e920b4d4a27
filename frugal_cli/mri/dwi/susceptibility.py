"""The displacement that susceptibility causes along the phase axis of an echo-planar image.

Signal from x appears at x + f(x), and is spread by 1 + f′(x). So I(x + f)(1 + f′) is the undistorted
image, and with the opposite phase direction f changes its sign. Gauss–Newton steps find the smooth f
with which the two agree, from coarse to fine (Andersson et al. 2003; Ruthotto et al. 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from frugal_cli.mri.anat.foreground import head_mask
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions

# Voxel size in mm, the weight of the field's squared gradient, and Gauss–Newton steps.
_PAIR_LEVELS = ((16, 0.01, 6), (9, 0.01, 6), (6, 0.015, 5), (4, 0.025, 4), (2, 0.05, 3))
_T1W_LEVELS = ((10, 0.25, 4), (6, 0.5, 4), (3, 1.0, 4))
_FINEST_MOTION_MM = 4
_CG_STEPS = 30
_LEVEL_SIGMA_MM = 8.0
_LOCAL_SIGMA_MM = 12.0
_EDGE_MM = 4.0


@dataclass(frozen=True, eq=False)
class DistortionField:
    """`shift` is in mm along the world's unit vector `direction`, which is an axis of its grid."""

    shift: Volume
    direction: Array

    @property
    def slope(self) -> Array:
        axis, sign = voxel_axis(self.shift.grid, self.direction)
        return np.asarray(sign * np.gradient(self.shift.data, self.shift.grid.spacing[axis], axis=axis), "f")


def voxel_axis(grid: Grid, direction: Array) -> tuple[int, float]:
    """The axis nearest to a world direction, and whether it runs with (1) or against it (−1)."""
    cosines = direction @ grid.affine[:3, :3] / grid.spacing
    axis = int(np.abs(cosines).argmax())
    return axis, float(np.sign(cosines[axis]))


def _difference(data: Array) -> Array:
    """Central differences along the first axis; 0 at its ends."""
    out = np.zeros_like(data)
    np.subtract(data[2:], data[:-2], out=out[1:-1])
    return np.multiply(out, 0.5, out=out)


def _difference_transposed(data: Array) -> Array:
    out = np.zeros_like(data)
    out[2:] = data[1:-1]
    out[:-2] -= data[1:-1]
    return np.multiply(out, 0.5, out=out)


def _roughness_gradient(field: Array, stiffness: Array) -> Array:
    """The gradient of half the weighted sum of squared differences between neighbours."""
    out = np.zeros_like(field)
    for axis, weight in enumerate(stiffness.tolist()):
        steps, view = np.diff(field, axis=axis).swapaxes(0, axis) * weight, out.swapaxes(0, axis)
        view[1:] += steps
        view[:-1] -= steps
    return out


def _displaced(data: Array, shift: Array) -> Array:
    position = np.clip(np.arange(len(data), dtype="f")[:, None, None] + shift, 0, len(data) - 1.001)
    low = position.astype(np.intp)
    below = np.take_along_axis(data, low, 0)
    return np.asarray(
        below + (position - np.floor(position)) * (np.take_along_axis(data, low + 1, 0) - below)
    )


def _rigid(parameters: Array, centre: Array) -> Array:
    """A translation, then a rotation vector about `centre`."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


class _Level:
    """One resolution, on a grid whose first axis is the phase direction. Shifts are in its voxels.

    The second image is displaced `ratio` times as far as the first; 0 means that it is undistorted,
    and that the first is a ratio of signals, which needs no Jacobian modulation.
    """

    def __init__(self, first: Volume, second: Volume, weight: Array, ratio: float, smoothness: float) -> None:
        self.first, self.grid = first.data, first.grid
        self.second, self.weight, self.ratio = second, weight, ratio
        self.stiffness = smoothness * (self.grid.spacing[0] / self.grid.spacing) ** 2
        self.points = voxel_positions(self.grid)
        self.centre = self.points.mean(axis=0, dtype=float)

    def unwarped(self, data: Array, shift: Array) -> Array:
        moved = _displaced(data, shift)
        return np.asarray(moved * (1 + _difference(shift)) if self.ratio else moved)

    def moved(self, matrix: Array) -> Array:
        return self.second.at(transformed(matrix, self.points)).reshape(self.grid.shape)

    def residual(self, shift: Array, second: Array) -> Array:
        return np.asarray(
            self.weight * (self.unwarped(self.first, shift) - self.unwarped(second, self.ratio * shift))
        )

    def cost(self, shift: Array, second: Array) -> float:
        roughness = np.sum(shift * _roughness_gradient(shift, self.stiffness), dtype=float)
        return float(np.sum(self.residual(shift, second) ** 2, dtype=float) + roughness)

    def _motion_columns(self, shift: Array, second: Array) -> tuple[Array, Array]:
        """The residual's derivatives (5, voxels) by rigid motion, and the parameters (5, 6) of each.

        A translation along the phase axis cannot be told from a constant field, and is left to that.
        """
        slopes = [self.unwarped(slope, self.ratio * shift).ravel() for slope in np.gradient(second)]
        world = np.column_stack(slopes) @ np.linalg.inv(self.grid.affine[:3, :3])
        basis = np.zeros((5, 6))
        basis[:2, :3], basis[2:, 3:] = self.grid.affine[:3, 1:3].T, np.eye(3)
        columns = -basis @ np.c_[world, np.cross(self.points - self.centre, world)].T * self.weight.ravel()
        sizes = np.linalg.norm(columns, axis=1, keepdims=True) + 1e-9
        return (columns / sizes).astype("f"), basis / sizes

    def step(self, shift: Array, second: Array, *, motion: bool) -> tuple[Array, Array]:
        """The Gauss–Newton change of the shift, and of the second image's pose."""
        ratio, size, shape = self.ratio, shift.size, shift.shape
        by_shift = self.unwarped(_difference(self.first), shift)
        by_shift = by_shift - ratio * self.unwarped(_difference(second), ratio * shift)
        by_slope = _displaced(self.first, shift) - ratio * _displaced(second, ratio * shift)
        by_shift, by_slope = by_shift * self.weight, by_slope * self.weight * bool(ratio)
        columns, basis = (
            self._motion_columns(shift, second) if motion else (np.zeros((0, size), "f"), np.zeros((0, 6)))
        )

        def gradient(residual: Array, field: Array) -> Array:
            out = by_shift * residual + _difference_transposed(by_slope * residual)
            return np.append(out + _roughness_gradient(field, self.stiffness), columns @ residual.ravel())

        def hessian_product(change: Array) -> Array:
            field = change[:size].reshape(shape)
            residual = by_shift * field + by_slope * _difference(field)
            return gradient(
                residual + (change[size:] @ columns).reshape(shape) if motion else residual, field
            )

        diagonal = by_shift**2 + by_slope**2 / 2 + 2 * float(self.stiffness.sum())
        diagonal = np.append(diagonal, np.ones(len(columns), "f"))
        square = (len(diagonal), len(diagonal))
        change, _ = cg(
            LinearOperator(square, hessian_product, dtype="f"),
            -gradient(self.residual(shift, second), shift),
            rtol=0.01,
            maxiter=_CG_STEPS,
            M=LinearOperator(square, lambda vector: vector / diagonal, dtype="f"),
        )
        return change[:size].reshape(shape), change[size:] @ basis

    def improve(self, shift: Array, matrix: Array, steps: int, *, motion: bool) -> tuple[Array, Array]:
        second = self.moved(matrix)
        cost = self.cost(shift, second)
        for _ in range(steps):
            change, pose = self.step(shift, second, motion=motion)
            for fraction in (1, 0.5, 0.2):
                tried, tried_matrix = shift + fraction * change, matrix @ _rigid(fraction * pose, self.centre)
                tried_second = self.moved(tried_matrix) if motion else second
                if (tried_cost := self.cost(tried, tried_second)) < cost:
                    shift, matrix, second, cost = tried, tried_matrix, tried_second, tried_cost
                    break
            else:
                break
        return shift, matrix


def _phase_axis_first(image: Volume, direction: Array) -> Volume:
    axis, sign = voxel_axis(image.grid, direction)
    order = [axis, *(other for other in range(3) if other != axis)]
    reordered = image.data.transpose(order)
    grid = Grid(reordered.shape, image.grid.affine[:, [*order, 3]], image.grid.space)
    return Volume(reordered, grid).cropped(np.s_[:: int(sign), :, :])


def _solve(
    first: Volume,
    second: Volume,
    weights: Array,
    direction: Array,
    ratio: float,
    levels: Sequence[tuple[float, float, int]],
    *,
    motion: bool,
) -> tuple[DistortionField, Array]:
    """The field on the first image's grid, and the rigid matrix to the second."""
    weight = _phase_axis_first(first.with_data(weights), direction)
    reoriented, matrix, found = _phase_axis_first(first, direction), np.eye(4), None

    def on(grid: Grid) -> Array:
        if found is None:
            return np.zeros(grid.shape, "f")
        return found.at(voxel_positions(grid)).reshape(grid.shape)

    for mm, smoothness, steps in levels:
        fixed = reoriented.downsampled(mm)
        if min(fixed.grid.shape) < 3:
            continue
        level = _Level(fixed, second.blurred(mm), weight.downsampled(mm).data, ratio, smoothness)
        step = float(fixed.grid.spacing[0])
        shift, matrix = level.improve(
            on(fixed.grid) / step, matrix, steps, motion=motion and mm >= _FINEST_MOTION_MM
        )
        found = CoordinateMap(fixed.grid, step * shift[..., None])
    return DistortionField(first.with_data(on(first.grid)), direction), matrix


def field_from_pair(
    b0: Volume, reverse: Volume, direction: Array, readout_ratio: float, *, motion: bool
) -> tuple[DistortionField, Array, float]:
    """The field of `b0`, the rigid matrix from it to `reverse`, and the factor for the latter's gain.

    `readout_ratio` is the reversed scan's readout time over the first one's.
    """
    points = voxel_positions(b0.grid)
    seen = reverse.with_data(np.ones(reverse.grid.shape, bool)).at(points, order=0).reshape(b0.grid.shape)
    # Distortion conserves the total signal, so the ratio of the sums is the gain.
    gain = float(b0.data[seen].sum(dtype=float) / max(reverse.at(points).sum(dtype=float), 1e-30))
    second = reverse.with_data(gain * reverse.data)
    # Residuals are divided by the local mean, so that CSF and the coil's bright side do not dominate.
    local = gaussian(b0.data, _LEVEL_SIGMA_MM / b0.grid.spacing)
    head = head_mask(b0).data | (b0.data == b0.data.max())
    weights = seen / (local + 0.5 * np.median(b0.data[head]))
    return *_solve(b0, second, weights, direction, -float(readout_ratio), _PAIR_LEVELS, motion=motion), gain


def _standardised(data: Array, region: Array, grid: Grid) -> Array:
    """With a local mean of 0 and a local variance of about 1 within the region."""
    sigma = _LOCAL_SIGMA_MM / grid.spacing
    fraction = gaussian(region, sigma) + 1e-3
    centred = data - gaussian(data * region, sigma) / fraction
    variance = gaussian(centred**2 * region, sigma) / fraction
    return np.asarray(centred / np.sqrt(variance + 0.2 * variance[region].mean() + 1e-30), "f")


def field_from_t1w(
    b0: Volume, mean: Array, variation: Array, brain: Volume, direction: Array
) -> DistortionField:
    """The field that takes a single phase direction onto a skull-stripped T1w in the same frame.

    The weighted volumes' `mean` over the b0 is low in CSF, and their `variation` is high in white
    matter. Together they resemble a T1w, whatever the bias field and the pile-up of signal.
    """
    t1w = brain.downsampled(2, blur=1)
    region = t1w.with_data(t1w.with_data(t1w.data > 0).dilated(-_EDGE_MM)).onto(b0.grid).data > 0.5
    if not (region := region & (b0.data > 0)).any():
        return DistortionField(b0.with_data(np.zeros(b0.grid.shape, "f")), direction)
    decay = np.minimum(mean / (b0.data + 0.1 * np.median(b0.data[region])), 1)
    synthetic_t1w = _standardised(decay, region, b0.grid) + _standardised(variation, region, b0.grid)
    first, second = (
        b0.with_data(_standardised(one, region, b0.grid)) for one in (synthetic_t1w, t1w.onto(b0.grid).data)
    )
    return _solve(first, second, region.astype("f"), direction, 0.0, _T1W_LEVELS, motion=False)[0]
