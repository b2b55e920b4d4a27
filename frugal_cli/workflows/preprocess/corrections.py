"""From a subject's raw diffusion runs to one corrected series in the T1w's frame."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.diffusion_runs import DiffusionFiles, require_a_tensor
from frugal_cli.mri.anat.foreground import head_mask
from frugal_cli.mri.dwi.checks import better_axes, discontinuities
from frugal_cli.mri.dwi.gradients import Gradients, fsl_frame, join_gradients
from frugal_cli.mri.dwi.motion import Motion, estimate_motion
from frugal_cli.mri.dwi.resampling import Resampler, VolumeTransform, head_grid, mean_on, volume_transforms
from frugal_cli.mri.dwi.series import Series, coefficient_of_variation, register
from frugal_cli.mri.dwi.slices import find_lost_slices, replace_slices
from frugal_cli.mri.dwi.susceptibility import DistortionField, field_from_pair, field_from_t1w, voxel_axis
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.preprocess.diffusion_scans import RawVolumes, read_volumes
from frugal_cli.workflows.preprocess.work import SubjectWork

_IDENTITY = VolumeTransform(np.eye(4), np.eye(4), np.zeros(3), 0)
# A raw volume before and after a repair, by the name of the repair.
_RawPairs = dict[str, tuple[Volume, Volume]]


@dataclass(frozen=True, eq=False)
class CorrectedSeries:
    """`used` marks the volumes to fit. `shift` (mm) and the `comparisons` are on the series' voxels.

    A comparison is an image before and after one correction, for the page.
    """

    series: Series
    used: Array
    shift: Array | None
    comparisons: dict[str, tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class _PhaseDirection:
    """The volumes of one phase-encoding direction.

    `before` leads from the output's frame to their first b0, and `polarity` scales the distortion field.
    """

    scans: RawVolumes
    motion: Motion
    lost: dict[int, Array]
    before: Array
    polarity: float = 0.0

    def transforms(self, grid: Grid) -> list[VolumeTransform]:
        phase = self.scans.first.phase
        displacement = np.zeros(3) if phase is None else abs(self.polarity) * phase
        return volume_transforms(self.motion, grid, self.before, displacement, self.polarity)

    def b0_transform(self, grid: Grid) -> VolumeTransform:
        return self.transforms(grid)[int(self.scans.gradients.b0.argmax())]

    def mean_b0(self, grid: Grid) -> Volume:
        b0 = self.scans.gradients.b0
        return mean_on(
            grid, [self.scans.volumes[index] for index in np.flatnonzero(b0)], self.motion.rigid[b0]
        )


def _file_slices(scans: RawVolumes, index: int, slices: Array) -> str:
    """Slice numbers for a message, in the file's own order."""
    run, position = scans.origins[index]
    grid = scans.volumes[index].grid
    axis, sign = voxel_axis(grid, run.slice_normal)
    if sign != voxel_axis(run.image.grid, run.slice_normal)[1]:
        slices = grid.shape[axis] - 1 - slices[::-1]
    return f"volume {position} of {run.image.path.name} (slices {listing(slices)})"


def _align(work: SubjectWork, scans: RawVolumes, comparisons: _RawPairs) -> _PhaseDirection:
    """Motion and eddy currents. Lost slices disturb both, so they are estimated again after any repair."""
    options, volumes, gradients, normal = (
        work.options,
        scans.volumes,
        scans.gradients,
        scans.first.slice_normal,
    )

    def estimate() -> Motion:
        if not options.motion_correction:
            return Motion.none(len(volumes))
        with work.stage("motion_correction"):
            return estimate_motion(volumes, gradients, scans.first.phase if options.eddy_correction else None)

    motion = estimate()
    with work.stage("lost_slices"):
        lost = find_lost_slices(volumes, gradients, motion.matrices, normal) if options.replace_slices else {}
        if lost:
            worst = volumes[max(lost, key=lambda index: len(lost[index]))]
            comparisons.setdefault("slices", (worst.with_data(worst.data.copy()), worst))
            replace_slices(volumes, gradients, motion.matrices, normal, lost)
            where = listing(_file_slices(scans, *one) for one in lost.items())
            warn(
                "lost-slices",
                f"{work.name}: slices that lost their signal are replaced in {where}, counted from 0.",
            )
    return _PhaseDirection(scans, estimate() if lost else motion, lost, np.eye(4))


def _relative_rms(first: Array, second: Array, head: Array) -> float:
    """The root mean square difference, over the mean intensity."""
    return float(np.sqrt(np.mean((first - second)[head] ** 2)) / np.mean((first + second)[head] / 2))


