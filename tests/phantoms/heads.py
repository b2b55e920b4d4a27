"""Raw scans of a simulated head: a brain in its scalp, placed in a scanner, with bias, movement and noise.

A pose is a (4, 4) matrix from the head's own (template) positions to the scanner's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.registration.template import MniTemplate
from frugal_cli.mri.volumes import Volume
from frugal_cli.phantoms.brains import Anatomy, simulate_brain
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions

_SCALP_MM = (6, 12)
_PADDING = 4
_CENTRE = np.array([0.0, -18, 10])


@dataclass(frozen=True, eq=False)
class Head:
    t1w: Volume
    b0: Volume
    fa: Volume
    md: Volume
    brain: Volume
    labels: Volume


def simulate_head(template: MniTemplate, rng: np.random.Generator) -> Head:
    anatomy = Anatomy.of(template, 2.0)
    brain = simulate_brain(anatomy, None, rng)
    shift = np.eye(4)
    shift[:3, 3] = -_PADDING
    mask = np.pad(anatomy.mask, _PADDING)
    grid = Grid(mask.shape, anatomy.grid.affine @ shift)
    t1w, fa, md, labels = (np.pad(anatomy.volume(one), _PADDING) for one in (*brain.features, brain.labels))
    # CSF and grey matter are bright where a T1w is dark.
    b0 = np.maximum(2.4 - 1.6 * t1w, 0.3) * mask
    outside = ndimage.distance_transform_edt(~mask, sampling=grid.spacing)
    t1w[(outside > _SCALP_MM[0]) & (outside <= _SCALP_MM[1])] = 1.2
    return Head(*(Volume(data, grid) for data in (t1w, b0, fa, md, mask, labels)))


def _acquire(signal: Volume, pose: Array, grid: Grid, noise: float, rng: np.random.Generator) -> Array:
    """Rician noise is left off the air, as scanners that mask their images do."""
    points = transformed(np.linalg.inv(pose), voxel_positions(grid))
    clean = signal.blurred(grid.spacing.min()).at(points).reshape(grid.shape)
    real, imaginary = noise * rng.standard_normal((2, *grid.shape), np.float32)
    return np.asarray(np.hypot(clean + real, imaginary) * (clean > 0.01))


def scan_t1w(head: Head, pose: Array, grid: Grid, rng: np.random.Generator, *, bias: float = 0.2) -> Array:
    """`bias` is the log of the gain 100 mm in front of the centre."""
    forward = voxel_positions(head.t1w.grid)[:, 1].reshape(head.t1w.grid.shape) - _CENTRE[1]
    return _acquire(head.t1w.with_data(head.t1w.data * np.exp(bias * forward / 100)), pose, grid, 0.015, rng)


def scan_dwi(
    head: Head,
    poses: Array,
    grid: Grid,
    gradients: Gradients,
    rng: np.random.Generator,
    *,
    fibre: Array | None = None,
) -> Array:
    """A series (x, y, z, n) with a rigid pose for each volume, from cylindrical tensors.

    Fibres run along the unit vector `fibre` of the head's frame, or else outwards from its centre.
    """
    inside = head.brain.data
    if fibre is None:
        outwards = voxel_positions(head.brain.grid, inside) - _CENTRE - 0.5
        fibre = outwards / np.linalg.norm(outwards, axis=1, keepdims=True)
    fa, md = head.fa.data[inside], head.md.data[inside]
    excess = fa / np.sqrt(3 - 2 * fa**2)
    series, signal = np.empty((*grid.shape, len(gradients)), np.float32), np.zeros(inside.shape, np.float32)
    for index, (pose, bval, direction) in enumerate(
        zip(poses, gradients.bvals, gradients.directions, strict=True)
    ):
        cosine = fibre @ np.linalg.solve(pose[:3, :3], direction)
        signal[inside] = head.b0.data[inside] * np.exp(-bval * md * (1 + excess * (3 * cosine**2 - 1)))
        series[..., index] = _acquire(head.b0.with_data(signal), pose, grid, 0.01, rng)
    return series


def distort(data: Array, shift: Array) -> Array:
    """An image (x, y, z) whose signal has moved by `shift` voxels along y, piling up or thinning."""
    size = data.shape[1]
    edges = np.arange(size + 1) - 0.5
    padded = np.pad(shift, ((0, 0), (1, 1), (0, 0)), "edge")
    moved = edges[:, None] + (padded[:, 1:] + padded[:, :-1]) / 2
    sums = np.cumsum(np.pad(data, ((0, 0), (1, 0), (0, 0))), axis=1, dtype=float)
    out = np.empty(data.shape, np.float32)
    for x, z in np.ndindex(data.shape[0], data.shape[2]):
        out[x, :, z] = np.diff(np.interp(edges, moved[x, :, z], sums[x, :, z]))
    return out


def sinus_field(grid: Grid, centre: Array, largest_mm: float) -> Array:
    """A smooth displacement in mm, as the sinuses and ear canals cause, in a brain centred at `centre`."""
    offsets, field = voxel_positions(grid) - centre, np.zeros(grid.size)
    for place, height, width in (((0, 45, -15), 1, 28), ((50, 0, -30), -0.7, 22), ((-50, 0, -30), -0.7, 22)):
        field += height * np.exp(-((offsets - place) ** 2).sum(axis=1) / (2 * width**2))
    return np.asarray(largest_mm * field / np.abs(field).max()).reshape(grid.shape)


def spiral_gradients(count: int, bval: float = 1000) -> Gradients:
    """One b0, then `count` directions spread over a hemisphere."""
    height, azimuth = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    directions = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])
    return Gradients(np.append(0.0, np.full(count, bval)), np.vstack([np.zeros(3), directions]))


def scanner_grid(mm: float, *, leftward: bool = False) -> Grid:
    """A field of view around a head that lies near its own frame, stored RAS or (`leftward`) LAS."""
    shape = np.ceil(np.array([184, 220, 196]) / mm).astype(int)
    affine = np.diag([-mm if leftward else mm, mm, mm, 1.0])
    affine[:3, 3] = _CENTRE - affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(map(int, shape)), affine, 1)
