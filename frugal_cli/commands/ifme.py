import math
from typing import Annotated, Literal

import typer

from frugal_cli.commands.options.fields import Frame, Kind, ShBasis, Update
from frugal_cli.commands.options.stacks import Feature, GroupBy, Mask, Participants, StackPath
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command
from frugal_cli.runtime.settings import GROUP_COLUMN, Settings


@command()
def ifme(
    stack: StackPath,
    out: Out,
    settings: Settings,
    estimator: Annotated[
        Literal["incremental", "batch", "extrinsic"] | None,
        typer.Option(
            help="batch is the exact Fréchet mean; extrinsic is the normalised sum.  [default: incremental]"
        ),
    ] = None,
    kind: Kind = None,
    sh_basis: ShBasis = None,
    frame: Frame = None,
    feature: Feature = None,
    participants: Participants = None,
    mask: Mask = None,
    group_by: GroupBy = GROUP_COLUMN,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Average only this group.")] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of each subject's weight.")
    ] = None,
    compare_batch: Annotated[
        bool, typer.Option("--compare-batch", help="Also report the angle to the batch mean.")
    ] = False,
    update: Update = None,
) -> Summary:
    """Average directions, axes, rotations or ODFs.

    STACK is an array of subjects × [elements ×] k, a table with a vector in each row, a cohort of vector or
    ODF images on one grid, or a folder from `frugal embed`. Writes `mean`, `dispersion` (the root mean
    square angle to it, in radians), `count`, and a state for --update. The mean has the input's form: a
    density for densities, and a square root for the output of `embed`.

    \b
    frugal ifme cohort.tsv --feature v1 --kind axis -o mean_v1
    frugal ifme new_subjects.tsv --update mean_v1 -o mean_v1

    Salehian et al. (2015), An efficient recursive estimator of the Fréchet mean on a hypersphere with
    applications to medical image analysis.
    """
    from frugal_cli.workflows.ifme import ifme as workflow

    report = workflow(
        stack,
        out,
        estimator=estimator,
        kind=kind,
        sh_basis=sh_basis,
        frame=frame,
        feature=comma_list(feature),
        participants=participants,
        mask=mask,
        group_by=group_by,
        group=group,
        weights=weights,
        compare_batch=compare_batch,
        update=update,
        settings=settings,
    )
    metrics = report.metrics
    added = f" ({metrics['subjects_added']:,} new)" if update else ""
    summary = (
        f"The {metrics['estimator']} mean of {metrics['subjects']:,} subjects{added}, at "
        f"{metrics['sites']:,} element(s) in {metrics['dimension']:,} dimensions. Dispersion: "
        f"{math.degrees(metrics['dispersion']):.3g}°."
    )
    if compare_batch:
        summary += f"\nAt most {math.degrees(metrics['batch_distance']):.2g}° from the batch mean."
    return report, summary