def _field_from_reverse(
    work: SubjectWork, main: _PhaseDirection, reverse: _PhaseDirection, grid: Grid
) -> tuple[DistortionField, list[_PhaseDirection]]:
    first, phase = main.scans.first, main.scans.first.phase
    assert phase is not None
    ratio = first.readout_ratio(reverse.scans.first)
    b0, other = main.mean_b0(grid), reverse.mean_b0(reverse.scans.b0.grid)
    field, matrix, gain = field_from_pair(b0, other, phase, ratio, motion=work.options.motion_correction)
    for volume in (other, *reverse.scans.volumes):
        np.multiply(volume.data, gain, out=volume.data)
    pair = [replace(main, polarity=1.0), replace(reverse, before=matrix, polarity=-ratio)]
    images = main.mean_b0(main.scans.b0.grid), other
    raw = [Resampler(grid)(image, _IDENTITY) for image in images]
    resample = Resampler(grid, field)
    corrected = [resample(image, one.b0_transform(grid)) for image, one in zip(images, pair, strict=True)]
    head = head_mask(b0).data & raw[1][1] & corrected[1][1]
    for when, (one, two) in (("before", raw), ("after", corrected)):
        work.metrics[f"b0_difference_{when}"] = _relative_rms(one[0], two[0], head) if head.any() else np.nan
    return field, pair


def _merge(
    directions: list[_PhaseDirection], grid: Grid, field: DistortionField | None, *, release: bool
) -> tuple[Series, Array]:
    """The series, and each gradient's rotation (n, 3, 3). `release` frees the raw volumes on the way."""
    gradients, resample = join_gradients([one.scans.gradients for one in directions]), Resampler(grid, field)
    data, measured = np.empty((*grid.shape, len(gradients)), np.float32, order="F"), np.ones(grid.shape, bool)
    rotations: list[Array] = []
    for direction in directions:
        volumes = direction.scans.volumes if release else list(direction.scans.volumes)
        for transform in direction.transforms(grid):
            data[..., len(rotations)], seen = resample(volumes.pop(0), transform)
            measured &= seen
            # A head rotated by R feels the scanner's gradient g along Rᵀg.
            rotations.append(transform.rigid[:3, :3].T)
    return Series(data, grid, gradients.rotated(np.array(rotations)), measured), np.array(rotations)


def _repair_bvec_axes(
    work: SubjectWork, series: Series, used: Array, rotations: Array, stored: Grid
) -> Series:
    """The series with a flipped or swapped axis of its bvec file undone."""
    mean = series.mean(used & series.gradients.weighted)
    mask, frame = head_mask(mean).data & series.measured, fsl_frame(stored.affine)
    if not mask.any():
        return series
    scores = discontinuities(*series.signals(used, mask), mean.with_data(mask), frame)
    if (axes := better_axes(scores)) is None:
        return series
    rows = ", ".join(f"{'-' * int(row.sum() < 0)}{'xyz'[np.abs(row).argmax()]}" for row in axes)
    warn(
        "bvec-axes",
        f"{work.name}: the fibres are continuous only if the bvec rows x, y, z are read as {rows} "
        f"(discontinuity {scores.min():.3f} against {scores[0]:.3f}). They are read so. "
        "Check the conversion.",
    )
    repair = rotations @ frame @ axes @ frame.T @ rotations.transpose(0, 2, 1)
    return replace(series, gradients=series.gradients.rotated(repair))


def _uncorrected(volume: Volume, grid: Grid) -> Array:
    return Resampler(grid)(volume, _IDENTITY)[0]


