from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out

_COHORT, _LESIONS, _STAGES = "Cohort", "Lesions", "Stages of a disease"
_MAX_SUBJECTS = 10_000


@dataclass(frozen=True)
class SimulateOptions(CommandOptions):
    """Make a cohort with known lesions.

    Writes brain-like T1w, FA and MD maps from the MNI template's tissues, with nuclei, and the tables
    cohort.tsv, controls.tsv and patients.tsv. With --stages, patients have small changes in the substantia
    nigra and the pallidum, as in Parkinson's disease.
    """

    EXAMPLES = (
        "frugal simulate --controls 30 --patients 10 -o cohort",
        "frugal simulate --stages 2 --lesions 0 --patients 20 -o staged",
    )

    out: Out
    _: KW_ONLY
    controls: Annotated[int, Option("Healthy subjects.", "N", _COHORT, minimum=1, maximum=_MAX_SUBJECTS)] = 24
    patients: Annotated[
        int,
        Option(
            "Patients, in each stage if there are stages.", "N", _COHORT, minimum=0, maximum=_MAX_SUBJECTS
        ),
    ] = 6
    resolution: Annotated[float, Option("Voxel size.", "MM", FILES, minimum=0.7, maximum=12)] = 2.0
    lesions: Annotated[int, Option("Lesions in each patient.", "N", _LESIONS, minimum=0, maximum=1000)] = 3
    radius: Annotated[float, Option("Radius of a lesion.", "MM", _LESIONS, minimum=0.5, maximum=60)] = 9.0
    contrast: Annotated[
        float,
        Option(
            "In a lesion, T1w falls and MD rises by this share. FA falls by twice as much.",
            "SHARE",
            _LESIONS,
            minimum=-0.9,
            maximum=0.5,
        ),
    ] = 0.15
    stages: Annotated[
        int,
        Option("Groups of patients, called stage1, stage2 and so on.", "N", _STAGES, minimum=0, maximum=9),
    ] = 0
    fa_change: Annotated[
        float,
        Option(
            "The nuclei's FA changes by this share with each stage.",
            "SHARE",
            _STAGES,
            minimum=-0.5,
            maximum=0.5,
        ),
    ] = -0.04
    md_change: Annotated[float, Option("The same for MD.", "SHARE", _STAGES, minimum=-0.5, maximum=0.5)] = (
        0.02
    )
