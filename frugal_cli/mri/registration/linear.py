"""Rigid and affine registration by correlation within blocks, which a bias field leaves almost unchanged.

The score is the mean of ρ|ρ| over small cubes of the fixed image, where ρ is the correlation of the
two images in a cube. A matrix takes world positions of the fixed image to those of the moving one.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from frugal_cli.mri.registration.trilinear import REPEAT, Shape, blend, locate
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import transformed, voxel_positions
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each

# Degrees of freedom.
RIGID, SIMILARITY, AFFINE = 6, 7, 12
# Rotations and stretches count by how far they move a point at this distance: all parameters are in mm.
_RADIUS_MM = 60.0
_MIN_BLOCK_VOXELS, _SEARCH_PIECE = 8, 1000
# Contrast below this share of an image's level is taken for noise.
_NOISE_FLOOR = 0.02
# Two scans of one visit share the scanner's frame, so a distant pose must beat that one by this factor.
_HEADER_PREFERENCE = 1.1


def _generators() -> Array:
    """Three rotations, the scale, two stretches and three shears, as (9, 3, 3)."""
    unit = np.eye(3)
    pairs = [np.outer(unit[a], unit[b]) for a, b in ((2, 1), (0, 2), (1, 0))]
    stretches = [np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2]) / np.sqrt(3)]
    return np.array([*(m - m.T for m in pairs), unit, *stretches, *(m + m.T for m in pairs)])


_GENERATORS = _generators() / _RADIUS_MM


@kernel(fast=True, allocates=False)
def _correlate(
    moving: Array,
    shape: Shape,
    matrices: Array,
    blocks: tuple[Array, Array, Array],
    floor: float,
    signed: bool,
    scratch: tuple[Array, Array, Array],
    scores: Array,
) -> None:
    """For each (3, 4) matrix from points to voxels, the sum of block scores.

    A single matrix also leaves, in `weights`, the derivative of that sum by each point's voxel position.
    """
    (points, fixed, starts), (cells, weights, values) = blocks, scratch
    for m in range(len(matrices)):
        locate(matrices[m], points, starts[0], shape, REPEAT, cells, weights)
        for block in range(len(starts) - 1):
            first, last = np.uint64(starts[block]), np.uint64(starts[block + 1])
            total = squares = product = 0.0
            for n in range(first, last):
                u, v, w = weights[0, n], weights[1, n], weights[2, n]
                value, along_x, along_y, along_z = blend(moving, shape, cells[n], u, v, w)
                total, squares, product = total + value, squares + value * value, product + value * fixed[n]
                if len(matrices) == 1:
                    values[n] = value
                    weights[0, n] = along_x if 0 <= u < 1 else 0
                    weights[1, n] = along_y if 0 <= v < 1 else 0
                    weights[2, n] = along_z if 0 <= w < 1 else 0
            count = last - first
            mean = total / count
            sum_of_squares = squares - total * mean + count * floor
            gain = count * (-product if signed and product < 0 else product) / sum_of_squares
            scores[m] += gain * product
            for axis in range(3 if len(matrices) == 1 else 0):
                for n in range(first, last):
                    weights[axis, n] *= 2 * gain * (fixed[n] - product / sum_of_squares * (values[n] - mean))


def _intensity_scale(values: Array) -> float:
    return float(np.quantile(np.abs(values), 0.95)) or float(np.abs(values).max()) or 1.0


@dataclass(frozen=True, eq=False)
class FixedBlocks:
    """Points of the fixed image, cube by cube, with values centred and of about unit length in each."""

    points: Array
    values: Array
    starts: Array

    @classmethod
    def of(cls, image: Volume, mask: Array, *, spacing: float, width: float) -> "FixedBlocks":
        """The voxels of `mask`, about `spacing` mm apart, in cubes of `width` mm."""
        chosen = np.zeros_like(mask)
        lattice = tuple(slice(None, None, max(1, round(spacing / step))) for step in image.grid.spacing)
        chosen[lattice] = mask[lattice]
        cubes = (np.argwhere(chosen) * image.grid.spacing / width + 1e-3).astype(int) @ [2**40, 2**20, 1]
        _, cube, counts = np.unique(cubes, return_inverse=True, return_counts=True)
        order = np.argsort(cube, kind="stable")
        order = order[counts[cube[order]] >= _MIN_BLOCK_VOXELS]
        cube, values = cube[order], image.data[chosen][order].astype(float)
        floor = (_NOISE_FLOOR * _intensity_scale(values)) ** 2 if len(values) else 1.0
        values -= np.bincount(cube, values)[cube] / counts[cube]
        values /= np.sqrt(np.bincount(cube, values**2)[cube] + floor * counts[cube])
        starts = np.append(0, np.cumsum(counts[counts >= _MIN_BLOCK_VOXELS]))
        return cls(voxel_positions(image.grid, chosen)[order], values.astype(np.float32), starts)

    @property
    def max_score(self) -> float:
        """The highest score that any image could reach: near 0 if the cubes are flat, else near 1."""
        sizes = np.diff(self.starts)
        return float(np.repeat(sizes, sizes) @ self.values**2 / max(len(self.values), 1))

    @property
    def centre(self) -> Array:
        return np.asarray(self.points.mean(axis=0, dtype=float) if len(self.points) else np.zeros(3))


class BlockCorrelation:
    """The similarity metric. With `signed=False` it is ρ², for images whose contrast may be inverted."""

    def __init__(self, fixed: FixedBlocks, moving: Volume, *, signed: bool = True) -> None:
        self.fixed = fixed
        self._blocks = (np.ascontiguousarray(fixed.points.T), fixed.values, fixed.starts)
        self._homogeneous = np.column_stack([fixed.points, np.ones(len(fixed.points), np.float32)])
        self._moving = np.require(moving.data, np.float32, ("C", "W"))
        self._to_voxel = np.linalg.inv(moving.grid.affine)[:3]
        self._floor = (_NOISE_FLOOR * _intensity_scale(moving.data.ravel()[::7])) ** 2
        self._signed = signed

    def evaluate(self, matrices: Array) -> tuple[Array, Array]:
        """The scores of matrices (m, 4, 4); for a single one, also the derivative (1, 3, 4)."""
        count, scores, image = len(self.fixed.points), np.zeros(len(matrices)), self._moving
        to_voxel = np.ascontiguousarray(self._to_voxel @ matrices, np.float32)
        slopes = np.empty((3, count), np.float32)
        scratch = (np.zeros(count, np.uint32), slopes, np.empty(count, np.float32))
        _correlate(
            image.ravel(), image.shape, to_voxel, self._blocks, self._floor, self._signed, scratch, scores
        )
        derivative = slopes @ self._homogeneous if len(matrices) == 1 else np.zeros((3, 4))
        return scores / max(count, 1), self._to_voxel[:, :3].T @ derivative[None] / max(count, 1)

    def score(self, matrix: Array) -> float:
        return float(self.evaluate(matrix[None])[0][0])


def correlation(matches: Sequence[BlockCorrelation], matrix: Array) -> float:
    """The root of the mean score: a typical block's correlation."""
    return float(np.sqrt(max(sum(match.score(matrix) for match in matches) / len(matches), 0)))


