"""Non-linear registration: gradient ascent on the local cross-correlation, composing small smooth updates.

This is the greedy scheme of Avants et al. (2008), in one direction. A displacement field is
(3, x, y, z), in voxels of the fixed grid, and is applied before the affine matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from frugal_cli.mri.filters import box_mean, gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.trilinear import interpolate
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each, spans

T = TypeVar("T")
_STEP_VOXELS = 0.5
# Variance floors, for images whose white matter is near 1. The fixed image's stops the warp from shrinking
# lesions to match the template's uniform white matter. The moving image's is lower, for low-contrast scans.
_FIXED_FLOOR, _MOVING_FLOOR = 1e-3, 6e-4
_INVERSE_TOLERANCE_MM = 0.02
_INVERSE_STEPS = 60
_PIECE = 1 << 16


@dataclass(frozen=True, eq=False)
class Level:
    """One resolution. The images are compared where `weight`, on the fixed grid, is above 0.

    The radius of the correlation's window, and the smoothing of each step and of the field, are in voxels.
    """

    fixed: Volume
    weight: Array
    moving: Volume
    steps: int
    window_radius: int = 2
    step_sigma: float = 1.7
    field_sigma: float = 0.6


def _in_pieces(work: Callable[[slice], T], size: int) -> list[T]:
    """Several passes over one piece of flat arrays stay in the CPU's cache."""
    return each(work, spans(size, _PIECE))


@kernel(fast=True, allocates=False)
def _window_terms(means: Array, constants: Array, start: int, stop: int, out: Array) -> None:
    """A window's score changes by a·fixed − b·warped + c with one of its voxels. Gives a, b and c, flat."""
    for n in range(np.uint64(start), np.uint64(stop)):
        share, fixed_mean, gain = constants[0, n], constants[1, n], constants[2, n]
        mean = means[0, n] * share
        variance = means[2, n] * share - mean * mean + np.float32(_MOVING_FLOOR)
        slope = (means[1, n] * share - mean * fixed_mean) / variance
        a = abs(slope) * gain
        out[0, n], out[1, n], out[2, n] = a, a * slope, a * (slope * mean - fixed_mean)


class LocalCorrelation:
    """ρ|ρ| between the fixed image and another, over the weighted voxels of a window around each voxel."""

    def __init__(self, fixed: Array, weight: Array, radius: int) -> None:
        self._fixed, self._weight = fixed.ravel(), weight.astype(np.float32).ravel()
        self._shape, self._radius = (3, *fixed.shape), radius
        self._products, self._means = np.empty((2, 3, fixed.size), np.float32)
        share = 1 / np.maximum(box_mean(weight, radius).ravel(), 1e-3)
        mean, _, square = self._window_means(self._fixed) * share
        gain = self._weight * share / (square - mean**2 + _FIXED_FLOOR)
        self._constants = np.array([share, mean, gain], np.float32)

    def _averaged_products(self) -> Array:
        box_mean(self._products.reshape(self._shape), self._radius, out=self._means.reshape(self._shape))
        return self._means

    def _window_means(self, image: Array) -> Array:
        """Local means of the weighted image, its product with the fixed one, and its square."""

        def multiply(part: slice) -> None:
            weighted = np.multiply(image[part], self._weight[part], out=self._products[0, part])
            np.multiply(weighted, self._fixed[part], out=self._products[1, part])
            np.multiply(weighted, image[part], out=self._products[2, part])

        _in_pieces(multiply, image.size)
        return self._averaged_products()

    def derivative(self, warped: Array) -> Array:
        """Half the derivative of the weighted sum of scores with respect to each voxel's intensity.

        It counts every window that holds the voxel. Avants et al. count only its own, which aligns
        faint structures such as the pallidum less well.
        """
        means, flat = self._window_means(warped.ravel()), warped.ravel()
        _in_pieces(
            lambda part: _window_terms(means, self._constants, part.start, part.stop, self._products),
            flat.size,
        )
        terms = self._averaged_products()

        def combine(part: slice) -> None:
            a, b, c = terms[:, part]
            a *= self._fixed[part]
            b *= flat[part]
            a += np.subtract(c, b, out=c)
            a *= self._weight[part]

        _in_pieces(combine, flat.size)
        return np.asarray(terms[0].reshape(warped.shape))

    def force(self, warped: Array, out: Array) -> Array:
        """The direction (3, x, y, z) in which each voxel should move."""
        flat, derivative = warped.ravel(), self.derivative(warped).ravel()

        def along_gradient(part: slice) -> None:
            for component, stride in zip(out.reshape(3, -1), _strides(warped), strict=True):
                start, stop = max(part.start, stride), min(part.stop, flat.size - stride)
                if start < stop:
                    above, below = flat[start + stride : stop + stride], flat[start - stride : stop - stride]
                    np.multiply(above - below, derivative[start:stop], out=component[start:stop])

        _in_pieces(along_gradient, flat.size)
        _clear_faces(out)
        return out


def _strides(image: Array) -> tuple[int, int, int]:
    return image.shape[-2] * image.shape[-1], image.shape[-1], 1


def _clear_faces(vectors: Array) -> None:
    """Zero the component across each face, where neighbours in the flat array are not so in space."""
    vectors[0, [0, -1]] = vectors[1, :, [0, -1]] = vectors[2, :, :, [0, -1]] = 0


@kernel(fast=True, allocates=False)
def _add_change(field: Array, step: Array, stride: int, out: Array) -> None:
    """Add what a flat image changes by over a step of under one voxel along one axis."""
    one, two = np.uint64(stride), np.uint64(2 * stride)
    for n in range(np.uint64(max(len(out) - 2 * stride, 0))):
        below, here, above, length = field[n], field[n + one], field[n + two], step[n + one]
        out[n + one] += length * (above - here if length > 0 else here - below)


