"""Non-linear registration: small smooth steps up the local cross-correlation, composed one after another.

This is the greedy scheme of Avants et al. (2008), in one direction. A displacement field is
(3, x, y, z), in voxels of the fixed grid, and is applied before the affine matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.grids import transformed
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap, sample, voxel_positions
from frugal_cli.mri.volumes import Volume, box_mean, gaussian
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.jit import kernel

_WINDOW_RADIUS = 2
_STEP_VOXELS = 0.5
_STEP_SIGMA = 1.7
_FIELD_SIGMA = 0.5
# Added to local variances, for images whose white matter is near 1.
_FLAT_VARIANCE = 1e-3
_INVERSE_TOLERANCE_MM = 0.02
_INVERSE_STEPS = 60


@dataclass(frozen=True, eq=False)
class Level:
    """One resolution. The images are compared where `weight`, on the fixed grid, is above 0."""

    fixed: Volume
    weight: Array
    moving: Volume
    steps: int


@kernel(fast=True)
def _pull(source: Array, to: Array, field: Array, out: Array) -> None:
    """out[c, p] = source[c, to · (p + field[p])], trilinear, with edge voxels repeated outwards."""
    nx, ny, nz = source.shape[1:]
    flat = source.reshape(len(source), -1)
    dx, dy, dz = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    for p in range(out.shape[1]):
        for q in range(out.shape[2]):
            for r in range(out.shape[3]):
                a, b, c = p + field[0, p, q, r], q + field[1, p, q, r], r + field[2, p, q, r]
                x = max(min(to[0, 0] * a + to[0, 1] * b + to[0, 2] * c + to[0, 3], nx - 1.0001), 0.0)
                y = max(min(to[1, 0] * a + to[1, 1] * b + to[1, 2] * c + to[1, 3], ny - 1.0001), 0.0)
                z = max(min(to[2, 0] * a + to[2, 1] * b + to[2, 2] * c + to[2, 3], nz - 1.0001), 0.0)
                i, j, k = int(x), int(y), int(z)
                u, v, w = np.float32(x - i), np.float32(y - j), np.float32(z - k)
                at = np.uint64((i * ny + j) * nz + k)
                for n in range(len(source)):
                    c00 = flat[n, at] + w * (flat[n, at + dz] - flat[n, at])
                    c01 = flat[n, at + dy] + w * (flat[n, at + dy + dz] - flat[n, at + dy])
                    c10 = flat[n, at + dx] + w * (flat[n, at + dx + dz] - flat[n, at + dx])
                    c11 = flat[n, at + dx + dy] + w * (flat[n, at + dx + dy + dz] - flat[n, at + dx + dy])
                    near = c00 + v * (c01 - c00)
                    out[n, p, q, r] = near + u * (c10 + v * (c11 - c10) - near)


def pull(source: Array, to_source: Array, field: Array) -> Array:
    """Volumes (c, ...) read at displaced voxels, which a (4, 4) matrix takes to their own voxels."""
    out = np.empty((len(source), *field.shape[1:]), np.float32)
    _pull(np.ascontiguousarray(source, np.float32), np.ascontiguousarray(to_source), field, out)
    return out


class _LocalCorrelation:
    """ρ|ρ| between the fixed image and another, over the weighted voxels of a window around each voxel."""

    def __init__(self, fixed: Array, weight: Array) -> None:
        self.weight = weight.astype(np.float32)
        self.share = 1 / np.maximum(box_mean(self.weight, _WINDOW_RADIUS), 1e-3)
        self.fixed = fixed
        self.mean = self._average(fixed)
        self.variance = self._average(fixed * fixed) - self.mean**2 + _FLAT_VARIANCE

    def _average(self, data: Array) -> Array:
        return np.asarray(box_mean(data * self.weight, _WINDOW_RADIUS) * self.share)

    def force(self, warped: Array) -> Array:
        """The direction (3, x, y, z) in which each voxel should move."""
        mean = self._average(warped)
        covariance = self._average(warped * self.fixed) - mean * self.mean
        slope = covariance / (self._average(warped * warped) - mean * mean + _FLAT_VARIANCE)
        residual = self.fixed - self.mean - slope * (warped - mean)
        residual *= np.abs(slope) * self.weight / self.variance
        force = np.zeros((3, *warped.shape), np.float32)
        np.subtract(warped[2:], warped[:-2], out=force[0, 1:-1])
        np.subtract(warped[:, 2:], warped[:, :-2], out=force[1, :, 1:-1])
        np.subtract(warped[..., 2:], warped[..., :-2], out=force[2, ..., 1:-1])
        force *= residual
        return force


def _climb(level: Level, matrix: Array, field: Array) -> Array:
    to_moving = np.linalg.solve(level.moving.grid.affine, matrix @ level.fixed.grid.affine)
    correlation = _LocalCorrelation(level.fixed.data, level.weight)
    for _ in range(level.steps):
        warped = pull(level.moving.data[None], to_moving, field)[0]
        step = gaussian(correlation.force(warped), _STEP_SIGMA)
        step *= _STEP_VOXELS / np.sqrt(np.einsum("c...,c...->...", step, step).max() + 1e-12)
        step += pull(field, np.eye(4), step)
        field = gaussian(step, _FIELD_SIGMA)
    return field


def _regridded(field: Array, old: Grid, new: Grid) -> Array:
    values = pull(field, np.linalg.solve(old.affine, new.affine), np.zeros((3, *new.shape), np.float32))
    return values * (old.spacing / new.spacing).astype(np.float32)[:, None, None, None]


@dataclass(frozen=True, eq=False)
class Deformation:
    """Takes a world position x of the fixed image to matrix · (x + field(x)) in the moving one."""

    grid: Grid
    field: Array
    matrix: Array

    def forward(self, grid: Grid) -> CoordinateMap:
        """The map from a grid of the fixed space whose axes are parallel to ours."""
        shifts = _regridded(self.field, self.grid, grid).reshape(3, -1).T @ grid.affine[:3, :3].T
        positions = transformed(self.matrix, voxel_positions(grid) + shifts.astype(np.float32))
        return CoordinateMap(grid, positions.reshape(*grid.shape, 3))

    def backward(self, grid: Grid) -> CoordinateMap:
        """The map from a grid of the moving space: solves x + field(x) = y by damped iteration."""
        to_voxel = np.linalg.inv(self.matrix @ self.grid.affine)
        targets = np.ascontiguousarray(transformed(to_voxel, voxel_positions(grid)).T)
        found, damping = targets.copy(), np.ones(grid.size, np.float32)
        active, previous = np.arange(grid.size), np.full(grid.size, np.inf, np.float32)
        for _ in range(_INVERSE_STEPS):
            guess = found.take(active, axis=1)
            miss = targets.take(active, axis=1) - guess - self._field_at(guess)
            size = np.abs(miss).max(axis=0) * self.grid.spacing.max()
            damping[active] *= np.where(size > 0.95 * previous, 0.7, 1)
            found[:, active] = guess + np.maximum(damping[active], 0.15) * miss
            active, previous = active[size > _INVERSE_TOLERANCE_MM], size[size > _INVERSE_TOLERANCE_MM]
        return CoordinateMap(grid, transformed(self.grid.affine, found.T).reshape(*grid.shape, 3))

    def _field_at(self, voxels: Array) -> Array:
        held = np.clip(voxels.T, 0, np.array(self.grid.shape, np.float32) - 1)
        return sample(np.moveaxis(self.field, 0, -1), Grid(self.grid.shape, np.eye(4)), held, order=1).T

    def volume_change(self) -> Array:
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
        field = _climb(level, matrix, _regridded(field, grid, level.fixed.grid))
        grid = level.fixed.grid
    return Deformation(grid, field, matrix)
