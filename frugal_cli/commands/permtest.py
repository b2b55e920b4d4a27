from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from frugal_cli.commands.options.stacks import Feature, GroupBy, Mask, Participants, StackPath
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


def _summary(metrics: dict[str, Any], statistic: str, alpha: float) -> str:
    groups = " minus ".join(f"{name} ({size})" for name, size in metrics["groups"].items())
    draws = f"{metrics['effective_draws']:,} effective draws by {metrics['method']}"
    if metrics["method"] == "exact":
        draws = f"all {metrics['draws'] + 1:,} arrangements"
    if "p_value" not in metrics:
        return (
            f"{groups}, {statistic}, {draws}.\n"
            f"Of {metrics['sites']:,} elements, {metrics['significant_fwe']:,} "
            f"pass FWE and {metrics['significant_fdr']:,} pass FDR at {alpha:g}. "
            f"The smallest FWE p is {metrics['smallest_p_fwe']:.3g}."
        )
    value = "infinite" if metrics["statistic"] is None else f"{metrics['statistic']:.5g}"
    line = f"Statistic {value}, p = {metrics['p_value']:.4g}"
    if metrics["method"] != "exact":
        line += f" (Monte Carlo error {metrics['monte_carlo_error']:.2g})"
    if metrics.get("fisher_z") is not None:
        line += f". Fisher's z {metrics['fisher_z']:.4g}, p = {metrics['fisher_p']:.4g}"
    if "ratios" in metrics:
        groups = " against ".join(f"{name} ({size})" for name, size in metrics["groups"].items())
    return f"{groups}, {statistic}, {draws}.\n{line}."


@command(cluster=True)
def permtest(
    stack: StackPath,
    out: Out,
    settings: "Settings",
    groups: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The groups to compare.  [default: the only two, alphabetically]"),
    ] = None,
    statistic: Annotated[
        Literal["welch", "student", "correlation", "wasserstein"] | None,
        typer.Option(
            help="A t statistic, the difference of the groups' correlations between two columns, or the "
            "Wasserstein ratio of networks.  [default: welch; student with covariates or pairs]"
        ),
    ] = None,
    method: Annotated[
        Literal["auto", "transposition", "permutation", "exact"],
        typer.Option(help="auto is exact if that takes no more draws than asked for, and else permutation."),
    ] = "auto",
    permutations: Annotated[int, typer.Option(metavar="N", help="Effective draws.")] = 10_000,
    alternative: Annotated[
        Literal["two-sided", "greater", "less"], typer.Option(help="greater means that A is above B.")
    ] = "two-sided",
    two_sided: Annotated[
        Literal["auto", "absolute", "doubled"],
        typer.Option(
            help="Count absolute values, or double the smaller tail as SciPy does. auto doubles for "
            "unequal groups that are small enough to enumerate."
        ),
    ] = "auto",
    covariates: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="To adjust for, as age,sex. Numbers get a slope, and text a category each.",
        ),
    ] = None,
    paired: Annotated[
        bool,
        typer.Option(
            "--paired",
            help="Pair subjects by a column `pair`, by a repeated ID or its sessions, or else by order.",
        ),
    ] = False,
    pair_by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column that identifies pairs; implies --paired.")
    ] = None,
    standardize: Annotated[
        bool | None,
        typer.Option(
            help="For correlations: centre and scale each group first.  [default: if they clearly differ]",
            show_default=False,
        ),
    ] = None,
    tfce: Annotated[
        bool, typer.Option("--tfce", help="For images: test threshold-free cluster enhancement scores.")
    ] = False,
    alpha: Annotated[float, typer.Option(metavar="P", help="The level for counts and figures.")] = 0.05,
    feature: Feature = None,
    participants: Participants = None,
    group_by: GroupBy = "group",
    mask: Mask = None,
) -> Summary:
    """Compare two groups by a permutation test, with FWE and FDR correction.

    Writes stat (A minus B), effect, p, p_fwe and p_fdr in the input's kind of file, and peaks.tsv.
    The p-values are plain ones, not 1 - p. The effect is Cohen's d, or his q for correlations.

    \b
    frugal permtest cohort.tsv --feature fa --groups patient,control --covariates age --tfce -o test
    frugal permtest nodes.csv --feature fa --participants subjects.csv --groups patient,control -o test

    References: Nichols and Holmes 2002, Hum Brain Mapp 15:1; Chung et al. 2019, Rapid acceleration of the
    permutation test via transpositions.
    """
    from frugal_cli.workflows.permtest import permtest as workflow

    report = workflow(
        stack,
        out,
        groups=comma_list(groups),
        statistic=statistic,
        method=method,
        permutations=permutations,
        alternative=alternative,
        two_sided=two_sided,
        covariates=comma_list(covariates),
        paired=paired,
        pair_by=pair_by,
        standardize=standardize,
        tfce=tfce,
        alpha=alpha,
        feature=comma_list(feature),
        participants=participants,
        group_by=group_by,
        mask=mask,
        settings=settings,
    )
    name = ("paired " if report.parameters["paired"] else "") + report.parameters["statistic"]
    return report, _summary(report.metrics, name, alpha)
