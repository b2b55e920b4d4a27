from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from frugal_cli.commands.options.fields import Frame
from frugal_cli.commands.options.stacks import Feature, GroupBy, Mask, Participants, StackPath
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


def _number_or_file(text: str | None) -> float | Path | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return Path(str(text))


def _sizes(text: str | None) -> list[int] | None:
    from frugal_cli.runtime.errors import InputError

    try:
        return [int(word) for word in comma_list(text) or []] or None
    except ValueError:
        raise InputError(f"--subsample cannot be {text!r}. Give sample sizes, such as 3,5,10.") from None


def _summary(metrics: dict[str, Any]) -> str:
    size = metrics["matrix_size"]
    lines = [
        f"The {metrics['estimator']} mean of {metrics['subjects']} subjects' {size} × {size} matrices "
        f"at {metrics['sites']:,} element(s)."
    ]
    for name, fit in metrics.get("groups", {"": metrics}).items():
        if fit.get("lambda") is not None:
            lines.append(
                f"{name and name + ': '}lambda = {fit['lambda']:.4g}; estimated risk {fit['risk']:.4g}, "
                f"against {fit['risk_log_euclidean']:.4g} without shrinkage."
            )
    if "p_value" in metrics:
        count = metrics["permutations"]
        draws = (
            f"exact, from all {count + 1:,} arrangements" if metrics["exact"] else f"{count:,} permutations"
        )
        lines.append(
            f"Distance between the groups' {metrics['test_estimator']} means: {metrics['statistic']:.4g}, "
            f"p = {metrics['p_value']:.4g} ({draws})."
        )
    for row in metrics.get("subsampling", []):
        losses = ", ".join(f"{name} {row[name]:.4g}" for name in ("log-euclidean", "recursive", "sure"))
        lines.append(f"Mean squared error with {row['n']} {row['group'] or 'subjects'}: {losses}")
    return "\n".join(lines)


@command()
def shrink_fm(
    stack: StackPath,
    out: Out,
    settings: "Settings",
    estimator: Annotated[
        Literal["sure", "log-euclidean", "affine", "recursive"],
        typer.Option(help="sure shrinks the log-Euclidean means; the last two are affine-invariant."),
    ] = "sure",
    tensor_format: Annotated[
        Literal["fsl", "mrtrix", "dipy"] | None,
        typer.Option(
            help="The order of six values. fsl, and dipy_fit_dti's default: xx xy xz yy yz zz. "
            "mrtrix: xx yy zz xy xz yz. dipy: xx xy yy xz yz zz."
        ),
    ] = None,
    frame: Frame = None,
    feature: Feature = None,
    participants: Participants = None,
    mask: Mask = None,
    group_by: GroupBy = "group",
    groups: Annotated[
        str | None, typer.Option(metavar="A,B", help="A mean for each of these groups; two are also tested.")
    ] = None,
    permutations: Annotated[
        int, typer.Option(metavar="N", help="Permutations for the test; 0 skips it.")
    ] = 10_000,
    variance: Annotated[
        str | None,
        typer.Option(
            metavar="A|FILE",
            help="The variance of one subject's logarithm, in each coordinate: a number, or a .npy or an "
            "image with one per element.  [default: estimated]",
        ),
    ] = None,
    min_eigenvalue: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="Leave out matrices with an eigenvalue up to this.  [default: those that a tensor "
            "fit clipped]",
        ),
    ] = None,
    subsample: Annotated[
        str | None,
        typer.Option(
            metavar="SIZES",
            help="Compare the estimators on subsamples of these sizes, such as 3,5,10.",
            rich_help_panel="Subsampling",
        ),
    ] = None,
    repeats: Annotated[
        int, typer.Option(metavar="N", help="Subsamples of each size.", rich_help_panel="Subsampling")
    ] = 1_000,
) -> Summary:
    """Average tensors or SPD matrices, and compare groups.

    STACK is an array of subjects × [elements ×] n × n, a cohort of tensor images on one grid, or a table of
    tensors along tracts. Writes `mean` (or `mean_GROUP`) in the input's format, with its `fa` and `md`
    and each element's `shrinkage`. Shrinkage lowers the error for small groups. Two groups also get a
    permutation test, overall and per element.

    \b
    frugal shrink-fm cohort.tsv --tensor-format fsl --mask mask.nii.gz -o atlas
    frugal shrink-fm tracts.npy --participants people.tsv --groups control,patient -o tracts

    Yang and Vemuri (2019), Shrinkage estimation on the manifold of symmetric positive-definite matrices
    with applications to neuroimaging.
    """
    from frugal_cli.workflows.shrink_fm import shrink_fm as workflow

    report = workflow(
        stack,
        out,
        estimator=estimator,
        tensor_format=tensor_format,
        frame=frame,
        feature=comma_list(feature),
        participants=participants,
        mask=mask,
        group_by=group_by,
        groups=comma_list(groups),
        permutations=permutations,
        variance=_number_or_file(variance),
        min_eigenvalue=min_eigenvalue,
        subsample=_sizes(subsample),
        repeats=repeats,
        settings=settings,
    )
    return report, _summary(report.metrics)
