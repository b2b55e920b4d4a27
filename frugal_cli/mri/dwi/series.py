"""From a subject's diffusion volumes to one corrected series in the T1w's frame, and its tensors."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from frugal_cli.mri.anat.foreground import field_of_view, foreground, remove_shading
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.registration import linear
from frugal_cli.mri.registration.linear import BlockCorrelation, FixedBlocks
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions

# A b0 below this share of the brain's median has no signal to fit.
_MIN_SIGNAL = 0.08
# The header's alignment is kept unless a pose raises the score by this factor.
_MIN_GAIN = 1.005
# Below this correlation inside the brain, only a far better match of the outline overrules the header.
_POOR_CORRELATION, _MIN_OUTLINE_GAIN = 0.2, 0.1


def coefficient_of_variation(images: list[Array]) -> Array:
    """The standard deviation over images, over their mean. It is high in white matter."""
    mean = sum(images) / len(images)
    deviation = np.sqrt(sum((image - mean) ** 2 for image in images) / len(images))
    return np.asarray(deviation / (mean + 0.1 * np.mean(mean) + 1e-30))


@dataclass(frozen=True, eq=False)
class Series:
    """`data` is (x, y, z, n) in Fortran order; `measured` marks the voxels that every volume saw."""

    data: Array
    grid: Grid
    gradients: Gradients
    measured: Array

    def mean(self, volumes: Array) -> Volume:
        total = sum(self.data[..., index] for index in np.flatnonzero(volumes))
        return Volume(np.ascontiguousarray(total / volumes.sum(), np.float32), self.grid)

    def variation(self, volumes: Array) -> Array:
        return coefficient_of_variation([self.data[..., index] for index in np.flatnonzero(volumes)])

    def signals(self, volumes: Array, mask: Array) -> tuple[Array, Gradients]:
        """Some volumes' values (n, volumes) at the voxels of a mask, and their gradients."""
        columns = [self.data[..., index][mask] for index in np.flatnonzero(volumes)]
        return np.stack(columns, axis=1), self.gradients.take(volumes)

    def moved(self, matrix: Array, space: int) -> "Series":
        """The same voxels and directions in another frame, which a rigid matrix leads to."""
        grid = Grid(self.grid.shape, matrix @ self.grid.affine, space)
        return replace(self, grid=grid, gradients=self.gradients.rotated(matrix[:3, :3]))


