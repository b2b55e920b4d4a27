from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import SAVED, SUBJECTS, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import StackOptions


@dataclass(frozen=True)
class OnlineStatsOptions(StackOptions, CommandOptions):
    """Keep running means, variances, t maps and regressions.

    Reads one subject at a time, and writes mean and variance. --groups adds t (A minus B), and --covariates
    adds beta_NAME and t_NAME. With --update or --merge, more subjects can be added later without reading the
    earlier ones again. No subject is counted twice.
    """

    EXAMPLES = (
        "frugal online-stats first.tsv --feature fa --groups patient,control --covariates age -o stats",
        "frugal online-stats later.tsv --update stats -o stats",
        "frugal online-stats --merge site1 --merge site2 -o both",
    )
    REFERENCES = "Welford 1962, Technometrics 4:419; Chan, Golub and LeVeque 1983, Am Stat 37:242."

    stack: Annotated[
        PathLike | None,
        Option(
            "A .npy with subjects first, a 4-D NIfTI, a table of numbers, or a cohort with --feature. "
            "Not needed with --merge.",
            "STACK",
            cli_default=None,
        ),
    ]
    out: Out
    _: KW_ONLY
    groups: Annotated[Sequence[str] | None, Option("Two groups to compare.", "A,B", SUBJECTS)] = None
    group_by: Annotated[
        str | None,
        Option(
            "The column of --groups, usually group. Given alone, its two groups are compared.",
            "COLUMN",
            SUBJECTS,
        ),
    ] = None
    covariates: Annotated[
        Sequence[str] | None,
        Option(
            "Columns to regress on, such as age,sex. Numbers get a slope, and text gives categories.",
            "COLUMNS",
        ),
    ] = None
    update: Annotated[
        PathLike | None,
        Option("Add to these results, with the options that made them. May be --out.", "DIR", SAVED),
    ] = None
    merge: Annotated[
        Sequence[PathLike] | None,
        Option("Join these results, from other subjects. Repeatable.", "DIR", SAVED, repeatable=True),
    ] = None
    partial: Annotated[
        bool, Option("Accept a group with under two subjects, as more will follow.", section=SAVED)
    ] = False
