from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from frugal_cli.commands.options.fields import Frame, Kind, ShBasis, Update
from frugal_cli.commands.options.stacks import Feature, GroupBy, Mask, Participants, StackPath
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


def _summary(metrics: dict[str, Any]) -> str:
    lines = [
        f"{metrics['components']} components hold {sum(metrics['explained_variance']):.1%} of the variance "
        f"of {metrics['subjects']:,} subjects."
    ]
    records = metrics.get("classification", [])
    for control, case in dict.fromkeys((row["control"], row["case"]) for row in records):
        pair = [row for row in records if (row["control"], row["case"]) == (control, case)]
        lines.append(
            f"\n{control} against {case}, % over {metrics['repeats']} splits "
            f"(always naming the larger group: {100 * pair[0]['majority_accuracy']:.1f})"
        )
        lines.append(" " * 12 + "".join(f"{row['method']:>7}" for row in pair))
        for rate in ("accuracy", "sensitivity", "specificity"):
            lines.append(f"{rate:<12}" + "".join(f"{100 * row[rate]:7.1f}" for row in pair))
    return "\n".join(lines)


@command()
def ipga(
    stack: StackPath,
    out: Out,
    settings: "Settings",
    components: Annotated[
        int | None, typer.Option(metavar="N", help="How many components to find.  [default: 10]")
    ] = None,
    method: Annotated[
        Literal["ipga", "pga", "pca"],
        typer.Option(
            help="ipga takes one subject at a time; pga takes all at once; pca ignores the curvature."
        ),
    ] = "ipga",
    kind: Kind = None,
    sh_basis: ShBasis = None,
    frame: Frame = None,
    feature: Feature = None,
    participants: Participants = None,
    mask: Mask = None,
    group_by: GroupBy = "group",
    groups: Annotated[
        str | None,
        typer.Option(metavar="CONTROL,CASE", help="Use these groups only, and classify each pair of them."),
    ] = None,
    repeats: Annotated[
        int,
        typer.Option(metavar="N", help="Random splits for classification.", rich_help_panel="Classification"),
    ] = 300,
    test_fraction: Annotated[
        float,
        typer.Option(
            metavar="X",
            help="The share of each group that a split holds out.",
            rich_help_panel="Classification",
        ),
    ] = 0.4,
    update: Update = None,
) -> Summary:
    """Find the main modes of variation, and classify subjects.

    STACK holds ODFs, shapes or directions: a folder from `frugal embed`, or anything that `frugal ifme`
    reads. Writes `mean`, `components`, the modes at ±2 standard deviations, and scores.tsv. With --groups,
    classification.tsv has the nearest-neighbour accuracy, sensitivity and specificity of all three methods.
    Sensitivity is for the group named later. Only --method ipga saves a state for --update.

    \b
    frugal embed shape preprocessed --region SNr -o shapes
    frugal ipga shapes --groups control,patient -o modes

    Salehian et al. (2015), An efficient recursive estimator of the Fréchet mean on a hypersphere with
    applications to medical image analysis.
    """
    from frugal_cli.workflows.ipga import ipga as workflow

    report = workflow(
        stack,
        out,
        components=components,
        method=method,
        kind=kind,
        sh_basis=sh_basis,
        frame=frame,
        feature=comma_list(feature),
        participants=participants,
        mask=mask,
        group_by=group_by,
        groups=comma_list(groups),
        repeats=repeats,
        test_fraction=test_fraction,
        update=update,
        settings=settings,
    )
    return report, _summary(report.metrics)
