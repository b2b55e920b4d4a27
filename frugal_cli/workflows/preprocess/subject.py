"""One subject's way through `frugal preprocess`: the T1w scan, then the diffusion scans."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import SYMMETRIC_MATRIX_INTENT, ImageFile, write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.transforms import write_coordinate_map
from frugal_cli.io.study.atlases import TEMPLATE_NAME, read_template
from frugal_cli.io.study.bids import CONTRASTS, Subject
from frugal_cli.io.study.derivatives import METHOD_REVISION, SCALARS, Canvas, Derivatives
from frugal_cli.io.study.diffusion_runs import DiffusionFiles
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.mri.anat.brain import Brain, extract_brain
from frugal_cli.mri.contrasts import correct_contrast
from frugal_cli.mri.dwi import series as diffusion
from frugal_cli.mri.dwi.motion import estimate_motion
from frugal_cli.mri.dwi.tensors import scalar_maps, tensor_volumes
from frugal_cli.mri.grids import upright
from frugal_cli.mri.quality import doubts
from frugal_cli.mri.registration.template import Normalisation, normalise
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.messages import log, warn
from frugal_cli.workflows.preprocess.scans import Options, Scans, open_scans, read_upright, read_volumes

_UNITS = {"fa": "1", "md": "mm^2/s", "ad": "mm^2/s", "rd": "mm^2/s"}


@dataclass
class _Work:
    """What has been measured of a subject so far."""

    name: str
    files: Derivatives
    figures: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.debug("%s: %s", self.name, name)
        started = time.thread_time()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.thread_time() - started


def _preprocessing(scans: Scans, options: Options) -> dict[str, Any]:
    """What `read_preprocessing` gives back."""
    record = {
        "revision": METHOD_REVISION,
        "denoise_t1w": options.denoise_t1w,
        "resolution": options.resolution,
    }
    if scans.diffusion:
        record |= {"dwi_denoising": options.denoise_dwi, "dwi_motion_correction": options.motion_correction}
    return record


def _write_anatomy(files: Derivatives, brain: Brain, scans: Scans, options: Options) -> Canvas:
    grid = upright(scans.grid)
    mask, t1w, tissues = brain.resampled(grid) if options.resolution else brain.uncropped(grid)
    if not mask.any():
        raise RunError("no voxel of the mask is left at this --resolution. Choose a finer one.")
    canvas = Canvas(files, scans.grid, grid, mask)
    canvas.write(
        "t1w",
        t1w,
        "Bias-corrected, and divided by the median of white matter.",
        SkullStripped=True,
        Denoised=options.denoise_t1w,
        Preprocessing=_preprocessing(scans, options),
        Sources=[scans.t1w.path.as_uri()],
    )
    origin = "The mask that was supplied." if scans.mask else "The template's brain, warped to the subject."
    canvas.write("brain_mask", mask[mask], origin, Type="Brain")
    canvas.write("tissues", tissues, "1 grey matter, 2 white matter, 3 cerebrospinal fluid.")
    return canvas


def _process_contrast(work: _Work, name: str, image: ImageFile, brain: Brain, canvas: Canvas) -> None:
    with work.stage(name):
        contrast = correct_contrast(read_upright(image), brain, CONTRASTS[name])
        canvas.write(
            name,
            contrast.at(canvas.points, canvas.grid.spacing.min()),
            "Registered to the T1w, bias-corrected, and divided by the median of normal white matter. "
            "NaN where the scan does not cover the brain.",
            SkullStripped=True,
            Sources=[image.path.as_uri()],
        )
    work.figures |= {f"{name}_{metric}": value for metric, value in contrast.metrics.items()}


def _write_transforms(files: Derivatives, normalisation: Normalisation) -> None:
    for kind, coordinate_map, space in (
        ("from_template", normalisation.from_template, "subject"),
        ("to_template", normalisation.to_template, "template"),
    ):
        write_coordinate_map(files[kind], coordinate_map)
        files.describe(
            kind, f"Each voxel holds its RAS+ position in the {space}.", Units="mm", Template=TEMPLATE_NAME
        )


def _corrected_series(work: _Work, files: DiffusionFiles, options: Options) -> diffusion.Series:
    gradients = files.gradients
    with work.stage("dwi_denoising" if options.denoise_dwi else "reading"):
        volumes = read_volumes(files, denoise=options.denoise_dwi)
    if not options.motion_correction:
        return diffusion.merge(
            volumes, gradients, np.tile(np.eye(4), (len(volumes), 1, 1)), np.zeros(len(volumes))
        )
    with work.stage("motion_correction"):
        matrices, shifts = estimate_motion(volumes, gradients)
        series = diffusion.merge(volumes, gradients, matrices, shifts)
    angles = Rotation.from_matrix(matrices[:, :3, :3]).as_euler("xyz")
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    columns = dict(
        zip([*names, "displacement"], np.c_[matrices[:, :3, 3], angles, shifts].T.round(6), strict=True)
    )
    write_table(work.files["motion"], {"bval": gradients.bvals, **columns})
    work.figures |= {"mean_motion_mm": shifts.mean(), "largest_motion_mm": shifts.max()}
    return series


def _write_series(
    work: _Work, series: diffusion.Series, mask: Array, tensors: Array, sources: list[str]
) -> None:
    files = work.files
    write_image(files["dwi"], series.data, series.grid)
    write_gradients(files["bval"], files["bvec"], series.gradients, series.grid)
    description = "The merged series at its own resolution; its affine leads to the T1w's frame."
    files.describe("dwi", description, SkullStripped=False, SusceptibilityCorrected=False, Sources=sources)
    native, maps = Canvas(files, series.grid, series.grid, mask), scalar_maps(tensors)
    native.write("dwi_mask", np.ones(len(tensors), bool), "The voxels that were fitted.", Type="Brain")
    for name in ("fa", "md"):
        native.write(f"dwi_{name}", maps[name], f"{name.upper()} before interpolation.", Units=_UNITS[name])


def _write_tensors(work: _Work, canvas: Canvas, covered: Array, tensors: Array, shells: list[float]) -> None:
    everywhere = np.zeros((len(covered), 6), np.float32)
    everywhere[covered] = tensors
    model = {"Description": "Diffusion tensor, by DIPY's weighted least squares", "Shells": shells}
    canvas.write("covered_mask", covered, "The brain's voxels that have every feature.", Type="Brain")
    maps = scalar_maps(everywhere)
    for name in SCALARS:
        canvas.write(
            name, maps[name], f"{name.upper()} of the interpolated tensor.", Units=_UNITS[name], Model=model
        )
    canvas.write(
        "tensor",
        everywhere[:, None],
        "Components xx xy yy xz yz zz along the world's RAS+ axes, whatever the order of the voxels.",
        intent=SYMMETRIC_MATRIX_INTENT,
        Units="mm^2/s",
        ReferenceAxes="xyz",
        Model=model,
    )
    work.figures |= {f"median_{name}": np.median(maps[name][covered]) for name in ("fa", "md")}


def _process_diffusion(
    work: _Work, files: DiffusionFiles, brain: Brain, canvas: Canvas, options: Options
) -> None:
    used = tensor_volumes(files.gradients)
    assert used is not None
    shells = np.unique(files.gradients.shells[used])[1:].tolist()
    if not used.all():
        warn(
            "shells-left-out",
            f"{work.name}: tensors are fitted to b ≤ {shells[-1]:g}; the series keeps every shell.",
        )
    series = _corrected_series(work, files, options)
    with work.stage("coregistration"):
        matrix, correlation = diffusion.register(series, used, brain.t1w, trust_header=not options.coregister)
        series = series.moved(matrix, canvas.grid.space)
    with work.stage("tensor_fit"):
        mask = diffusion.brain_mask(series, brain.t1w.holding(brain.mask))
        tensors = diffusion.fit(series, used, mask)
    with work.stage("interpolation"):
        covered, moved = diffusion.tensors_at(
            tensors, Volume(mask, series.grid), canvas.points, canvas.grid.spacing.min()
        )
    if not covered.any():
        raise RunError(
            "the diffusion scan covers none of the brain. Check that both scans are of this person."
        )
    work.figures |= {"dwi_correlation": correlation, "dwi_coverage": covered.mean()}
    work.figures |= {"dwi_runs": len(files.images), "dwi_volumes": int(used.sum()), "highest_b": shells[-1]}
    with work.stage("writing"):
        _write_series(work, series, mask, tensors, [image.path.as_uri() for image in files.images])
        del series
        _write_tensors(work, canvas, covered, moved, shells)


def process_subject(
    subject: Subject, files: Derivatives, atlas: Atlas | None, options: Options
) -> dict[str, Any]:
    """Write a subject's images. Returns its `figures` of quality and its CPU `seconds` by stage."""
    scans = open_scans(subject, options)
    work = _Work(subject.id, files)
    with work.stage("reading"):
        template, scan = read_template(), read_upright(scans.t1w)
        given = scans.mask.read_mask(onto=scan.grid) if scans.mask else None
    if scans.mask and given is not None and not given.any():
        raise InputError(f"{scans.mask.path} is an empty mask. Correct it, or leave its cell empty.")
    for path in files.possible_files():
        path.unlink(missing_ok=True)
    with work.stage("template_registration"):
        normalisation = normalise(template, scan)
    with work.stage("denoising_and_tissues"):
        brain = extract_brain(scan, template, normalisation, given, denoise=options.denoise_t1w)
    del scan
    work.figures |= {"template_correlation": normalisation.correlation, "in_view": normalisation.in_view}
    work.figures |= {"folded": normalisation.folded, **brain.figures}
    with work.stage("writing"):
        canvas = _write_anatomy(files, brain, scans, options)
        _write_transforms(files, normalisation)
    if atlas is not None:
        with work.stage("atlas"):
            labels = atlas.at(normalisation.to_template.at(canvas.points))
            canvas.write("labels", labels, "The atlas's structures, which labels.tsv names.")
    for name, image in scans.contrasts.items():
        _process_contrast(work, name, image, brain, canvas)
    if scans.diffusion:
        _process_diffusion(work, scans.diffusion, brain, canvas, options)
    for sentence in doubts(work.figures).values():
        warn("quality-check", f"{subject.id}: {sentence}.")
    return {"figures": work.figures, "seconds": work.seconds}
