"""A FLAIR or T2w scan, registered to the T1w, bias-corrected, and scaled by normal white matter.

The bias field is a polynomial in the log of the intensity. It is fitted to each voxel's residual from
the median of its T1w intensity bin. Robust (Tukey) weights keep lesions out of the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.anat.foreground import fill_holes_by_slice, foreground
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.polynomials import PolynomialBasis, fit_field
from frugal_cli.mri.registration import linear
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.linear import BlockCorrelation, FixedBlocks
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.grid import transformed, voxel_positions
from frugal_cli.runtime.spare_cores import soon

# The identity is kept, which spares an interpolation, unless a pose raises the score by this factor and
# moves the brain this far.
_MIN_GAIN, _MIN_MOVE_MM = 1.02, 0.75
_GREY, _WHITE, _FLUID = 1, 2, 3
_SAMPLE_MM = 3.0
_MIN_SAMPLES = 200
_T1W_BINS = 8
_DEGREE = 3
_BASIS, _RIDGE = PolynomialBasis(_DEGREE), 1e-4
_STEPS_PER_DEGREE = 3
# Tukey's biweight falls to 0 at this many standard deviations.
_OUTLIER_SD = 3.5
# Lesions have soft edges. A voxel gets no weight where, within a Gaussian of this σ, this share of the
# tissue is a bright outlier.
_HALO_MM, _HALO_SHARE = 9.0, 0.15


@dataclass(frozen=True, eq=False)
class CorrectedScan:
    """`matrix` takes the T1w's world positions to the scan's. `gain` is in the T1w's frame."""

    scan: Volume
    measured: Volume
    matrix: Array
    gain: CoordinateMap
    metrics: dict[str, float]

    def at(self, points: Array, mm: float) -> Array:
        """Corrected values for voxels of `mm` millimetres, with NaN where the scan has no data."""
        values = _sample_measured(self.scan, self.measured, transformed(self.matrix, points), mm)
        return np.asarray(values / self.gain.at(points)[:, 0])


def _measured(scan: Volume) -> Volume:
    """Zeros are padding or a stripped skull, unless data surround them, as around suppressed CSF."""
    thickest = 2 - int(scan.grid.spacing.round(2)[::-1].argmax())
    return scan.with_data(fill_holes_by_slice(scan.data != 0, thickest))


def _sample_measured(scan: Volume, measured: Volume, points: Array, mm: float) -> Array:
    """Normalised interpolation, so that the zeros beyond the measured voxels do not darken the edge."""
    share = measured.blurred(mm).at(points)
    return np.where(share > 0.5, scan.blurred(mm).at(points) / np.maximum(share, 0.5), np.float32(np.nan))


def _register(scan: Volume, measured: Volume, brain: Brain) -> tuple[Array, float]:
    """By local correlation of either sign, since tissues swap their order between contrasts."""
    t1w, scan = brain.t1w.downsampled(2), scan.downsampled(2)
    inside = brain.t1w.with_data(brain.mask).downsampled(2).data > 0.9
    points = voxel_positions(t1w.grid, inside)

    def match(blur: float, width: float, matrix: Array | None = None) -> BlockCorrelation:
        mask = inside.copy()
        if matrix is not None:
            mask[inside] = measured.at(transformed(matrix, points), order=0)
        blocks = FixedBlocks.of(t1w.blurred(blur), mask, spacing=blur, width=width)
        return BlockCorrelation(blocks, scan.downsampled(blur / 2, blur=blur), signed=False)

    coarse = scan.downsampled(4)
    head = foreground(coarse).data | (coarse.data == coarse.data.max())
    centre = voxel_positions(coarse.grid, head).mean(0)
    centres = centre + np.mgrid[-10:11:10, -30:21:10, -20:61:10].reshape(3, -1).T
    rotations = linear.rotation_grid(range(-30, 31, 15), (-15, 0, 15), (-15, 0, 15))
    found = linear.grid_search(match(12, 48), rotations, centres, keep=12, apart=12)
    middle = [match(4, 16)]
    best = linear.best_rigid_pose(match(8, 32), lambda _: middle, found, 2)
    fine = [match(3, 12, best)]
    matrix, score = linear.refine(fine, best, linear.RIGID)
    moved = linear.rms_displacement(matrix, np.eye(4), points)
    if score <= _MIN_GAIN * fine[0].score(np.eye(4)) or moved < _MIN_MOVE_MM:
        matrix = np.eye(4)
    return matrix, linear.correlation(fine, matrix)


def _mirrored(volume: Volume) -> Volume:
    """With left and right swapped about the middle of its grid."""
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * volume.grid.to_world((np.array(volume.grid.shape) - 1) / 2)[0]
    return volume.pulled_back(mirror)