def compose(field: Array, step: Array, out: Array) -> Array:
    """step(x) + field(x + step(x)), to first order in a step of under one voxel. Overwrites `step`."""
    np.add(field, step, out=out)
    _clear_faces(step)

    def add_changes(axis: int) -> None:
        for along, stride in zip(step, _strides(field), strict=True):
            _add_change(field[axis].ravel(), along.ravel(), stride, out[axis].ravel())

    each(add_changes, range(3))
    return out


def _gradient_ascent(level: Level, matrix: Array, field: Array) -> Array:
    to_moving = np.linalg.solve(level.moving.grid.affine, matrix @ level.fixed.grid.affine)
    correlation = LocalCorrelation(level.fixed.data, level.weight, level.window_radius)
    # The moving image is needed only where it is compared, and one voxel further for its gradient.
    needed = box_mean(level.weight, 1) > 0
    indices, voxels = np.flatnonzero(needed), np.array(np.nonzero(needed), np.float32)
    warped, step, spare = np.zeros(needed.shape, np.float32), np.empty_like(field), np.empty_like(field)
    moving, steps = np.ascontiguousarray(level.moving.data[None], np.float32), step.reshape(3, -1)

    def warp(part: slice) -> None:
        points = field.reshape(3, -1).take(indices[part], axis=1)
        points += voxels[:, part]
        warped.ravel()[indices[part]] = interpolate(moving, to_moving, points)[0]

    def longest_squared(part: slice) -> np.float32:
        return np.float32(np.einsum("cn,cn->n", steps[:, part], steps[:, part]).max())

    for _ in range(level.steps):
        _in_pieces(warp, len(indices))
        gaussian(correlation.force(warped, out=spare), level.step_sigma, out=step)
        step *= _STEP_VOXELS / np.sqrt(max(_in_pieces(longest_squared, warped.size)) + 1e-12)
        gaussian(compose(field, step, out=spare), level.field_sigma, out=field)
    return field


def _resampled_field(field: Array, old: Grid, new: Grid) -> Array:
    voxels = np.indices(new.shape, np.float32).reshape(3, -1)
    values = interpolate(field, np.linalg.solve(old.affine, new.affine), voxels)
    values *= (old.spacing / new.spacing).astype(np.float32)[:, None]
    return values.reshape(3, *new.shape)


@dataclass(frozen=True, eq=False)
class Deformation:
    """Takes a world position x of the fixed image to matrix · (x + field(x)) in the moving one."""

    grid: Grid
    field: Array
    matrix: Array

    def forward(self, grid: Grid) -> CoordinateMap:
        """The map from a grid of the fixed space whose axes are parallel to ours."""
        voxels = _resampled_field(self.field, self.grid, grid) + np.indices(grid.shape, np.float32)
        positions = transformed(self.matrix @ grid.affine, voxels.reshape(3, -1).T)
        return CoordinateMap(grid, positions.reshape(*grid.shape, 3))

    def inverse(self, grid: Grid) -> CoordinateMap:
        """The map from a grid of the moving space: solves x + field(x) = y by damped iteration."""
        to_voxel = np.linalg.solve(self.matrix @ self.grid.affine, grid.affine).astype(np.float32)
        positions = np.empty((*grid.shape, 3), np.float32)

        def invert(start: int) -> None:
            slab = positions[start : start + 8]
            voxels = np.indices(slab.shape[:3], np.float32).reshape(3, -1)
            voxels[0] += start
            found = self._preimages(to_voxel[:3, :3] @ voxels + to_voxel[:3, 3:])
            slab[:] = transformed(self.grid.affine, found.T).reshape(slab.shape)

        # A few planes at a time stay in the CPU's cache.
        each(invert, range(0, grid.shape[0], 8))
        return CoordinateMap(grid, positions)

    def _preimages(self, targets: Array) -> Array:
        """The voxel positions (3, n) that the field takes to `targets`."""
        found, guess, active = np.empty_like(targets), targets.copy(), np.arange(targets.shape[1])
        damping, previous = np.ones(len(active), np.float32), np.full(len(active), np.inf, np.float32)
        tolerance = np.float32(_INVERSE_TOLERANCE_MM / self.grid.spacing.max())
        for _ in range(_INVERSE_STEPS):
            residual = targets - guess - interpolate(self.field, np.eye(4), guess)
            size = np.abs(residual).max(axis=0)
            damping[size > 0.95 * previous] *= 0.7
            guess += np.maximum(damping, 0.15) * residual
            for axis in range(3):
                found[axis][active] = guess[axis]
            left = np.flatnonzero(size > tolerance)
            if not len(left):
                break
            targets, guess = targets.take(left, axis=1), guess.take(left, axis=1)
            active, damping, previous = active[left], damping[left], size[left]
        return found

    def jacobian_determinant(self) -> Array:
        """The Jacobian determinant of x + field(x) at each voxel: at most 0 where space folds."""
        rows = [np.array(np.gradient(component)) for component in self.field]
        for axis, row in enumerate(rows):
            row[axis] += 1
        return np.asarray((rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0))


def deform(levels: Sequence[Level], matrix: Array) -> Deformation:
    """Register from the coarsest level to the finest. Their fixed grids have parallel axes."""
    grid = levels[0].fixed.grid
    field = np.zeros((3, *grid.shape), np.float32)
    for level in levels:
        field = _gradient_ascent(level, matrix, _resampled_field(field, grid, level.fixed.grid))
        grid = level.fixed.grid
    return Deformation(grid, field, matrix)
