from typing import Annotated

import typer

from frugal_cli.commands.options.standard import Out, Summary, command
from frugal_cli.runtime.settings import Settings


@command()
def simulate(
    out: Out,
    *,
    controls: Annotated[
        int, typer.Option(metavar="N", help="Healthy subjects.", rich_help_panel="Cohort")
    ] = 24,
    patients: Annotated[
        int, typer.Option(metavar="N", help="Subjects with lesions.", rich_help_panel="Cohort")
    ] = 6,
    resolution: Annotated[float, typer.Option(metavar="MM", help="Voxel size.")] = 2.0,
    lesions: Annotated[
        int, typer.Option(metavar="N", help="Lesions in each patient.", rich_help_panel="Lesions")
    ] = 3,
    radius: Annotated[
        float, typer.Option(metavar="MM", help="Radius of a lesion.", rich_help_panel="Lesions")
    ] = 9.0,
    contrast: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            help="In a lesion, T1w falls and MD rises by this share. FA falls by twice as much.",
            rich_help_panel="Lesions",
        ),
    ] = 0.15,
    settings: Settings,
) -> Summary:
    """Make a cohort with known lesions.

    Writes brain-like T1w, FA and MD maps from the MNI template's tissues, with nuclei, and the tables
    cohort.tsv, controls.tsv and patients.tsv.

    \b
    Example:
      frugal simulate --controls 30 --patients 10 -o cohort
    """
    from frugal_cli.workflows.simulate import simulate as workflow

    report = workflow(
        out,
        controls=controls,
        patients=patients,
        resolution=resolution,
        lesions=lesions,
        radius=radius,
        contrast=contrast,
        settings=settings,
    )
    return (
        report,
        f"{controls} control(s) and {patients} patient(s), {report.metrics['voxels']:,} voxels each.",
    )
