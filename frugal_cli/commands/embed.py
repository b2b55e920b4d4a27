from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


@command()
def embed(
    representation: Annotated[
        Literal["odf", "eap", "shape", "tensor"], typer.Argument(help="What to make of each subject.")
    ],
    cohort: Annotated[
        Path,
        typer.Argument(
            metavar="COHORT",
            help="A folder from `frugal preprocess`; a table with `dwi`, `bval` and `bvec`, or for shapes "
            "`labels` or `mask`; or a BIDS folder.",
        ),
    ],
    out: Out,
    settings: "Settings",
    region: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="Structures, by name or label. SNr means SNr_L and SNr_R."),
    ] = None,
    mask: Annotated[
        Path | None,
        typer.Option(
            metavar="IMAGE",
            help="The voxels to sample, in the common frame. An earlier run's mask.nii.gz puts new subjects "
            "on its grid.",
        ),
    ] = None,
    align: Annotated[
        Literal["auto", "template", "none"],
        typer.Option(
            help="auto uses the cohort's transforms. Without them, it takes scans on one grid as aligned, "
            "and registers other scans to the MNI template."
        ),
    ] = "auto",
    resolution: Annotated[
        float | None, typer.Option(metavar="MM", help="Voxel size.  [default: that of the mask or the frame]")
    ] = None,
    shell: Annotated[
        float | None,
        typer.Option(
            metavar="B", help="The b-value to use.  [default: for odf, the largest shell; for eap, all]"
        ),
    ] = None,
    order: Annotated[
        int | None,
        typer.Option(metavar="L", help="Order of the harmonics.  [default: what all scans allow, up to 8]"),
    ] = None,
    tau: Annotated[
        float,
        typer.Option(metavar="MM", help="For shapes: the distance over which the boundary's field decays."),
    ] = 2.0,
) -> Summary:
    """Put ODFs, propagators, shapes or tensors in one space.

    odf and eap give the square root of each voxel's orientation distribution or propagator, from DWI.
    shape gives the Schrödinger distance transform of a structure. Subjects come out on one grid, with
    their directions rotated too, as a cohort for `frugal ifme` and `frugal ipga`. tensor does the same with
    preprocessed tensors, for `frugal shrink-fm`.

    \b
    frugal embed eap preprocessed --region SNr,SNc,RN -o midbrain
    frugal embed shape preprocessed --region SNr_L -o shapes

    Salehian et al. (2015), An efficient recursive estimator of the Fréchet mean on a hypersphere with
    applications to medical image analysis.
    """
    from frugal_cli.workflows.embed import embed as workflow

    report = workflow(
        representation,
        cohort,
        out,
        region=comma_list(region),
        mask=mask,
        align=align,
        resolution=resolution,
        shell=shell,
        order=order,
        tau=tau,
        settings=settings,
    )
    metrics = report.metrics
    return report, (
        f"{metrics['subjects']} subjects embedded as {representation} on {metrics['voxels']:,} voxels "
        f"(alignment: {metrics['alignment']})."
    )