def _tissue_ratios(scan: CorrectedScan, tissues: Volume, t1w: Volume) -> dict[str, float]:
    """Grey matter and CSF over white matter. Of CSF, the half that is darkest on the T1w is the purest."""
    points, classes = voxel_positions(tissues.grid, tissues.data > 0), tissues.data[tissues.data > 0]
    values, fluid = scan.at(points, 1.0), classes == _FLUID
    darkness = t1w.at(points)
    pure = fluid & (darkness <= np.median(darkness[fluid])) if fluid.any() else fluid
    found = {"grey_to_white": values[classes == _GREY], "fluid_to_white": values[pure]}
    return {name: float(np.nanmedian(own)) for name, own in found.items() if np.isfinite(own).any()}


def _terms(points: Array, low: Array, high: Array) -> Array:
    """The field's terms (terms, n) at points (n, 3) of a box."""
    return _BASIS.at((2 * (points - low) / np.maximum(high - low, 1) - 1).T)


def _fit_bias(logs: Array, bins: Array, terms: Array, where: Volume) -> tuple[Array, Array]:
    """The field's coefficients, and which samples, the voxels of the mask `where`, are inliers.

    The degree rises step by step, so that a lesion is rejected before the field is flexible enough to fit it.
    """
    members = [bins == index for index in np.unique(bins)]
    coefficients, weights = np.zeros(len(terms)), np.ones(len(logs))
    levels, sds = np.zeros((2, len(logs)))
    sigma, bright = _HALO_MM / where.grid.spacing, np.zeros(where.grid.shape, np.float32)
    tissue = gaussian(where.data, sigma)[where.data]
    for degree in np.repeat(np.arange(0, _DEGREE + 1), _STEPS_PER_DEGREE):
        corrected = logs - coefficients @ terms
        for member in members:
            kept = corrected[member & (weights > 0)]
            kept = kept if kept.size else corrected[member]
            level = np.median(kept)
            # Lesions and CSF widen one side only.
            sides = np.abs(np.quantile(kept, [0.25, 0.75]) - level)
            levels[member], sds[member] = level, max(SD_PER_MAD * sides.min(), 0.01)
        deviations = (corrected - levels) / (_OUTLIER_SD * sds)
        bright[where.data] = deviations > 1
        halo = gaussian(bright, sigma)[where.data] > _HALO_SHARE * tissue
        weights = np.maximum(1 - deviations**2, 0) ** 2 / sds**2 * (~halo | (halo.mean() > 0.5))
        used = _BASIS.degrees <= degree
        ridge = _RIDGE * _BASIS.degrees[used]
        coefficients[used] = fit_field(terms[used], logs - levels, weights / weights.sum(), ridge)
    return coefficients, weights > 0


def correct_contrast(scan: Volume, brain: Brain, name: str) -> CorrectedScan:
    measured = _measured(scan)
    if_mirrored = soon(lambda: _register(_mirrored(scan), _mirrored(measured), brain)[1])
    matrix, final_correlation = _register(scan, measured, brain)
    tissues = brain.t1w.with_data(brain.tissues).downsampled(_SAMPLE_MM, blur=1e-3)
    in_brain = tissues.data > 0
    points, classes = voxel_positions(tissues.grid, in_brain), tissues.data[in_brain]
    values = _sample_measured(scan, measured, transformed(matrix, points), _SAMPLE_MM)
    coverage = float(np.isfinite(values).mean())
    usable = (values > 0) & np.isin(classes, (_GREY, _WHITE))
    points, values, white = points[usable], values[usable].astype(float), classes[usable] == _WHITE
    if white.sum() < _MIN_SAMPLES:
        raise RunError(
            f"the {name} scan covers almost no white matter. Check that it is of this person's head."
        )
    t1w = brain.t1w.blurred(_SAMPLE_MM).at(points)
    bins = np.searchsorted(np.quantile(t1w, np.arange(1, _T1W_BINS) / _T1W_BINS), t1w)
    box = points.min(axis=0), points.max(axis=0)
    terms = _terms(points, *box)
    in_brain[in_brain] = usable
    coefficients, normal = _fit_bias(np.log(values), bins, terms, tissues.with_data(in_brain))
    fitted = coefficients @ terms
    level = np.median((values / np.exp(fitted))[white & normal if (white & normal).any() else white])
    field = coefficients @ _terms(voxel_positions(tissues.grid), *box)
    gain = level * np.exp(np.clip(field, fitted.min(), fitted.max())).reshape(*tissues.grid.shape, 1)
    metrics = {
        "correlation": final_correlation,
        "coverage": coverage,
        "moved_mm": linear.rms_displacement(matrix, np.eye(4), points),
        "bias_ratio": float(np.exp(np.diff(np.quantile(fitted, [0.02, 0.98]))[0])),
    }
    gain_map = CoordinateMap(tissues.grid, gain.astype(np.float32))
    corrected = CorrectedScan(scan, measured, matrix, gain_map, metrics)
    mirror_gain = if_mirrored() - final_correlation
    checks = {"mirror_gain": mirror_gain, **_tissue_ratios(corrected, tissues, brain.t1w)}
    return replace(corrected, metrics=metrics | checks)
