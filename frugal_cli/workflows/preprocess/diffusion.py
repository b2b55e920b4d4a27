"""A subject's diffusion scans: corrected, fitted with tensors, and written."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import SYMMETRIC_MATRIX_INTENT, write_image
from frugal_cli.io.study.derivatives import SCALARS, MaskedWriter
from frugal_cli.io.study.diffusion_runs import DiffusionFiles
from frugal_cli.io.study.other_pipelines import pipeline_of
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.dwi.series import brain_mask, tensors_at
from frugal_cli.mri.dwi.tensors import fit_tensors, scalar_maps
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.preprocess.corrections import CorrectedSeries, correct_series
from frugal_cli.workflows.preprocess.template_space import TemplateSpace
from frugal_cli.workflows.preprocess.work import SubjectWork

_UNITS = {"fa": "1", "md": "mm^2/s", "ad": "mm^2/s", "rd": "mm^2/s"}
# Enough to show signal that lies outside the brain, and too little to reach the face.
_RIM_MM = 6.0


def _write_series(
    work: SubjectWork, corrected: CorrectedSeries, mask: Array, tensors: Array, sources: list[Path]
) -> None:
    files, series, maker = work.files, corrected.series, pipeline_of(sources[0])
    write_image(files["dwi"], series.data, series.grid)
    write_gradients(files["bval"], files["bvec"], series.gradients, series.grid)
    files.describe(
        "dwi",
        "The merged series at its own resolution; its affine leads to the T1w's frame.",
        SkullStripped=False,
        **({"CorrectedBy": maker} if maker else {"SusceptibilityCorrected": corrected.shift is not None}),
        Sources=[path.as_uri() for path in sources],
    )
    native, maps = MaskedWriter(files, series.grid, series.grid, mask), scalar_maps(tensors)
    native.write("dwi_mask", np.ones(len(tensors), bool), "The voxels that were fitted.", Type="Brain")
    for name in ("fa", "md"):
        native.write(f"dwi_{name}", maps[name], f"{name.upper()} before interpolation.", Units=_UNITS[name])
    if corrected.shift is not None:
        description = (
            "How far susceptibility moved the first run's signal along its phase-encoding direction."
        )
        native.write("distortion", corrected.shift[mask], description, Units="mm")
        # A constant shift is no distortion, and is partly head motion.
        shifts = np.abs(corrected.shift[mask] - np.median(corrected.shift[mask]))
        work.metrics["distortion_mm"] = np.quantile(shifts, 0.99)
    around = MaskedWriter(files, series.grid, series.grid, Volume(mask, series.grid).dilated(_RIM_MM) | mask)
    for name, pair in corrected.comparisons.items():
        values = np.column_stack([image[around.mask] for image in pair])
        around.write(f"{name}_comparison", values, "Two volumes: before and after this correction.")


def _write_tensors(
    work: SubjectWork, writer: MaskedWriter, covered: Array, tensors: Array, shells: list[float]
) -> None:
    everywhere = np.zeros((len(covered), 6), np.float32)
    everywhere[covered] = tensors
    model = {"Description": "Diffusion tensor, by DIPY's weighted least squares", "Shells": shells}
    writer.write("covered_mask", covered, "The brain's voxels that have a tensor.", Type="Brain")
    maps = scalar_maps(everywhere)
    for name in SCALARS:
        writer.write(
            name, maps[name], f"{name.upper()} of the interpolated tensor.", Units=_UNITS[name], Model=model
        )
    writer.write(
        "tensor",
        everywhere[:, None],
        "Components xx xy yy xz yz zz along the world's RAS+ axes, whatever the order of the voxels.",
        intent=SYMMETRIC_MATRIX_INTENT,
        Units="mm^2/s",
        ReferenceAxes="xyz",
        Model=model,
    )
    work.features |= {name: np.where(covered, maps[name], np.float32(np.nan)) for name in SCALARS}
    work.metrics |= {f"median_{name}": np.median(maps[name][covered]) for name in ("fa", "md")}


def process_diffusion(
    work: SubjectWork,
    files: DiffusionFiles,
    brain: Brain,
    writer: MaskedWriter,
    template: TemplateSpace | None,
) -> None:
    corrected = correct_series(work, files, brain.t1w, writer.grid.space)
    series, used = corrected.series, corrected.used
    shells = np.unique(series.gradients.shells[used])[1:].tolist()
    if not used.all():
        warn(
            "shells-left-out",
            f"{work.name}: tensors are fitted to b ≤ {shells[-1]:g}; the series keeps every shell.",
        )
    with work.stage("tensor_fit"):
        mask = Volume(brain_mask(series, brain.t1w.with_data(brain.mask)), series.grid)
        tensors = fit_tensors(*series.signals(used, mask.data))
    with work.stage("interpolation"):
        covered, moved = tensors_at(tensors, mask, writer.points, writer.grid.spacing.min())
    if not covered.any():
        raise RunError(
            "the diffusion scan covers none of the brain. Check that both scans are of this person."
        )
    work.metrics |= {
        "dwi_coverage": covered.mean(),
        "dwi_runs": sum(len(group.runs) for group in files.fitted),
    }
    work.metrics |= {"dwi_volumes": int(used.sum()), "highest_b": shells[-1]}
    with work.stage("writing"):
        _write_series(work, corrected, mask.data, tensors, [image.path for image in files.images])
        del series, corrected
        _write_tensors(work, writer, covered, moved, shells)
        if template:
            covered, moved = tensors_at(tensors, mask, template.points, template.mm)
            for name, values in scalar_maps(moved).items():
                template.write(name, values, covered, Units=_UNITS[name])
            template.write("mask", covered, Type="Brain")