def denoise(data: Array) -> Array:
    """DIPY's Marchenko–Pastur PCA (Veraart et al. 2016) of a run (x, y, z, n), within the head."""
    from dipy.denoise.localpca import mppca

    mean = Volume(data.mean(axis=3), Grid(data.shape[:3], np.diag([2.0, 2, 2, 1])))
    head = ndimage.binary_fill_holes(foreground(mean).dilated(4))
    radius = np.minimum(2 if data.shape[3] < 125 else 3, (np.array(head.shape) - 1) // 2)
    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        cleaned = mppca(data, mask=head, patch_radius=radius, suppress_warning=True)
    # DIPY leaves NaN or zero in voxels that no patch reached.
    return np.asfortranarray(np.where(head[..., None] & (cleaned > 0), cleaned, data), np.float32)


def signal_level(b0: Volume) -> float:
    """The gain of a run: its b0's median in the head."""
    head = foreground(b0).data & (b0.data > 0)
    return float(np.median(b0.data[head]) if head.any() else b0.data.max())


class _RegistrationImages:
    """Three images of a series that resemble a skull-stripped T1w.

    The mean weighted image has its outline. Within the brain, the negated b0 is dark in CSF, and
    the signal's variation over directions is bright in white matter.
    """

    def __init__(self, series: Series, used: Array, brain: Volume) -> None:
        weighted = used & ~series.gradients.b0
        b0, self.mean = series.mean(series.gradients.b0), remove_shading(series.mean(weighted))
        self.inner = [b0.with_data(-b0.data), b0.with_data(series.variation(weighted))]
        self.region = foreground(self.mean).dilated(6) & field_of_view(b0) & series.measured
        self.brain = brain.downsampled(1.5, blur=1)
        self.core = self.brain.with_data(self.brain.with_data(self.brain.data > 0).dilated(-4))

    def outline(self, blur: float, width: float) -> BlockCorrelation:
        blocks = FixedBlocks.of(self.mean.blurred(blur), self.region, spacing=max(0.8 * blur, 3), width=width)
        return BlockCorrelation(blocks, self.brain.downsampled(blur / 2, blur=blur))

    def interior(self, matrix: Array, blur: float) -> list[BlockCorrelation]:
        """Over the voxels that the matrix puts well inside the brain."""
        mask, points = self.region.copy(), voxel_positions(self.mean.grid, self.region)
        mask[self.region] = self.core.at(transformed(matrix, points), order=0)
        moving = self.brain.downsampled(blur / 2, blur=blur)
        spacing = max(0.8 * blur, 3)
        blocks = [FixedBlocks.of(one.blurred(blur), mask, spacing=spacing, width=24) for one in self.inner]
        return [BlockCorrelation(one, moving) for one in blocks]


def register(
    series: Series, used: Array, brain: Volume, *, trust_header: bool = False
) -> tuple[Array, float]:
    """The rigid matrix from the series' frame to that of a skull-stripped T1w, and their correlation."""
    fixed = _RegistrationImages(series, used, brain)
    if trust_header:
        return np.eye(4), linear.correlation(fixed.interior(np.eye(4), 3), np.eye(4))
    centre = voxel_positions(fixed.brain.grid, fixed.brain.data > 0).mean(axis=0)
    centres = centre + np.mgrid[-10:11:10, -20:21:10, -50:51:10].reshape(3, -1).T
    rotations = linear.rotation_grid(range(-40, 41, 20), (-20, 0, 20), (-20, 0, 20))
    found = linear.grid_search(fixed.outline(12, 60), rotations, centres, keep=16, apart=12)
    outline = fixed.outline(5, 24)
    best = linear.best_rigid_pose(
        fixed.outline(8, 40), lambda pose: [outline, *fixed.interior(pose, 5)], found, 4
    )
    interior = fixed.interior(best, 3)
    fine = [fixed.outline(3, 24), *interior]
    matrix, score = linear.refine(fine, best, linear.RIGID)
    header_score = np.mean([match.score(np.eye(4)) for match in fine])
    margin = _MIN_OUTLINE_GAIN if linear.correlation(interior, matrix) < _POOR_CORRELATION else 0
    if score <= _MIN_GAIN * header_score + margin:
        return register(series, used, brain, trust_header=True)
    return matrix, linear.correlation(interior, matrix)


def brain_mask(series: Series, brain: Volume) -> Array:
    """The voxels of a registered series that touch the T1w's brain mask and have signal."""
    near = brain.blurred(series.grid.spacing.max()).at(voxel_positions(series.grid)) > 0.02
    near = near.reshape(series.grid.shape) & series.measured
    b0 = series.mean(series.gradients.b0).data
    if not (with_signal := near & (b0 > 0)).any():
        return with_signal
    # Iron makes the pallidum and the nigra dark, but they are surrounded by signal.
    return np.asarray(with_signal & ndimage.binary_fill_holes(b0 > _MIN_SIGNAL * np.median(b0[with_signal])))


def tensors_at(tensors: Array, mask: Volume, points: Array, mm: float) -> tuple[Array, Array]:
    """Which positions the fitted voxels cover, and the tensors there, for voxels of `mm` millimetres.

    The one interpolation is a weighted mean of fitted tensors, so it keeps them positive definite.
    """
    weight = mask.blurred(mm).at(points)
    covered = weight > 0.5
    points, weight = points[covered], weight[covered]
    out, component = np.empty((len(points), 6), np.float32), np.zeros(mask.grid.shape, np.float32)
    for column in range(6):
        component[mask.data] = tensors[:, column]
        out[:, column] = mask.with_data(component).blurred(mm).at(points) / weight
    return covered, out
