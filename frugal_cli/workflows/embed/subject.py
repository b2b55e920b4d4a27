"""One subject of `embed`, from its own files to images on the common grid."""

import hashlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.geometry import spd, sphere
from frugal_cli.io.formats.images import SYMMETRIC_MATRIX_INTENT, open_image, write_image
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.mri.anat.shape_transform import schrodinger_transform
from frugal_cli.mri.dwi.gradients import join_gradients
from frugal_cli.mri.dwi.odf import densities
from frugal_cli.mri.dwi.odf_frames import local_rotations
from frugal_cli.mri.intensities import unwrap
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.checkpoints import Outcome, run_once, work_key
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.grid import bounding_box, transformed, voxel_positions
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.embed.inputs import Protocol, SelectedRun, SubjectFiles
from frugal_cli.workflows.embed.space import AlignedBy, aligned_boundary

# Raise this whenever a change to the method changes a subject's files. Release 0.2.0 is revision 1.
METHOD_REVISION = 1
_MIN_COVERAGE = 0.9
_MIN_CORRELATION = 0.25


@dataclass(frozen=True, eq=False)
class EmbeddingPlan:
    """What is the same for every subject. `labels` and `tau` are for shapes, and `order` for diffusion."""

    representation: str
    alignment: AlignedBy
    region: Volume
    labels: list[int]
    tau: float
    order: int | None
    out: Path
    force: bool

    def name(self, subject: SubjectFiles, image: str) -> str:
        """An image's path within the output folder."""
        return f"{safe_name(subject.id)}/{safe_name(subject.id)}_{image}.nii.gz"

    def write(self, subject: SubjectFiles, image: str, values: Array, intent: int = 0) -> None:
        volume = np.zeros((*self.region.grid.shape, *values.shape[1:]), np.float32, order="F")
        volume[self.region.data] = values
        write_image(self.out / self.name(subject, image), volume, self.region.grid, intent=intent)

    def __call__(self, task: tuple[SubjectFiles, Protocol | None]) -> Outcome:
        subject, protocol = task
        voxels = [
            self.region.grid.to_record(),
            hashlib.sha256(np.packbits(self.region.data).data).hexdigest(),
        ]
        options = [self.representation, self.alignment, self.labels, self.tau, self.order, voxels]
        key = work_key(
            subject.paths, [subject.id, protocol and protocol.shells, options], revision=METHOD_REVISION
        )
        work = partial(_shape if self.representation == "shape" else _tensors, self, subject)
        work = partial(_diffusion, self, subject, protocol) if protocol else work
        return run_once(self.out / safe_name(subject.id), key, work, force=self.force)


def _shape(plan: EmbeddingPlan, subject: SubjectFiles) -> dict[str, Any]:
    points, areas, _ = aligned_boundary(plan.alignment, plan.labels, subject)
    middle = [(part.start + part.stop - 1) / 2 for part in bounding_box(plan.region.data)]
    points = points + plan.region.grid.to_world(np.array(middle))
    covered = np.average(plan.region.at(points, order=0), weights=areas)
    _check_coverage(subject, float(covered), "of the structure's boundary lies in the sampled voxels")
    field = schrodinger_transform(points, areas, plan.region.grid, plan.tau)
    plan.write(subject, "shape", sphere.normalize(field[plan.region.data]))
    structure = subject.structure(plan.labels)
    return {"volume_mm3": structure.data.sum() * structure.grid.voxel_mm3, "area_mm2": areas.sum()}


def _check_coverage(subject: SubjectFiles, share: float, what: str = "of the region has data") -> None:
    if share == 0:
        raise RunError(f"none {what}. Check that --mask is in the common frame, and the scan's affine.")
    if share < _MIN_COVERAGE:
        warn("partial-coverage", f"{subject.id}: only {share:.0%} {what}.")


def _to_subject_space(to_subject: CoordinateMap | None, region: Volume) -> tuple[Array, Array]:
    """Where the region's voxels lie in the subject, and the rotation there."""
    points = voxel_positions(region.grid, region.data)
    if to_subject is None:
        return points, np.broadcast_to(np.eye(3), (len(points), 3, 3))
    return to_subject.at(points), local_rotations(to_subject, points)


def _tensors(plan: EmbeddingPlan, subject: SubjectFiles) -> dict[str, Any]:
    image = open_image(subject.files["tensor"])
    if image.intent != SYMMETRIC_MATRIX_INTENT or image.extra != (spd.TENSOR_ENTRIES,):
        raise InputError(f"{image.path} is not a tensor image of `frugal preprocess`. Give one that is.")
    points, rotations = _to_subject_space(read_coordinate_map(subject.files["from_template"]), plan.region)
    mm, entries = plan.region.grid.spacing.min(), []
    for volume in image.volumes():
        entries.append(Volume(np.nan_to_num(volume), image.grid).blurred(mm).at(points))
    # The last entry is zz, which is positive wherever a tensor was fitted.
    weight = Volume(volume > 0, image.grid).blurred(mm).at(points)
    tensors = np.column_stack(entries) / np.where(weight > 0.5, weight, np.inf)[:, None]
    _check_coverage(subject, float(np.mean(weight > 0.5)))
    plan.write(
        subject, "tensor", spd.rotate(tensors, rotations.swapaxes(1, 2))[:, None], SYMMETRIC_MATRIX_INTENT
    )
    return {"coverage": np.mean(weight > 0.5)}


