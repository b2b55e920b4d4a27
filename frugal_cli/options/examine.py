from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out, PathLike
from frugal_cli.options.detect import MODEL_HELP, ScoringOptions
from frugal_cli.options.preprocess import NoAtlas, ProcessingOptions
from frugal_cli.options.shared import OUDOUMANESSAH_2023, GroupBy, ParticipantLabel
from frugal_cli.runtime.settings import GROUP_COLUMN

_ONE_SCAN = "With one T1w"


@dataclass(frozen=True, kw_only=True)
class OneScanOptions:
    """What a table or a BIDS folder would say of the person. Each is named as its column."""

    flair: Annotated[PathLike | None, Option("The person's FLAIR.", "IMAGE", _ONE_SCAN)] = None
    dwi: Annotated[
        PathLike | None, Option("A diffusion scan, with its .bval and .bvec beside it.", "IMAGE", _ONE_SCAN)
    ] = None
    age: Annotated[
        float | None,
        Option("Gives centiles for that age.", "YEARS", _ONE_SCAN, minimum=0, maximum=120),
    ] = None
    sex: Annotated[str | None, Option("Gives centiles for that sex.", "F|M", _ONE_SCAN)] = None


@dataclass(frozen=True)
class ExamineOptions(OneScanOptions, ScoringOptions, ProcessingOptions, CommandOptions):
    """From raw scans to each person's lesions, centiles and page.

    This is `preprocess`, into the folder preprocessed/, and then `detect`. It needs no controls and no
    network. A FLAIR is searched for bright lesions too. With one T1w, --participant-label gives the person's
    ID, which is otherwise the file's name. Open report.html.
    """

    EXAMPLES = (
        "frugal examine T1w.nii.gz --flair FLAIR.nii.gz --age 54 --sex F -o results",
        "frugal examine bids -o results",
    )
    REFERENCES = OUDOUMANESSAH_2023
    RUNS_ON_CLUSTER = True

    scans: Annotated[
        PathLike,
        Option(
            "One T1w; a BIDS folder; or a table of participant_id, t1w and optionally flair, dwi, age, sex.",
            "SCANS",
        ),
    ]
    out: Out
    _: KW_ONLY
    model: Annotated[PathLike, Option(MODEL_HELP, "MODEL", FILES)] = "builtin"
    participant_label: ParticipantLabel = None
    group_by: GroupBy = GROUP_COLUMN
    no_atlas: NoAtlas = False