def _increment(parameters: Array, centre: Array) -> tuple[Array, Array]:
    """An incremental transform about `centre`, and its derivatives (p, 4, 4).

    Cayley's map (I − G/2)⁻¹(I + G/2) makes an exact rotation of a skew-symmetric G.
    """
    generators = _GENERATORS[: len(parameters) - 3]
    inverse = np.linalg.inv(np.eye(3) - np.einsum("p,pij->ij", parameters[3:], generators) / 2)
    matrix, slopes = np.eye(4), np.zeros((len(parameters), 4, 4))
    matrix[:3, :3] = 2 * inverse - np.eye(3)
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    slopes[:3, :3, 3] = np.eye(3)
    slopes[3:, :3, :3] = inverse @ generators @ inverse
    slopes[3:, :3, 3] = -slopes[3:, :3, :3] @ centre
    return matrix, slopes


def refine(
    matches: Sequence[BlockCorrelation], start: Array, dof: int, *, steps: int = 40
) -> tuple[Array, float]:
    """L-BFGS-B from `start`: the best matrix, and its mean score over the matches."""
    centre = matches[0].fixed.centre

    def cost(parameters: Array) -> tuple[float, Array]:
        change, slopes = _increment(parameters, centre)
        results = [match.evaluate((start @ change)[None]) for match in matches]
        slope = start[:3, :3].T @ sum(result[1][0] for result in results)
        return -sum(result[0][0] for result in results), -np.einsum("pij,ij->p", slopes[:, :3], slope)

    # The bounds keep a hopeless start from collapsing the image.
    bounds = [(-40, 40)] * RIGID + [(-15, 15)] * (dof - RIGID)
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-6, "gtol": 1e-6}
    found = minimize(cost, np.zeros(dof), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return start @ _increment(found.x, centre)[0], -float(found.fun) / len(matches)


def rms_displacement(first: Array, second: Array, points: Array) -> float:
    """The root mean square distance between where two matrices put the points."""
    return float(np.sqrt(3 * np.mean(transformed(first - second, points) ** 2)))


def rotation_grid(pitch: Sequence[float], roll: Sequence[float], yaw: Sequence[float]) -> Array:
    """Rotations (m, 3, 3) by each combination of degrees about x, y and z."""
    angles = list(itertools.product(pitch, roll, yaw))
    return np.asarray(Rotation.from_euler("xyz", angles, degrees=True).as_matrix())


def grid_search(
    match: BlockCorrelation, rotations: Array, locations: Array, *, keep: int, apart: float
) -> list[Array]:
    """The best matrices, `apart` mm from each other, over rotations and locations of the fixed image."""
    matrices = np.tile(np.eye(4), (len(rotations), len(locations), 1, 1))
    matrices[..., :3, :3] = rotations[:, None]
    matrices[..., :3, 3] = locations - (rotations @ match.fixed.centre)[:, None]
    matrices = matrices.reshape(-1, 4, 4)
    probes = match.fixed.centre + _RADIUS_MM * np.vstack([np.eye(3), -np.eye(3)])
    chosen: list[Array] = []
    pieces = np.array_split(matrices, len(matrices) // _SEARCH_PIECE + 1)
    for index in np.argsort(
        -np.concatenate(each(lambda some: match.evaluate(some)[0], pieces)), kind="stable"
    )[: 50 * keep]:
        if all(rms_displacement(matrices[index], other, probes) > apart for other in chosen):
            chosen.append(matrices[index])
            if len(chosen) == keep:
                break
    return chosen


def best_refined(
    matches: Sequence[BlockCorrelation], starts: Sequence[Array], dof: int, *, keep: int = 1
) -> list[Array]:
    """Each start refined briefly; the best first."""
    results = [refine(matches, start, dof, steps=20) for start in starts]
    return [matrix for matrix, _ in sorted(results, key=lambda result: -result[1])[:keep]]


def best_rigid_pose(
    rough: BlockCorrelation, finer: Callable[[Array], list[BlockCorrelation]], found: list[Array], keep: int
) -> Array:
    """Of the headers' pose and the best `keep` of those `found`. `finer` gives the metrics for a pose."""
    from_header = [np.eye(4), *best_refined([rough], [np.eye(4)], RIGID)]
    starts = [*from_header, *best_refined([rough], found, RIGID, keep=keep)]
    results = [refine(finer(start), start, RIGID) for start in starts]
    scores = np.array([score for _, score in results])
    scores[: len(from_header)] *= _HEADER_PREFERENCE
    return results[int(scores.argmax())][0]
