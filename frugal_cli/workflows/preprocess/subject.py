"""Preprocessing one subject: the T1w scan, other contrasts, the diffusion scans, then the structures."""

from typing import Any

import numpy as np

from frugal_cli.io.formats.images import ImageFile
from frugal_cli.io.formats.transforms import write_coordinate_map, write_displacement_field
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.bids import CONTRASTS, Subject
from frugal_cli.io.study.derivatives import METHOD_REVISION, Derivatives, MaskedWriter
from frugal_cli.io.study.template_tissues import TEMPLATE_NAME
from frugal_cli.mri.anat.brain import Brain, extract_brain
from frugal_cli.mri.anat.tissues import TISSUES
from frugal_cli.mri.contrasts import correct_contrast
from frugal_cli.mri.quality import LESION_FLAG, qc_flags
from frugal_cli.mri.registration.template import MniTemplate, Normalisation, normalise
from frugal_cli.options.declaration import parameters
from frugal_cli.options.preprocess import ProcessingOptions
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.grid import bounding_box, subgrid, upright
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.spare_cores import soon
from frugal_cli.workflows.preprocess.scans import Scans, open_scans, read_upright
from frugal_cli.workflows.preprocess.structures import Labelling, write_structures
from frugal_cli.workflows.preprocess.template_space import TemplateSpace
from frugal_cli.workflows.preprocess.work import SubjectWork


def _preprocessing(scans: Scans, options: ProcessingOptions) -> dict[str, Any]:
    """The record that `read_preprocessing` gives back."""
    record: dict[str, Any] = {"revision": METHOD_REVISION, **scans.origin}
    for parameter in parameters(ProcessingOptions):
        if (key := parameter.option.recorded_as) and (scans.diffusion or not key.startswith("dwi_")):
            record[key] = getattr(options, parameter.name)
    if scans.diffusion:
        # Record what was done: these two corrections need a phase-encoding direction, which a scan may lack.
        phase_known = scans.diffusion.main.runs[0].phase is not None
        unpaired = "t1w" if options.susceptibility == "t1w" and phase_known else "none"
        record["dwi_eddy_correction"] = options.motion_correction and options.eddy_correction and phase_known
        record["dwi_susceptibility"] = "pair" if scans.diffusion.reverse else unpaired
    return record


def _write_anatomy(work: SubjectWork, brain: Brain, scans: Scans) -> MaskedWriter:
    files, options, grid, sources = work.files, work.options, upright(scans.grid), [scans.t1w.path.as_uri()]
    mask, t1w, tissues = brain.resampled(grid) if options.resolution else brain.uncropped(grid)
    if not mask.any():
        raise RunError("no voxel of the mask is left at this --resolution. Choose a finer one.")
    writer = MaskedWriter(files, scans.grid, grid, mask)
    work.features["t1w"] = t1w
    writer.write(
        "t1w",
        t1w,
        "Bias-corrected, and divided by the median of white matter.",
        SkullStripped=True,
        Denoised=options.denoise_t1w,
        Preprocessing=_preprocessing(scans, options),
        Sources=sources,
    )
    origin = "The mask that was supplied." if scans.mask else "The template's brain, warped to the subject."
    writer.write("brain_mask", np.ones(len(t1w), bool), origin, Type="Brain", Sources=sources)
    writer.write("tissues", tissues, "1 grey matter, 2 white matter, 3 cerebrospinal fluid.")
    files.name_labels("tissues", TISSUES)
    return writer


