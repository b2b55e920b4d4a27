from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import SUBJECTS, CommandOptions, Option, Out
from frugal_cli.options.shared import HUZURBAZAR, LandmarkFiles, LandmarkOptions
from frugal_cli.runtime import limits


@dataclass(frozen=True)
class LandmarkDetectOptions(LandmarkOptions, CommandOptions):
    """Find the landmarks at which two groups differ.

    Tests the whole shape, and each landmark. landmarks.tsv has the permutation p-values (report p_fwe), the
    cases' mean momentum from the controls' average, and the overlap of the groups' 95% predictive regions.
    The outputs of landmark-average are written too, for both groups.
    """

    EXAMPLES = ("frugal landmark-detect landmarks.csv --groups control,patient -o differences",)
    REFERENCES = HUZURBAZAR

    files: LandmarkFiles
    out: Out
    _: KW_ONLY
    groups: Annotated[
        Sequence[str] | None, Option("The groups to compare, controls first.", "CONTROL,CASE", SUBJECTS)
    ] = None
    group: Annotated[
        str | None, Option("The controls, where there are just two groups.", "NAME", SUBJECTS)
    ] = None
    representation: Annotated[
        Literal["momentum", "position"], Option("What is compared at each landmark.")
    ] = "momentum"
    permutations: Annotated[
        int, Option("Permutations for the p-values.", "N", minimum=1, maximum=limits.PERMUTATIONS)
    ] = 10_000
    draws: Annotated[int, Option("Posterior draws for the predictive regions.", "N")] = 4_000
