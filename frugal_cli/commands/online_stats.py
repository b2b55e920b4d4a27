from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from frugal_cli.commands.options.stacks import Feature, Mask, Participants
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


@command()
def online_stats(
    out: Out,
    settings: "Settings",
    stack: Annotated[
        Path | None,
        typer.Argument(
            metavar="STACK",
            help="A .npy with subjects first, a 4-D NIfTI, a table of numbers, or a cohort with --feature. "
            "Not needed with --merge.",
        ),
    ] = None,
    groups: Annotated[str | None, typer.Option(metavar="A,B", help="Two groups to compare.")] = None,
    covariates: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="Columns to regress on, such as age,sex. Numbers get a slope, and text gives categories.",
        ),
    ] = None,
    update: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Add to these results, with the options that made them. May be --out."
        ),
    ] = None,
    merge: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Join these results, from other subjects. Repeatable."),
    ] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Accept a group with under two subjects, as more will follow.")
    ] = False,
    feature: Feature = None,
    participants: Participants = None,
    group_by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="The column of --groups, usually group. Given alone, its two groups are compared.",
        ),
    ] = None,
    mask: Mask = None,
) -> Summary:
    """Keep running means, variances, t maps and regressions.

    Reads one subject at a time, and writes mean and variance. --groups adds t (A minus B), and --covariates
    adds beta_NAME and t_NAME. With --update or --merge, more subjects can be added later without reading the
    earlier ones again. No subject is counted twice.

    \b
    frugal online-stats first.tsv --feature fa --groups patient,control --covariates age -o stats
    frugal online-stats later.tsv --update stats -o stats
    frugal online-stats --merge site1 --merge site2 -o both

    References: Welford 1962, Technometrics 4:419; Chan, Golub and LeVeque 1983, Am Stat 37:242.
    """
    from frugal_cli.workflows.online_stats import online_stats as workflow

    report = workflow(
        stack,
        out,
        groups=comma_list(groups),
        covariates=comma_list(covariates),
        update=update,
        merge=merge,
        partial=partial,
        feature=comma_list(feature),
        participants=participants,
        group_by=group_by,
        mask=mask,
        settings=settings,
    )
    metrics = report.metrics
    sizes = "".join(f"; {name} {size}" for name, size in metrics["groups"].items())
    summary = (
        f"{metrics['subjects']} subjects ({metrics['added']} read now{sizes}) "
        f"at {metrics['sites']:,} elements."
    )
    return report, summary