def _register(subject: SubjectFiles, protocol: Protocol) -> tuple[CoordinateMap, list[Array]]:
    """The map from the template to the T1w, or else to the first run, and each run's rigid matrix to that."""
    from frugal_cli.io.study.atlases import read_template
    from frugal_cli.mri.anat.brain import template_mask
    from frugal_cli.mri.anat.foreground import foreground
    from frugal_cli.mri.dwi.series import Series, register
    from frugal_cli.mri.registration.template import normalise

    def series(run: SelectedRun) -> Series:
        grid = run.image.grid
        return Series(np.nan_to_num(run.image.read()), grid, run.gradients, np.ones(grid.shape, bool))

    runs, matrices = protocol.runs, []
    if "t1w" in subject.files:
        image = open_image(subject.files["t1w"]).require_3d()
        scan = Volume(np.nan_to_num(image.read()), image.grid)
    else:
        warn(
            "affine-only",
            "Subjects with no T1w scan are registered by their DWI, and only by an affine transform.",
        )
        b0, weighted = map(series(runs[0]).mean, (runs[0].gradients.b0, runs[0].used))
        # As in a T1w, white matter is brighter than grey in this ratio, and CSF is dark.
        ratio = weighted.data**2 / np.maximum(np.maximum(b0.data, weighted.data), 1e-20)
        scan = weighted.with_data(ratio * foreground(weighted).dilated(2))
        runs, matrices = runs[1:], [np.eye(4)]
    template = read_template()
    found = normalise(template, scan)
    brain = scan.with_data(scan.data * template_mask(template, found, scan.grid))
    registered = [register(series(run), run.used, brain) for run in runs]
    if (least := min([found.correlation, *(score for _, score in registered)])) < _MIN_CORRELATION:
        raise RunError(
            f"the scans could not be registered (correlation {least:.2f}). Check that they show a brain, "
            "or use --align none if they are aligned already."
        )
    to_subject = found.from_template
    if "t1w" not in subject.files:
        # The ratio is like a T1w in outline only: a warp fitted to it bends the tracts.
        straight = transformed(found.matrix, voxel_positions(to_subject.grid))
        to_subject = CoordinateMap(to_subject.grid, straight.reshape(to_subject.coordinates.shape))
    return to_subject, matrices + [matrix for matrix, _ in registered]


def _attenuation(run: SelectedRun, points: Array, mm: float) -> Array:
    """The run's volumes in use over its mean b0 (points, volumes), and NaN where that is not positive."""
    b0, signals = np.zeros(len(points), np.float32), []
    for index, volume in enumerate(run.image.volumes()):
        if unwrap(volume, may_be_signed=False):
            warn(
                "overflow", f"{run.image.path} overflowed its integer type. The negative values are repaired."
            )
        if run.used[index]:
            signals.append(Volume(volume, run.image.grid).blurred(mm).at(points))
        elif run.gradients.b0[index]:
            b0 += Volume(volume, run.image.grid).blurred(mm).at(points) / run.gradients.b0.sum()
    return np.asarray(np.column_stack(signals) / np.where(b0 > 0, b0, np.nan)[:, None])


def _diffusion(plan: EmbeddingPlan, subject: SubjectFiles, protocol: Protocol) -> dict[str, Any]:
    to_subject, matrices = None, [np.eye(4)] * len(protocol.runs)
    if plan.alignment == "transforms":
        to_subject = read_coordinate_map(subject.files["from_template"])
    elif plan.alignment == "registration":
        to_subject, matrices = _register(subject, protocol)
    points, rotations = _to_subject_space(to_subject, plan.region)
    runs, mm = list(zip(protocol.runs, matrices, strict=True)), plan.region.grid.spacing.min()
    attenuation = np.hstack(
        [_attenuation(run, transformed(np.linalg.inv(to), points), mm) for run, to in runs]
    )
    gradients = join_gradients([run.gradients.take(run.used).rotated(to[:3, :3]) for run, to in runs])
    # A raw scan's mask could be in the T1w's frame or in the DWI's.
    if "mask" in subject.files and plan.alignment != "registration":
        attenuation[~subject.structure([]).at(points, order=0)] = np.nan
    found = densities(plan.representation, attenuation, gradients, plan.order or protocol.order, rotations)
    coverage = float(found.roots.any(axis=1).mean())
    _check_coverage(subject, coverage)
    plan.write(subject, plan.representation, found.roots)
    plan.write(subject, "peak", found.peaks)
    plan.write(subject, "gfa", found.anisotropy)
    shells = ",".join(f"{shell:g}" for shell in protocol.shells)
    return {"b_values": shells, "runs": len(runs), "weighted_volumes": len(gradients), "coverage": coverage}
