"""From a subject's scan to its values on the domain of a spatial reference."""

from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.spatial.domain import SNAP, WORKING_MM, Domain, interpolate
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, in_blocks, upright

# Where a warp folds or collapses, the volume is taken as this share of the usual one.
_MIN_VOLUME = 0.05
# Detail is what a Gaussian of this σ removes. Its variance has a floor, as a share of the usual one.
_DETAIL_MM, _MIN_DETAIL = 3.0, 0.05
ANATOMY_ROWS = 2
_MEDIAN_VOXELS = 20_000


def standardise(values: Array, scaling: Scaling) -> Array:
    """Features in units of their spread, not centred, since a gain multiplies them from 0.

    Rows past the features, which describe the anatomy, are left as they are.
    """
    spread = np.r_[scaling.spread, np.ones(len(values) - len(scaling.spread))]
    return Scaling(np.zeros_like(spread), spread).apply(values)


def subsample(values: Array) -> Array:
    """Enough evenly spread values (..., n) for a median. An odd step does not fall in time with the grid."""
    return values[..., :: values.shape[-1] // _MEDIAN_VOXELS | 1]


def sample_points(scan: Scan, points: Array) -> Array:
    """The scan's features at points of the reference's space; NaN where its mask mostly is not."""
    own = points if scan.from_template is None else scan.from_template.at(points)
    values, cover = interpolate(scan.values, scan.indices, scan.grid, own)
    np.copyto(values, np.nan, where=cover < 0.5 - SNAP)
    return values


def block_means(scan: Scan, blocks: Grid) -> Scan:
    """The scan averaged onto a grid of blocks of its voxels, where they are half inside its mask."""
    size = round(blocks.voxel_mm3 / scan.grid.voxel_mm3)
    if size == 1:
        return scan
    to_block = np.linalg.solve(blocks.affine, scan.grid.affine)
    strides, flat = np.cumprod([1, *blocks.shape[:2]]), np.zeros((1, 1, 1), np.int32)
    for own, length in enumerate(scan.grid.shape):
        axis = np.abs(to_block[:3, own]).argmax()
        along = np.rint(to_block[axis, own] * np.arange(length) + to_block[axis, 3])
        # Voxels beyond the blocks end up past the last one.
        part = np.where((along >= 0) & (along < blocks.shape[axis]), along * strides[axis], blocks.size)
        flat = flat + part.astype(np.int32).reshape([-1 if a == 2 - own else 1 for a in range(3)])
    labels = np.minimum(flat.take(scan.indices), blocks.size, dtype=np.intp)
    counts = np.bincount(labels, minlength=blocks.size)[: blocks.size]
    kept = np.flatnonzero(2 * counts >= size)
    means = [np.bincount(labels, row)[kept] / counts[kept] for row in scan.values]
    return replace(scan, grid=blocks, indices=kept, values=np.array(means, np.float32))


def _log_volume(from_template: CoordinateMap, domain: Domain) -> Array:
    """The log of the subject's volume behind each voxel of the domain: the warp's log-Jacobian."""
    coarse = from_template.coordinates[::2, ::2, ::2]
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(np.ascontiguousarray(coarse[..., n])) for n in range(3))
    volume = np.abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
    grid = Grid(volume.shape, from_template.grid.affine @ np.diag([2.0, 2, 2, 1]))
    volume = CoordinateMap(grid, volume[..., None]).at(domain.positions)[:, 0]
    return np.asarray(np.log(np.maximum(volume, _MIN_VOLUME * grid.voxel_mm3)))


def _log_flatness(values: Array, domain: Domain) -> Array:
    """Minus the log of the local variance of fine detail: high where folds and tissue borders have faded."""
    support = domain.support(_DETAIL_MM)
    detail = values - domain.pool(values, _DETAIL_MM) / support
    variance = domain.pool(detail**2, _DETAIL_MM) / support
    return np.asarray(-np.log(variance + _MIN_DETAIL * np.median(subsample(variance)) + 1e-30) / 2)


def anatomy_rows(values: Array, domain: Domain, from_template: CoordinateMap) -> Array:
    """The log-Jacobian of the warp and the flatness of the first feature, each less the brain's median.

    Registration squeezes a mass until it looks like the template, but cannot give it fine detail.
    """
    present = np.flatnonzero(~np.isnan(values[0]))
    rows = np.full((ANATOMY_ROWS, len(domain)), np.nan, np.float32)
    if len(present):
        own = Domain.cropped(domain.grid, domain.indices[present])
        found = np.array([_log_volume(from_template, own), _log_flatness(values[0, present], own)])
        rows[:, present] = found - np.median(subsample(found), axis=1, keepdims=True)
    return rows


def sample_scan(domain: Domain, scan: Scan) -> Array:
    """A row for each feature, followed by the `anatomy_rows` of a scan that has a warp."""
    if scan.from_template is None:
        return sample_points(block_means(scan, domain.grid), domain.positions)
    # Interpolation reaches one voxel each way, so voxels of half the domain's size all count as they are.
    own = upright(scan.grid)
    blocks = in_blocks(own, np.ceil(WORKING_MM / 2 / own.spacing - 0.1))
    values = sample_points(block_means(scan, blocks), domain.positions)
    return np.vstack([values, anatomy_rows(values, domain, scan.from_template)])
