"""The common frame of `embed`: how subjects reach it, and which of its voxels are sampled."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.mri.anat.shape_transform import boundary_of
from frugal_cli.mri.dwi.gradients import nearest_orthogonal
from frugal_cli.mri.dwi.odf_frames import nearest_affine
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid, bounding_box, isotropic
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.embed.inputs import SubjectFiles

AlignedBy: TypeAlias = Literal["transforms", "registration", "none"]
# A grid with more voxels than this is cut to the box around the region.
_LARGEST_WHOLE_GRID = 2**16
_MIN_BRAIN_FOV_MM = 100
# A shape's box grows in these steps, so that one more subject seldom changes it.
_BOX_STEP_MM = 4
_BOX_MARGIN_TAUS = 2


def _is_whole_brain(grid: Grid) -> bool:
    return bool(np.median(grid.spacing * grid.shape) >= _MIN_BRAIN_FOV_MM)


def choose_alignment(
    align: str, transforms: bool, scans: Sequence[Grid], mask: ImageFile | None
) -> AlignedBy:
    """`scans` are the grids of the DWI, and empty if nothing could be registered."""
    if align == "none":
        return "none"
    if transforms:
        return "transforms"
    if align == "template" and not scans:
        raise InputError("--align template needs the cohort's `from_template` maps. Run `frugal preprocess`.")
    shared = all(grid.matches(scans[0]) for grid in [*scans, *([mask.grid] if mask and scans else [])])
    if align == "template" or (not shared and all(map(_is_whole_brain, scans))):
        warn(
            "uncorrected-scans",
            "The scans are registered to the MNI template as they are, with no correction of motion or "
            "distortion. `frugal preprocess` gives a better start.",
        )
        return "registration"
    warn(
        "assumed-aligned",
        "With no transforms, the subjects are taken to be aligned already, in their world coordinates. "
        "If they are not, run `frugal preprocess` first.",
    )
    return "none"


def _mask_in_common_frame(mask: ImageFile, subjects: Sequence[SubjectFiles], alignment: AlignedBy) -> Volume:
    """The mask in the common frame. One that was drawn in a subject's native space is warped there."""
    given = Volume(mask.read_mask(), mask.grid)
    if alignment == "none":
        return given
    for subject in subjects:
        own = [path for name, path in subject.files.items() if name != "from_template"]
        if any(open_image(path).grid.matches(mask.grid) for path in own + [run.dwi for run in subject.runs]):
            if alignment == "registration":
                raise InputError(
                    f"{mask.path} is on the grid of {subject.id}'s own scan. Give a mask in MNI space, or "
                    "run `frugal preprocess` first; or use --align none if the scans are aligned already."
                )
            to_subject = read_coordinate_map(subject.files["from_template"])
            if not to_subject.grid.matches(mask.grid):
                warn(
                    "mask-resampled",
                    f"{mask.path} is on the grid of {subject.id}, and is carried to the template from there.",
                )
                carried = given.at(to_subject.coordinates.reshape(-1, 3), order=0)
                return Volume(carried.reshape(to_subject.grid.shape), to_subject.grid)
    return given


def starting_region(subjects: Sequence[SubjectFiles], alignment: AlignedBy, mask: ImageFile | None) -> Volume:
    """The voxels to choose from: the user's mask, the template's brain, or a whole grid."""
    if mask:
        return _mask_in_common_frame(mask, subjects, alignment)
    if alignment == "registration":
        from frugal_cli.io.study.atlases import read_template

        brain = read_template().brain
        return brain.with_data(brain.data > 0.5)
    first = subjects[0]
    grid = open_image(first.files["from_template"] if alignment == "transforms" else first.runs[0].dwi).grid
    return Volume(np.ones(grid.shape, bool), grid)


def at_resolution(region: Volume, mm: float | None) -> Volume:
    if mm is None:
        return region
    grid = isotropic(region.grid, mm)
    limits.require_within(
        f"--resolution {mm:g}", int(np.prod(grid.shape, dtype=float)), limits.IMAGE_VOXELS, "voxels"
    )
    return Volume(region.onto(grid).data >= 0.5, grid)


def partial_volume(
    points: Array, alignment: AlignedBy, part: Callable[[SubjectFiles], Volume], subject: SubjectFiles
) -> Array:
    """How much of each point of the common frame lies in a part of the subject, from 0 to 1."""
    if alignment == "transforms":
        points = read_coordinate_map(subject.files["from_template"]).at(points)
    return part(subject).at(points)


def majority_mask(region: Volume, fractions: Iterable[Array]) -> Volume:
    """The region's voxels that are on average at least half inside the subjects' structures."""
    excess = np.zeros(region.grid.shape, np.float32)
    excess[region.data] = sum(fraction - 0.5 for fraction in fractions)
    return region.with_data(region.data & (excess >= 0))


def cropped(region: Volume, source: Path) -> Volume:
    if not region.data.any():
        raise InputError(f"No voxel is left to sample for {source}. Check --region, --mask and --resolution.")
    return region.cropped(bounding_box(region.data)) if region.grid.size > _LARGEST_WHOLE_GRID else region


def aligned_boundary(
    alignment: AlignedBy, labels: Sequence[int], subject: SubjectFiles
) -> tuple[Array, Array, Array]:
    """A structure's boundary about its centre, in the common frame's axes; the points' areas; the centre.

    The head is only rotated. The warp that brought the labels would make every shape the atlas's own.
    """
    structure = subject.structure(labels)
    points, areas = boundary_of(structure.data, structure.grid)
    centre = np.average(points, axis=0, weights=areas)
    matrix = np.eye(4)
    if alignment == "transforms":
        matrix = nearest_affine(read_coordinate_map(subject.files["from_template"]))
    rotated = (points - centre) @ nearest_orthogonal(matrix[:3, :3])
    return rotated, areas, np.linalg.solve(matrix, [*centre, 1])[:3]


def box_around(boundaries: Iterable[tuple[Array, Array, Array]], tau: float, mm: float) -> Volume:
    """A box of cubic voxels that holds every boundary, where the structures lie on average."""
    extents, centres = zip(
        *((np.abs(points).max(axis=0), centre) for points, _, centre in boundaries), strict=True
    )
    extent = np.ceil((np.max(extents, axis=0) + _BOX_MARGIN_TAUS * tau) / _BOX_STEP_MM) * _BOX_STEP_MM
    half = np.ceil(extent / mm)
    # Padded for its FFT, the box has eight times as many voxels.
    limits.require_within(
        "The box around the shapes", int(np.prod(2 * half + 1)), limits.IMAGE_VOXELS // 16, "voxels"
    )
    affine = np.diag([mm, mm, mm, 1.0])
    affine[:3, 3] = np.rint(np.mean(centres, axis=0) / _BOX_STEP_MM) * _BOX_STEP_MM - half * mm
    grid = Grid(tuple(int(size) for size in 2 * half + 1), affine)
    return Volume(np.ones(grid.shape, bool), grid)
