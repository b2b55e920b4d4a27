from typing import TYPE_CHECKING, Annotated

import typer

from frugal_cli.commands.options.landmarks import Align, KernelOrder, KernelWidth, LandmarkFiles, Weights
from frugal_cli.commands.options.stacks import GroupBy, Participants
from frugal_cli.commands.options.standard import Out, Summary, command
from frugal_cli.runtime.errors import listing

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


@command()
def landmark_average(
    files: LandmarkFiles,
    out: Out,
    settings: "Settings",
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Use only this group.")] = None,
    participants: Participants = None,
    group_by: GroupBy = "group",
    weights: Weights = "equal",
    align: Align = "procrustes",
    kernel_width: KernelWidth = None,
    kernel_order: KernelOrder = 0.5,
) -> Summary:
    """Average 2-D or 3-D landmark shapes along geodesics.

    Writes average.tsv, with average.mrk.json for Slicer and average.tps for geomorph; momenta.tsv, which
    deforms the average into each subject; and subjects.tsv, with distances, Hamiltonians and outliers.

    \b
    Example:
      frugal landmark-average landmarks.csv --group control --weights robust -o average

    Huzurbazar, Kuang and Lee, A landmark-based algorithm for automatic pattern recognition and
    abnormality detection.
    """
    from frugal_cli.workflows.landmark_average import landmark_average as workflow

    report = workflow(
        files,
        out,
        participants=participants,
        group_by=group_by,
        group=group,
        weights=weights,
        align=align,
        kernel_width=kernel_width,
        kernel_order=kernel_order,
        settings=settings,
    )
    found = report.metrics
    subjects = found["subjects"] - len(report.failed)
    return report, (
        f"Averaged {subjects} subject(s) with {found['landmarks']} landmarks in {found['dimensions']}-D, "
        f"in {found['iterations']} iterations. Median distance: {found['median_distance']:.4g}.\n"
        f"Outliers: {listing(found['outliers'])}."
    )
