from pathlib import Path
from typing import Annotated, Literal

import typer

from frugal_cli.commands.help import FILES
from frugal_cli.commands.options.standard import Out, ParticipantLabel, Summary, comma_list, command
from frugal_cli.runtime.settings import Settings

_ANATOMY, _DIFFUSION = "Anatomy", "Diffusion"


@command(cluster=True)
def preprocess(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="BIDS_OR_TABLE",
            help="A BIDS folder, or a table of participant_id, t1w and optionally flair, t2w, dwi, mask.",
        ),
    ],
    out: Out,
    *,
    participant_label: ParticipantLabel = None,
    atlas: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Labels or probabilities in MNI space.  [default: CIT168, downloaded once]",
            rich_help_panel=_ANATOMY,
        ),
    ] = None,
    no_atlas: Annotated[
        bool,
        typer.Option("--no-atlas", help="Label no structures; needs no network.", rich_help_panel=_ANATOMY),
    ] = False,
    resolution: Annotated[
        float | None, typer.Option(metavar="MM", help="Voxel size of the outputs.  [default: the T1w's grid]")
    ] = None,
    denoise_t1w: Annotated[
        bool, typer.Option(help="Denoise the T1w by non-local means.", rich_help_panel=_ANATOMY)
    ] = True,
    denoise_dwi: Annotated[
        bool, typer.Option(help="Denoise by MP-PCA, which takes minutes.", rich_help_panel=_DIFFUSION)
    ] = False,
    motion_correction: Annotated[
        bool, typer.Option(help="Correct head motion between volumes.", rich_help_panel=_DIFFUSION)
    ] = True,
    eddy_correction: Annotated[
        bool, typer.Option(help="Correct eddy currents along with the motion.", rich_help_panel=_DIFFUSION)
    ] = True,
    replace_slices: Annotated[
        bool, typer.Option(help="Replace slices that lost their signal.", rich_help_panel=_DIFFUSION)
    ] = True,
    susceptibility: Annotated[
        Literal["pair", "t1w", "none"],
        typer.Option(
            help="pair: correct distortion where there are opposite phase directions. t1w: also correct a "
            "single direction, against the T1w.",
            rich_help_panel=_DIFFUSION,
        ),
    ] = "pair",
    coregister: Annotated[
        bool, typer.Option(help="Register the diffusion scan to the T1w.", rich_help_panel=_DIFFUSION)
    ] = True,
    b0_threshold: Annotated[
        float, typer.Option(metavar="B", help="Lower b-values count as b0.", rich_help_panel=_DIFFUSION)
    ] = 50.0,
    template_space: Annotated[
        bool,
        typer.Option(
            "--template-space",
            help="Also write the maps in MNI space, listed in cohort_template.tsv.",
            rich_help_panel=FILES,
        ),
    ] = False,
    settings: Settings,
) -> Summary:
    """Turn raw T1w, FLAIR, T2w and DWI scans into a cohort.

    Writes a folder for each subject (corrected T1w, mask, tissues, structures, FA, MD, tensor, transforms to
    and from MNI space), cohort.tsv for fit-reference and detect, labels.tsv and quality.tsv. Check the
    contours in report.html.

    \b
    Example:
      frugal preprocess bids -o derivatives

    After Oudoumanessah, Lartizien, Dojat and Forbes (2023), MICCAI. Atlas: Pauli, Nili and Tyszka (2018),
    Scientific Data. Tensors: Garyfallidis et al. (2014), Frontiers in Neuroinformatics.
    """
    from frugal_cli.runtime.errors import listing
    from frugal_cli.workflows.preprocess import preprocess as workflow

    report = workflow(
        source,
        out,
        participant_label=comma_list(participant_label),
        atlas=atlas,
        no_atlas=no_atlas,
        resolution=resolution,
        denoise_t1w=denoise_t1w,
        denoise_dwi=denoise_dwi,
        motion_correction=motion_correction,
        coregister=coregister,
        b0_threshold=b0_threshold,
        susceptibility=susceptibility,
        eddy_correction=eddy_correction,
        replace_slices=replace_slices,
        template_space=template_space,
        settings=settings,
    )
    metrics = report.metrics
    return report, (
        f"cohort.tsv has {metrics['subjects']} subject(s), {metrics['with_diffusion']} with diffusion; "
        f"{metrics['kept']} kept from an earlier run.\n"
        f"With QC flags, to be looked at: {listing(metrics['doubtful'])}."
    )
