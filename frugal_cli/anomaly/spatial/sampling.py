"""From a subject's scan to its values on the domain of a spatial reference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.scan import Scan, covered_parts
from frugal_cli.anomaly.spatial.domain import SNAP, Domain, Interpolator
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mri.registration.carrying import volume_ratios
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.grid import Grid, in_blocks, subgrid, upright

ANATOMY = ("log_jacobian", "flatness")
_MEDIAN_VOXELS = 20_000


def standardise(values: Array, scaling: Scaling) -> Array:
    """Features in units of their spread, not centred, since a gain multiplies them from 0.

    The channels of anatomy are left as they are.
    """
    spread = np.r_[scaling.spread, np.ones(len(values) - len(scaling.spread))]
    return Scaling(np.zeros_like(spread), spread).apply(values)


def subsample(values: Array) -> Array:
    """Enough evenly spread values (..., n) for a median. An odd step does not fall in time with the grid."""
    return values[..., :: values.shape[-1] // _MEDIAN_VOXELS | 1]


def robust_z(values: Array, some: Array) -> Array:
    """In robust standard deviations from the median, both of `some` of this subject's own values."""
    if not len(some):
        return values
    centre = np.median(some)
    # Where most values are equal, any other one is far out.
    spread = max(SD_PER_MAD * np.median(np.abs(some - centre)), 1e-3 * some.std(), 1e-12)
    return np.asarray((values - centre) / np.float32(spread))


def block_means(values: Array, indices: Array, grid: Grid, blocks: Grid) -> tuple[Array, Array]:
    """Values averaged onto a grid of blocks of voxels, and the blocks that they fill at least half of."""
    size = round(blocks.voxel_mm3 / grid.voxel_mm3)
    if size == 1:
        return values, indices
    to_block = np.linalg.solve(blocks.affine, grid.affine)
    strides, flat = np.cumprod([1, *blocks.shape[:2]]), np.zeros((1, 1, 1), np.int32)
    for own, length in enumerate(grid.shape):
        axis = np.abs(to_block[:3, own]).argmax()
        along = np.rint(to_block[axis, own] * np.arange(length) + to_block[axis, 3])
        # Voxels beyond the blocks end up past the last one.
        part = np.where((along >= 0) & (along < blocks.shape[axis]), along * strides[axis], blocks.size)
        flat = flat + part.astype(np.int32).reshape([-1 if a == 2 - own else 1 for a in range(3)])
    labels = np.minimum(flat.take(indices), blocks.size, dtype=np.intp)
    counts = np.bincount(labels, minlength=blocks.size)[: blocks.size]
    kept = np.flatnonzero(2 * counts >= size)
    return np.array([np.bincount(labels, row)[kept] / counts[kept] for row in values], np.float32), kept


def _log_jacobian(from_template: CoordinateMap, domain: Domain, floor: float) -> Array:
    """The log of the subject's volume over the template's, at each voxel of the domain."""
    grid = subgrid(from_template.grid, (slice(None, None, 2),) * 3)
    ratios = volume_ratios(CoordinateMap(grid, from_template.coordinates[::2, ::2, ::2]))
    return np.asarray(
        np.log(np.maximum(CoordinateMap(grid, ratios[..., None]).at(domain.positions)[:, 0], floor))
    )


def _flatness(values: Array, domain: Domain, detail_mm: float, floor: float) -> Array:
    """Minus the log of the local SD of fine detail: high where folds and tissue borders have faded.

    Registration squeezes a mass until it looks like the template, but cannot give it fine detail.
    """
    variance = domain.smooth((values - domain.smooth(values, detail_mm)) ** 2, detail_mm)
    return np.asarray(-np.log(variance + floor * np.median(subsample(variance)) + 1e-30) / 2)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Reads a scan on a domain: a row for each feature and, `with_anatomy`, for each of `ANATOMY`.

    A feature is NaN at a voxel that it covers less than half of.
    """

    domain: Domain
    parameters: BaselineParameters
    with_anatomy: bool

    def _blocks(self, scan: Scan) -> Grid:
        if not self.parameters.block_averaging:
            return scan.grid
        if scan.from_template is None:
            return self.domain.grid
        # Interpolation reaches one voxel each way, so voxels of half the domain's size all count as they are.
        own = upright(scan.grid)
        return in_blocks(own, np.ceil(self.parameters.working_mm / 2 / own.spacing - 0.1))

    def _features(self, scan: Scan) -> Array:
        points, blocks = self.domain.positions, self._blocks(scan)
        if round(blocks.voxel_mm3 / scan.grid.voxel_mm3) == 1:
            blocks = scan.grid
        interpolate = Interpolator(blocks, scan.from_template.at(points) if scan.from_template else points)
        sampled = np.full((len(scan.features), len(points)), np.nan, np.float32)
        for rows, values, indices in covered_parts(scan.features, scan.indices):
            values, cover = interpolate(*block_means(values, indices, scan.grid, blocks))
            np.copyto(values, np.nan, where=cover < 0.5 - SNAP)
            sampled[rows] = values
        return sampled

    def _centred(self, covered: Array, measure: Callable[[Domain], Array]) -> Array:
        """A measure of the `covered` voxels, less its median over them."""
        row = np.full(len(self.domain), np.nan, np.float32)
        if covered.any():
            values = measure(Domain.cropped(self.domain.grid, self.domain.indices[covered]))
            row[covered] = values - np.median(subsample(values))
        return row

    def anatomy(self, features: Array, structural: Array, warp: CoordinateMap) -> list[Array]:
        p, known = self.parameters, ~np.isnan(structural)
        any_feature = np.any(~np.isnan(features), axis=0)
        return [
            self._centred(any_feature, lambda own: _log_jacobian(warp, own, p.min_jacobian)),
            self._centred(known, lambda own: _flatness(structural[known], own, p.detail_mm, p.min_detail)),
        ]

    def __call__(self, scan: Scan) -> Array:
        features = self._features(scan)
        if not (self.with_anatomy and scan.from_template):
            return features
        structural = features[scan.channels.features.index(scan.channels.structural)]
        return np.vstack([features, *self.anatomy(features, structural, scan.from_template)])
