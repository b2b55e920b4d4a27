"""The MNI template, and its registration to a T1w scan of a whole head or of a brain alone."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.foreground import foreground, remove_shading
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration import linear
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.deformation import Level, deform
from frugal_cli.mri.registration.linear import BlockCorrelation, FixedBlocks
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box, transformed, voxel_positions

MAP_MM = 2.0
# The template has no skull. Its dark rim stands for the CSF and bone around a brain.
_RIM_MM = 3.0
# The template is larger than most brains.
_USUAL_SCALE = 0.93
_SEARCH_STEP_MM = 12.0
# The intracranial volume of a head of the template's size: the mean of DLMUSE's, scaled, in 100 IXI scans.
_TEMPLATE_HEAD_MM3 = 2.038e6
# Each level's voxel size and number of steps.
_COARSE_LEVEL, _FINE_LEVELS = (8, 30), ((4, 30), (2, 20))
# The coarse level keeps this far inside the brain where a scalp lies over it: blurred, the edge of the
# scalp looks like that of the cortex.
_COARSE_MARGIN_MM = -6.0
# The fine levels need only a mild bias correction, as their windows are small. A narrower kernel would take
# the dark ventricles for bias, and shift the borders of the nuclei beside them.
_FINE_SHADING_SIGMA_MM = 50.0
# The warp would follow a strong bias, as at 7 T, and cut off the dark cortex. So a narrow kernel fades in as
# the shading that the mild correction leaves rises over these ratios. Most scans are below both.
_STRONG_SHADING_SIGMA_MM, _STRONG_SHADING = 15.0, (1.75, 2.0)
_CENTRE, _CENTRE_RADIUS_MM = np.array([0, -20, 10]), 35.0
# The template is an average, and so as blurred as a scan with voxels of this size.
_TEMPLATE_BLUR_MM = 2.7
# How far from the brain the scalp is looked for, and over what distance its intensity is averaged.
_SCALP_MM = (5.0, 16.0)
_SCALP_SIGMA_MM = 20.0
# The least mean intensity there, with white matter near 1.
_MIN_SCALP = 0.2


@dataclass(frozen=True, eq=False)
class MniTemplate:
    """On one 2 mm grid: the T1w, with white matter near 1, and each voxel's share of brain and tissue."""

    t1w: Volume
    brain: Volume
    grey: Volume
    white: Volume


@dataclass(frozen=True, eq=False)
class Normalisation:
    """`correlation` is the mean local one after warping; `folded` and `in_view` are shares of the brain."""

    from_template: CoordinateMap
    to_template: CoordinateMap
    matrix: Array
    correlation: float
    folded: float
    in_view: float

    @property
    def head_size_mm3(self) -> float:
        """The intracranial volume, estimated from the affine scaling (Buckner et al. 2004)."""
        return float(_TEMPLATE_HEAD_MM3 * abs(np.linalg.det(self.matrix)))


def _candidate_centres(scan: Volume) -> Array:
    """Where the centre of the brain could be: well inside the head."""
    head = foreground(scan.downsampled(4), blur=4)
    depth = head.with_data(gaussian(np.pad(head.data, 1), 25 / head.grid.spacing)[1:-1, 1:-1, 1:-1])
    depth = depth.downsampled(_SEARCH_STEP_MM, blur=1)
    count = min(1200, int((depth.data >= 0.75 * depth.data.max()).sum()))
    return voxel_positions(depth.grid)[np.argsort(-depth.data.ravel(), kind="stable")[:count]]


def _align(template: MniTemplate, scan: Volume, start: Array | None = None) -> Array:
    """The affine matrix from the template to the scan. Without a `start`, the brain is searched for."""
    region = template.brain.dilated(_RIM_MM)

    def match(blur: float, spacing: float, width: float) -> BlockCorrelation:
        fixed = FixedBlocks.of(template.t1w.blurred(blur), region, spacing=spacing, width=width)
        return BlockCorrelation(fixed, scan.downsampled(blur / 2, blur=blur))

    if start is None:
        rotations = _USUAL_SCALE * linear.rotation_grid(range(-45, 46, 18), (-24, 0, 24), (-24, 0, 24))
        starts = linear.grid_search(match(14, 14, 56), rotations, _candidate_centres(scan), keep=16, apart=15)
        starts = linear.best_refined([match(9, 8, 40)], starts, linear.SIMILARITY, keep=4)
        start = linear.best_refined([match(6, 6, 30)], starts, linear.AFFINE)[0]
    return linear.refine([match(4, 4, 24)], start, linear.AFFINE)[0]


