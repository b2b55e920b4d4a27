from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from frugal_cli.commands.help import FILES
from frugal_cli.commands.options.stacks import Feature, GroupBy, Mask, Participants, StackPath
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command

if TYPE_CHECKING:
    from frugal_cli.reports.report import Report
    from frugal_cli.runtime.settings import Settings


_DESIGN, _FSL, _SHUFFLING, _SPACE = "What to test", "FSL's design files", "Shuffling", "Clusters and TFCE"


def _result(test: dict[str, Any], alpha: float) -> str:
    if "p_value" not in test:
        clusters = f" in {count:,} cluster(s)" if (count := test.get("significant_clusters")) else ""
        return (
            f"Of {test['sites']:,} elements, {test['significant_fwe']:,} pass FWE{clusters} and "
            f"{test['significant_fdr']:,} pass FDR at {alpha:g}. "
            f"The smallest FWE p is {test['smallest_p_fwe']:.3g}."
        )
    value = "infinite" if test["statistic"] is None else f"{test['statistic']:.5g}"
    line = f"Statistic {value}, p = {test['p_value']:.4g}"
    if test["method"] != "exact":
        line += f" (Monte Carlo error {test['monte_carlo_error']:.2g})"
    if test.get("fisher_z") is not None:
        line += f". Fisher's z {test['fisher_z']:.4g}, p = {test['fisher_p']:.4g}"
    return f"{line}."


def _summary(report: "Report") -> str:
    metrics, lines = report.metrics, []
    for key, test in metrics.get("contrasts", {"": metrics}).items():
        name = f"{key}{': ' * bool(key)}{test['test']} ({metrics['subjects']} rows)"
        if test["kind"] == "difference":
            word = " against " if "ratios" in test else " minus "
            name = word.join(f"{group} ({size})" for group, size in metrics["groups"].items())
        statistic = (
            "paired " * report.parameters["paired"] + test["test_statistic"] + " F" * (test["kind"] == "F")
        )
        draws = f"{test['effective_draws']:,} effective draws by {test['method']}"
        if test["method"] == "exact":
            draws = f"all {test['draws'] + 1:,} arrangements"
        lines += [
            f"{name}, {statistic}, {draws}.",
            f"Exchanged {test['exchanged']}: {test['exchange_reason']}.",
        ]
        lines.append(_result(test, report.parameters["alpha"]))
    return "\n".join(lines)


def _option(panel: str, text: str, metavar: str | None = None, flag: str | None = None) -> Any:
    return typer.Option(*filter(None, [flag]), metavar=metavar, help=text, rich_help_panel=panel)


