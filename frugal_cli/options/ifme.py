from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import SUBJECTS, CommandOptions, Option, Out
from frugal_cli.options.shared import SALEHIAN_2015, SphereOptions, StackPath


@dataclass(frozen=True)
class IfmeOptions(SphereOptions, CommandOptions):
    """Average directions, axes, rotations or ODFs.

    STACK is an array of subjects × [elements ×] k, a table with a vector in each row, a cohort of vector or
    ODF images on one grid, or a folder from `frugal embed`. Writes `mean`, `dispersion` (the root mean
    square angle to it, in radians), `count`, and a state for --update. The mean has the input's form: a
    density for densities, and a square root for the output of `embed`.
    """

    EXAMPLES = (
        "frugal ifme cohort.tsv --feature v1 --kind axis -o mean_v1",
        "frugal ifme new_subjects.tsv --update mean_v1 -o mean_v1",
    )
    REFERENCES = SALEHIAN_2015

    stack: StackPath
    out: Out
    _: KW_ONLY
    estimator: Annotated[
        Literal["incremental", "batch", "extrinsic"] | None,
        Option("batch is the exact Fréchet mean; extrinsic is the normalised sum.", if_none="incremental"),
    ] = None
    group: Annotated[str | None, Option("Average only this group.", "NAME", SUBJECTS)] = None
    weights: Annotated[str | None, Option("The column of each subject's weight.", "COLUMN")] = None
    compare_batch: Annotated[bool, Option("Also report the angle to the batch mean.")] = False