def _shading(template: MniTemplate, scan: Volume, matrix: Array) -> float:
    """The ratio of the brain's centre to its darkest part, each relative to the template."""
    coarse = template.t1w.downsampled(4)
    points = voxel_positions(coarse.grid)
    aligned = scan.blurred(4).at(transformed(matrix, points)).reshape(coarse.grid.shape)
    brain = (template.brain.downsampled(4).data > 0.9) & (aligned > 0)
    central = np.linalg.norm(points[brain.ravel()] - _CENTRE, axis=1) < _CENTRE_RADIUS_MM
    if not central.any():
        return 1.0
    own, usual = gaussian(np.array([aligned, coarse.data]) * brain, _STRONG_SHADING_SIGMA_MM / 4)[:, brain]
    return float(np.median((own / usual)[central]) / np.quantile(own / usual, 0.02))


def _blurred_like_scan(template: Volume, matrix: Array, grid: Grid) -> Volume:
    """The template at the scan's resolution, so that the warp does not fit the blur of thick slices."""
    edges = np.linalg.solve(matrix @ template.grid.affine, grid.affine)[:3, :3]
    # A voxel's box and its linear interpolation have a variance of 1/12 + 1/6 of its squared edge.
    excess = (edges**2).sum(axis=1) - (MAP_MM / template.grid.spacing / _USUAL_SCALE) ** 2
    return template.with_data(gaussian(template.data, np.sqrt(np.maximum(excess, 0) / 4)))


def _skull_stripped(template: MniTemplate, aligned: Array, in_view: Array) -> Array:
    """Where no scalp surrounds the brain, in a scan that is aligned to the template.

    There the brain's outline is its strongest edge. Every level must include it, or in a scan of low
    contrast it is pulled inwards, onto the template's grey-white boundary.
    """
    inner, outer = (template.brain.dilated(mm) for mm in _SCALP_MM)
    excess = (aligned - np.float32(_MIN_SCALP)) * (outer & ~inner & in_view)
    return np.asarray(gaussian(excess, _SCALP_SIGMA_MM / template.brain.grid.spacing) < 0)


def _subject_grid(positions: Array, space: int) -> Grid:
    """Voxels along the world's axes, around the positions of the brain."""
    low, high = np.floor(positions.min(axis=0)) - 10, positions.max(axis=0) + 10
    affine = np.diag([MAP_MM, MAP_MM, MAP_MM, 1])
    affine[:3, 3] = low
    return Grid(tuple(int(size) + 2 for size in (high - low) / MAP_MM), affine, space)


def normalise(template: MniTemplate, scan: Volume) -> Normalisation:
    """Search for the brain's pose, fit an affine matrix, then deform from 8 mm down to 2 mm."""
    small = scan.downsampled(MAP_MM)
    unshaded, mildly_unshaded = remove_shading(small), remove_shading(small, _FINE_SHADING_SIGMA_MM)
    matrix = _align(template, unshaded)
    if share := np.float32(np.interp(_shading(template, mildly_unshaded, matrix), _STRONG_SHADING, (0, 1))):
        flat = remove_shading(small, _STRONG_SHADING_SIGMA_MM)
        small = small.with_data(share * flat.data + (1 - share) * mildly_unshaded.data)
        unshaded, mildly_unshaded = remove_shading(small), remove_shading(small, _FINE_SHADING_SIGMA_MM)
        matrix = _align(template, unshaded, matrix)
    brain = template.brain.data > 0.5
    view = scan.with_data(np.broadcast_to(True, scan.grid.shape))
    positions = transformed(matrix, voxel_positions(template.t1w.grid))
    in_view = view.at(positions, order=0).reshape(brain.shape)
    whole = template.brain.dilated(_RIM_MM)
    outline = whole & _skull_stripped(template, unshaded.at(positions).reshape(brain.shape), in_view)
    box = bounding_box(brain, 4)
    fixed = _blurred_like_scan(template.t1w.cropped(box), matrix, scan.grid)

    def level(moving: Volume, compared: Array, mm: float, steps: int) -> Level:
        weight = fixed.with_data((compared & in_view)[box]).downsampled(mm, blur=1)
        return Level(fixed.downsampled(mm), weight.data, moving.blurred(max(mm, _TEMPLATE_BLUR_MM)), steps)

    levels = [level(unshaded, template.brain.dilated(_COARSE_MARGIN_MM) | outline, *_COARSE_LEVEL)]
    levels += [level(mildly_unshaded, whole, *one) for one in _FINE_LEVELS]
    deformation = deform(levels, matrix)
    from_template = deformation.forward(template.t1w.grid)
    moved = unshaded.at(from_template.coordinates[box].reshape(-1, 3))
    warped = fixed.with_data(moved.reshape(fixed.grid.shape))
    blocks = FixedBlocks.of(fixed, (brain & in_view)[box], spacing=MAP_MM, width=24)
    return Normalisation(
        from_template,
        deformation.inverse(_subject_grid(from_template.coordinates[brain], scan.grid.space)),
        matrix,
        correlation=linear.correlation([BlockCorrelation(blocks, warped)], np.eye(4)),
        folded=float(np.mean(deformation.jacobian_determinant()[brain[box]] <= 0)),
        in_view=float(in_view[brain].mean()),
    )
