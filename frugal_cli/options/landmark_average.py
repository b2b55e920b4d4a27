from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import SUBJECTS, CommandOptions, Option, Out
from frugal_cli.options.shared import HUZURBAZAR, LandmarkFiles, LandmarkOptions


@dataclass(frozen=True)
class LandmarkAverageOptions(LandmarkOptions, CommandOptions):
    """Average 2-D or 3-D landmark shapes along geodesics.

    Writes average.tsv, with average.mrk.json for Slicer and average.tps for geomorph; momenta.tsv, which
    deforms the average into each subject; and subjects.tsv, with distances, Hamiltonians and outliers.
    """

    EXAMPLES = ("frugal landmark-average landmarks.csv --group control --weights robust -o average",)
    REFERENCES = HUZURBAZAR

    files: LandmarkFiles
    out: Out
    _: KW_ONLY
    group: Annotated[str | None, Option("Use only this group.", "NAME", SUBJECTS)] = None