def _write_transforms(files: Derivatives, normalisation: Normalisation, template: MniTemplate) -> None:
    write_coordinate_map(files["from_template"], normalisation.from_template)
    write_coordinate_map(files["to_template"], normalisation.to_template)
    brain = subgrid(template.brain.grid, bounding_box(template.brain.data > 0))
    # An image is pulled through the map that leads the other way.
    write_displacement_field(files["warp_to_template"], normalisation.from_template)
    write_displacement_field(files["warp_from_template"], normalisation.to_template, also_covering=brain)
    positions = (
        "Each voxel holds its RAS+ position in the {}. ANTs and ITK need the mode-image files instead."
    )
    warp = "An ITK displacement field (LPS) that resamples the {} onto the {}."
    for kind, description in (
        ("from_template", positions.format("subject")),
        ("to_template", positions.format("template")),
        ("warp_to_template", warp.format("T1w", "template")),
        ("warp_from_template", warp.format("template", "T1w")),
    ):
        files.describe(kind, description, Units="mm", Template=TEMPLATE_NAME)


def _process_contrast(
    work: SubjectWork,
    name: str,
    image: ImageFile,
    brain: Brain,
    writer: MaskedWriter,
    template: TemplateSpace | None,
) -> None:
    with work.stage(name):
        contrast = correct_contrast(read_upright(image, work.name), brain, CONTRASTS[name])
        work.features[name] = contrast.at(writer.points, writer.grid.spacing.min())
        writer.write(
            name,
            work.features[name],
            "Registered to the T1w, bias-corrected, and divided by the median of normal white matter. "
            "NaN where the scan does not cover the brain.",
            SkullStripped=True,
            MovedMillimetres=round(contrast.metrics["moved_mm"], 2),
            Sources=[image.path.as_uri()],
        )
        if template:
            template.write(name, contrast.at(template.points, template.mm), SkullStripped=True)
    work.metrics |= {f"{name}_{metric}": value for metric, value in contrast.metrics.items()}


def process_subject(
    subject: Subject, files: Derivatives, atlas: Labelling | None, options: ProcessingOptions
) -> dict[str, Any]:
    """Write a subject's images. Returns its quality metrics, and its CPU time by stage."""
    scans = open_scans(subject, options)
    work = SubjectWork(subject.id, files, options)
    with work.stage("reading"):
        finish_template = soon(read_template)
        scan, template = read_upright(scans.t1w, subject.id), finish_template()
        given = scans.mask.read_mask(onto=scan.grid) if scans.mask else None
    if scans.mask and given is not None and not given.any():
        raise InputError(f"{scans.mask.path} is an empty mask. Correct it, or leave its cell empty.")
    with work.stage("template_registration"):
        normalisation = normalise(template, scan)
    with work.stage("denoising_and_tissues"):
        brain = extract_brain(scan, template, normalisation, given, denoise=options.denoise_t1w)
    del scan
    work.metrics |= {"template_correlation": normalisation.correlation, "in_view": normalisation.in_view}
    work.metrics |= {"folded": normalisation.folded, **brain.metrics}
    with work.stage("writing"):
        finish_transforms = soon(lambda: _write_transforms(files, normalisation, template))
        writer = _write_anatomy(work, brain, scans)
        finish_transforms()
        warped = None
        if options.template_space:
            warped = TemplateSpace.of(files, brain, normalisation.from_template)
            warped.write("t1w", warped.t1w, SkullStripped=True, Preprocessing=_preprocessing(scans, options))
            warped.write("mask", np.ones(len(warped.points), bool), Type="Brain")
            warped.write_morphometry(brain, normalisation.from_template)
    for name, image in scans.contrasts.items():
        _process_contrast(work, name, image, brain, writer, warped)
    if scans.diffusion:
        # Imported here, since a T1w alone should not wait for it.
        from frugal_cli.workflows.preprocess.diffusion import process_diffusion

        process_diffusion(work, scans.diffusion, brain, writer, warped)
    write_structures(work, brain, normalisation, writer, atlas)
    for name, sentence in qc_flags(work.metrics).items():
        if name != LESION_FLAG:
            warn("quality-check", f"{subject.id}: {sentence}.")
    # Released checkpoints call the metrics "figures".
    return {"figures": work.metrics, "seconds": work.seconds}