def _shown_volumes(gradients: Gradients) -> list[int]:
    """Up to 20 volumes of the lowest shell, for the motion figure."""
    members = np.flatnonzero(gradients.shells == gradients.shells[gradients.weighted].min())
    return list(members[:: len(members) // 21 + 1])


def _resample(
    directions: list[_PhaseDirection], grid: Grid, field: DistortionField | None, raw_pairs: _RawPairs
) -> tuple[Series, Array, dict[str, tuple[Array, Array]]]:
    """As `_merge`, which frees the raw volumes, and an image before and after each correction."""
    comparisons = {name: (_uncorrected(a, grid), _uncorrected(b, grid)) for name, (a, b) in raw_pairs.items()}
    main = directions[0]
    if field is not None:
        after = Resampler(grid, field)(main.scans.b0, main.b0_transform(grid))[0]
        comparisons["susceptibility"] = _uncorrected(main.scans.b0, grid), after
    shown = _shown_volumes(main.scans.gradients)
    raw = coefficient_of_variation([_uncorrected(main.scans.volumes[index], grid) for index in shown])
    series, rotations = _merge(directions, grid, field, release=True)
    if any(not np.array_equal(one.eddy @ one.rigid, np.eye(4)) for one in main.transforms(grid)):
        comparisons["motion"] = raw, coefficient_of_variation([series.data[..., i] for i in shown])
    return series, rotations, comparisons


def _record_motion(work: SubjectWork, directions: list[_PhaseDirection]) -> None:
    options = work.options
    lost = [len(one.lost.get(index, ())) for one in directions for index in range(len(one.motion.rigid))]
    work.metrics |= {"volumes_left_out": sum(one.scans.left_out for one in directions)}
    work.metrics |= {"lost_slices": sum(lost)} if options.replace_slices else {}
    if not options.motion_correction:
        return
    rigid = np.concatenate([one.motion.rigid @ one.before for one in directions])
    moved = np.concatenate([one.motion.rigid_mm for one in directions])
    eddy = np.concatenate([one.motion.eddy_mm for one in directions])
    values = np.c_[rigid[:, :3, 3], Rotation.from_matrix(rigid[:, :3, :3]).as_euler("xyz"), moved, eddy]
    names = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "displacement", "eddy_displacement")
    bvals = np.concatenate([one.scans.gradients.bvals for one in directions])
    columns = dict(zip(names, values.T.round(6), strict=True))
    write_table(work.files["motion"], {"bval": bvals, **columns, "lost_slices": lost})
    work.metrics |= {"mean_motion_mm": moved.mean(), "largest_motion_mm": moved.max()}
    if options.eddy_correction and directions[0].scans.first.phase is not None:
        work.metrics["largest_eddy_mm"] = eddy.max()


def correct_series(work: SubjectWork, files: DiffusionFiles, brain: Volume, space: int) -> CorrectedSeries:
    """`brain` is the skull-stripped T1w, and `space` the code of its frame."""
    options, groups = work.options, filter(None, (files.main, files.reverse))
    with work.stage("dwi_denoising" if options.denoise_dwi else "reading"):
        scans = [read_volumes(work.name, group, denoise=options.denoise_dwi) for group in groups]
    fitted, first = len(files.fitted), scans[0].first
    gradients = join_gradients([one.gradients for one in scans[:fitted]])
    used = require_a_tensor(gradients, f"Without its faulty volumes, {first.run.bval}", options.b0_threshold)
    if not scans[0].gradients.weighted.any():
        raise InputError(f"{first.image.path} has no sound weighted volume. Convert the scan again.")
    raw_pairs: _RawPairs = {}
    directions = [_align(work, one, raw_pairs) for one in scans]
    grid, field = head_grid(scans[0].b0), None

    def coregistered(series: Series) -> tuple[Array, float]:
        with work.stage("coregistration"):
            return register(series, used, brain, trust_header=not options.coregister)

    if files.reverse:
        with work.stage("susceptibility"):
            field, directions = _field_from_reverse(work, directions[0], directions[1], grid)
    elif options.susceptibility == "t1w" and first.phase is None:
        warn(
            "no-phase-direction",
            f"{work.name}: {first.image.path.name} has no PhaseEncodingDirection, so its distortion stays.",
        )
    elif options.susceptibility == "t1w" and first.phase is not None:
        distorted = _merge(directions, grid, None, release=False)[0]
        matrix = coregistered(distorted)[0]
        with work.stage("susceptibility"):
            weighted = used & gradients.weighted
            mean, variation = distorted.mean(weighted).data, distorted.variation(weighted)
            b0 = distorted.mean(gradients.b0)
            field = field_from_t1w(b0, mean, variation, brain.pulled_back(matrix), first.phase)
        directions = [replace(directions[0], polarity=1.0)]
        del distorted, b0, mean, variation
    directions = directions[:fitted]
    _record_motion(work, directions)
    with work.stage("resampling"):
        series, rotations, comparisons = _resample(directions, grid, field, raw_pairs)
    with work.stage("gradient_check"):
        series = _repair_bvec_axes(work, series, used, rotations, first.image.grid)
    matrix, work.metrics["dwi_correlation"] = coregistered(series)
    return CorrectedSeries(
        series.moved(matrix, space), used, None if field is None else field.shift.data, comparisons
    )
