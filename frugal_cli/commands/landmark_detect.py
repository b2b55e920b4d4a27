from typing import TYPE_CHECKING, Annotated, Literal

import typer

from frugal_cli.commands.options import landmarks as shared
from frugal_cli.commands.options.stacks import GroupBy, Participants
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command
from frugal_cli.runtime.errors import listing

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


@command()
def landmark_detect(
    files: shared.LandmarkFiles,
    out: Out,
    settings: "Settings",
    groups: Annotated[
        str | None, typer.Option(metavar="CONTROL,CASE", help="The groups to compare, controls first.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="The controls, where there are just two groups.")
    ] = None,
    participants: Participants = None,
    group_by: GroupBy = "group",
    representation: Annotated[
        Literal["momentum", "position"], typer.Option(help="What is compared at each landmark.")
    ] = "momentum",
    weights: shared.Weights = "equal",
    align: shared.Align = "procrustes",
    kernel_width: shared.KernelWidth = None,
    kernel_order: shared.KernelOrder = 0.5,
    permutations: Annotated[int, typer.Option(metavar="N", help="Permutations for the p-values.")] = 10_000,
    draws: Annotated[
        int, typer.Option(metavar="N", help="Posterior draws for the predictive regions.")
    ] = 4_000,
) -> Summary:
    """Find the landmarks at which two groups differ.

    Tests the whole shape, and each landmark. landmarks.tsv has the permutation p-values (report p_fwe), the
    cases' mean momentum from the controls' average, and the overlap of the groups' 95% predictive regions.
    The outputs of landmark-average are written too, for both groups.

    \b
    Example:
      frugal landmark-detect landmarks.csv --groups control,patient -o differences

    Huzurbazar, Kuang and Lee, A landmark-based algorithm for automatic pattern recognition and
    abnormality detection.
    """
    from frugal_cli.workflows.landmark_detect import landmark_detect as workflow

    report = workflow(
        files,
        out,
        participants=participants,
        group_by=group_by,
        groups=comma_list(groups),
        group=group,
        representation=representation,
        weights=weights,
        align=align,
        kernel_width=kernel_width,
        kernel_order=kernel_order,
        permutations=permutations,
        draws=draws,
        settings=settings,
    )
    found = report.metrics
    sizes = " and ".join(f"{name} ({size})" for name, size in found["groups"].items())
    return report, (
        f"Compared {sizes} at {found['landmarks']} landmarks. Whole shape: p = {found['p_value']:.3g}.\n"
        f"Overlap under 0.5 (the predictor, which is no test): {listing(found['predictor'])}.\n"
        f"Unusually large mean momentum (no test either): {listing(found['momentum_predictor'])}.\n"
        f"Corrected p of 0.05 or less: {listing(found['significant'])}."
    )
