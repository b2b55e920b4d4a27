from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import SUBJECTS, CommandOptions, Option, Out
from frugal_cli.options.detect import ClusterOptions
from frugal_cli.options.fit_reference import FittingOptions
from frugal_cli.options.shared import OUDOUMANESSAH_2023, CohortPath, GroupBy
from frugal_cli.runtime.settings import GROUP_COLUMN

_SPLITS = "Cross-validation"


@dataclass(frozen=True)
class EvaluateOptions(FittingOptions, ClusterOptions, CommandOptions):
    """Measure how well patients are told from controls.

    Fits a reference on random splits of the controls, and classifies everyone else by their share of flagged
    voxels. A `truth` column of lesion masks adds voxel-wise metrics. With --spatial, control_finding_rate is
    the share of tested controls with a focal finding. comparisons.tsv tests every pair of groups in each
    structure. Also writes folds.tsv, regions.tsv and subjects.tsv.
    """

    EXAMPLES = ("frugal evaluate cohort.tsv --control HC --spatial -o evaluation",)
    REFERENCES = OUDOUMANESSAH_2023
    RUNS_ON_CLUSTER = True

    cohort: CohortPath
    out: Out
    _: KW_ONLY
    control: Annotated[
        str | None,
        Option(
            "The healthy group.",
            "NAME",
            SUBJECTS,
            if_none="control, HC or the like",
            flags=("--control", "--group"),
        ),
    ] = None
    group_by: GroupBy = GROUP_COLUMN
    folds: Annotated[
        int, Option("Random splits of the controls.", "N", _SPLITS, minimum=1, maximum=10_000)
    ] = 10
    train_size: Annotated[
        int | None, Option("Controls to fit on in each split.", "N", _SPLITS, if_none="three in five")
    ] = None