@command(cluster=True)
def permtest(
    stack: StackPath,
    out: Out,
    settings: "Settings",
    groups: Annotated[
        str | None, _option(_DESIGN, "The groups to compare.  [default: the only two, alphabetically]", "A,B")
    ] = None,
    test: Annotated[
        str | None,
        _option(
            _DESIGN,
            "A slope for numbers, t or F for categories, `intercept` for one sample, or an interaction such "
            "as group:age.  [default: the two groups]",
            "COLUMN",
        ),
    ] = None,
    covariates: Annotated[
        str | None,
        _option(
            _DESIGN,
            "Columns to adjust for, such as age,sex. Numbers get a slope, and text gives categories.",
            "COLUMNS",
        ),
    ] = None,
    categorical: Annotated[
        str | None,
        _option(_DESIGN, "Columns whose numbers are categories, such as scanner codes.", "COLUMNS"),
    ] = None,
    statistic: Annotated[
        Literal["welch", "student", "correlation", "wasserstein"] | None,
        _option(
            _DESIGN,
            "t or F with unequal or pooled variances, the difference of the groups' correlations between two "
            "columns, or the Wasserstein ratio of networks.  [default: welch for groups, else student]",
        ),
    ] = None,
    alternative: Annotated[
        Literal["two-sided", "greater", "less"],
        _option(_DESIGN, "greater means that A is above B, or that the effect is positive."),
    ] = "two-sided",
    standardize: Annotated[
        bool | None,
        _option(
            _DESIGN, "For correlations: centre and scale each group first.  [default: where they differ]"
        ),
    ] = None,
    design: Annotated[
        Path | None, _option(_FSL, "design.mat, or a plain matrix, with one row per subject.", "FILE")
    ] = None,
    contrast: Annotated[
        Path | None, _option(_FSL, "design.con, or a plain matrix. Each row is a t test.", "FILE")
    ] = None,
    f_tests: Annotated[
        Path | None, _option(_FSL, "design.fts. Each row marks the contrasts of an F test.", "FILE")
    ] = None,
    demean: Annotated[
        bool, _option(_FSL, "Add an intercept to a design that has none.", flag="--demean")
    ] = False,
    paired: Annotated[
        bool,
        _option(
            _SHUFFLING,
            "Pair subjects by a column `pair`, by a repeated ID or its sessions, or else by order.",
            flag="--paired",
        ),
    ] = False,
    pair_by: Annotated[
        str | None, _option(_SHUFFLING, "The column that identifies pairs; implies --paired.", "COLUMN")
    ] = None,
    blocks: Annotated[
        str | None,
        _option(
            _SHUFFLING, "Exchangeability blocks, such as people or families; or FSL's design.grp.", "COLUMN"
        ),
    ] = None,
    block_mode: Annotated[
        Literal["auto", "within", "whole"],
        _option(_SHUFFLING, "auto exchanges whole blocks if what is tested is the same throughout each."),
    ] = "auto",
    exchange: Annotated[
        Literal["auto", "permute", "flip", "both"],
        _option(
            _SHUFFLING, "Permute, flip signs, or take the larger p of both. auto goes by design and data."
        ),
    ] = "auto",
    permutations: Annotated[int, _option(_SHUFFLING, "The number of independent shuffles.", "N")] = 10_000,
    method: Annotated[
        Literal["auto", "transposition", "permutation", "exact"],
        _option(
            _SHUFFLING, "auto is exact if that takes no more draws than asked for, and else permutation."
        ),
    ] = "auto",
    two_sided: Annotated[
        Literal["auto", "absolute", "doubled"],
        _option(
            _SHUFFLING,
            "Count absolute values, or double the smaller tail as SciPy does. auto doubles for unequal "
            "groups that are small enough to enumerate.",
        ),
    ] = "auto",
    tfce: Annotated[
        bool, _option(_SPACE, "Test threshold-free cluster enhancement scores.", flag="--tfce")
    ] = False,
    tbss: Annotated[
        bool, _option(_SPACE, "TFCE for a TBSS skeleton: E = 1 and 26 neighbours.", flag="--tbss")
    ] = False,
    tfce_e: Annotated[
        float | None, _option(_SPACE, "TFCE's exponent of extent.  [default: 0.5]", "E")
    ] = None,
    tfce_h: Annotated[float | None, _option(_SPACE, "TFCE's exponent of height.  [default: 2]", "H")] = None,
    cluster_threshold: Annotated[
        float | None,
        _option(_SPACE, "Test clusters beyond this t or F. For matrices, the network-based statistic.", "T"),
    ] = None,
    cluster_statistic: Annotated[
        Literal["extent", "mass"] | None,
        _option(_SPACE, "A cluster's size, or its sum of the statistic.  [default: mass]"),
    ] = None,
    connectivity: Annotated[
        int | None, _option(_SPACE, "A voxel's neighbours: 6, 18 or 26.  [default: 6]", "N")
    ] = None,
    mesh: Annotated[
        list[Path] | None,
        _option(
            _SPACE, "The surface that values at vertices lie on. Repeat it for left, then right.", "FILE"
        ),
    ] = None,
    alpha: Annotated[
        float,
        typer.Option(
            metavar="P",
            help="The significance level, for the summary and the figures.",
            rich_help_panel=FILES,
        ),
    ] = 0.05,
    one_minus_p: Annotated[
        bool,
        typer.Option(
            "--one-minus-p", help="Also write 1 - p maps, as randomise does.", rich_help_panel=FILES
        ),
    ] = False,
    feature: Feature = None,
    participants: Participants = None,
    group_by: GroupBy = "group",
    mask: Mask = None,
) -> Summary:
    """Test groups, slopes or contrasts by permutation.

    Writes stat, effect, p, p_fwe and p_fdr in the input's kind of file, with tables of clusters, peaks and
    the null distribution. The p-values are plain ones, not 1 - p.

    \b
    frugal permtest cohort.tsv --feature fa --groups patient,control --covariates age --tfce -o test
    frugal permtest nodes.csv --feature fa --participants subjects.csv --test age -o test
    frugal permtest all_FA.nii.gz --mask mask.nii.gz --design design.mat --contrast design.con --tbss -o test

    References: Winkler et al. 2014, NeuroImage 92:381; Smith and Nichols 2009, NeuroImage 44:83; Chung et al.
    2019, Rapid acceleration of the permutation test via transpositions.
    """
    options = dict(locals())
    from frugal_cli.workflows.permtest import permtest as workflow

    options |= {
        name: comma_list(options[name]) for name in ("groups", "covariates", "categorical", "feature")
    }
    report = workflow(**options)
    return report, _summary(report)
