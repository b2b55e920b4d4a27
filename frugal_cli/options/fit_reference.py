from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, SAVED, SUBJECTS, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import OUDOUMANESSAH_2023, THRESHOLD, CohortPath, GroupBy
from frugal_cli.runtime.settings import GROUP_COLUMN

_SPATIAL, _MIXTURE = "Spatial reference", "Global mixture"


@dataclass(frozen=True, kw_only=True)
class FittingOptions:
    """What shapes a reference, as the user gave it. None leaves the choice to a saved model or the paper."""

    features: Annotated[
        Sequence[str] | None, Option("The columns of images to use.", "COLUMNS", FILES, if_none="t1w,fa,md")
    ] = None
    normalize: Annotated[
        Sequence[str] | None,
        Option("Divide these features by each subject's median, as a raw T1w needs.", "FEATURES", FILES),
    ] = None
    model: Annotated[
        Literal["mst", "gmm"] | None,
        Option("Multiple-scale t or Gaussian components.", section=_MIXTURE, if_none="mst"),
    ] = None
    components: Annotated[
        int | str | None,
        Option(
            "How many; auto chooses by the slope heuristic.",
            "K|auto",
            _MIXTURE,
            if_none="8 for mst, 14 for gmm",
        ),
    ] = None
    score: Annotated[
        Literal["proximity", "density"] | None,
        Option(
            "The global mixture's score: proximity, or low density.", section=_MIXTURE, if_none="proximity"
        ),
    ] = None
    alpha: Annotated[
        float | None, Option("The share of healthy voxels to flag.", "RATE", THRESHOLD, if_none="0.02")
    ] = None
    spatial: Annotated[
        bool,
        Option(
            "Learn what is normal at each location. Finds far more; needs registered scans.", section=_SPATIAL
        ),
    ] = False
    pooling: Annotated[
        float | None,
        Option(
            "With --spatial, the σ of the Gaussian that pools neighbouring voxels.",
            "MM",
            _SPATIAL,
            if_none="3",
            minimum=0.5,
            maximum=20,
        ),
    ] = None
    gain: Annotated[
        Sequence[str] | None,
        Option(
            "With --spatial, the features in arbitrary units, from which a smooth, brain-wide change is "
            "removed.",
            "FEATURES|none",
            _SPATIAL,
            if_none="all but fa, md and other known quantities",
        ),
    ] = None
    covariates: Annotated[
        Sequence[str] | None,
        Option(
            "With --spatial, columns such as age,sex that the controls' mean and spread depend on.",
            "COLUMNS",
            _SPATIAL,
        ),
    ] = None


@dataclass(frozen=True)
class FitReferenceOptions(FittingOptions, CommandOptions):
    """Learn a reference from healthy controls.

    With --spatial it learns what is normal at each location, which is what finds lesions. Without, it fits
    one global mixture to the controls' voxels by online EM. Writes model.json, for `frugal detect`.
    """

    EXAMPLES = (
        "frugal fit-reference controls.tsv --spatial --covariates age,sex -o model",
        "frugal fit-reference local-controls.tsv --adapt builtin -o local-model",
    )
    REFERENCES = OUDOUMANESSAH_2023
    RUNS_ON_CLUSTER = True

    cohort: CohortPath
    out: Out
    _: KW_ONLY
    group: Annotated[str | None, Option("Use only this group as controls.", "NAME", SUBJECTS)] = None
    group_by: GroupBy = GROUP_COLUMN
    exclude: Annotated[
        Sequence[str] | None,
        Option("Leave these controls out. Separate IDs with commas.", "IDS", SUBJECTS, repeatable=True),
    ] = None
    publishable: Annotated[
        bool,
        Option(
            "Also write the folder publishable/: the reference without anyone's ID, covariates or voxels, "
            "and with an allowance for other scanners.",
            section=FILES,
        ),
    ] = False
    adapt: Annotated[
        PathLike | None,
        Option(
            "Adapt a spatial reference, or builtin, to the scanner of these controls. About ten are enough.",
            "MODEL",
            SAVED,
        ),
    ] = None
    update: Annotated[
        PathLike | None, Option("Add these controls to a saved model, keeping its options.", "MODEL", SAVED)
    ] = None
