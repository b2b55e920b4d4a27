from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import SUBJECTS, CommandOptions, Option, Out
from frugal_cli.options.shared import SALEHIAN_2015, SphereOptions, StackPath
from frugal_cli.runtime import limits

_CLASSIFICATION = "Classification"


@dataclass(frozen=True)
class IpgaOptions(SphereOptions, CommandOptions):
    """Find the main modes of variation, and classify subjects.

    STACK holds ODFs, shapes or directions: a folder from `frugal embed`, or anything that `frugal ifme`
    reads. Writes `mean`, `components`, the modes at ±2 standard deviations, and scores.tsv. With --groups,
    classification.tsv has the nearest-neighbour accuracy, sensitivity and specificity of all three methods.
    Sensitivity is for the group named later. Only --method ipga saves a state for --update.
    """

    EXAMPLES = (
        "frugal embed shape preprocessed --region SNr -o shapes",
        "frugal ipga shapes --groups control,patient -o modes",
    )
    REFERENCES = SALEHIAN_2015

    stack: StackPath
    out: Out
    _: KW_ONLY
    components: Annotated[
        int | None,
        Option("How many components to find.", "N", if_none="10", minimum=1, maximum=limits.COMPONENTS),
    ] = None
    method: Annotated[
        Literal["ipga", "pga", "pca"],
        Option("ipga takes one subject at a time; pga takes all at once; pca ignores the curvature."),
    ] = "ipga"
    groups: Annotated[
        Sequence[str] | None,
        Option("Use these groups only, and classify each pair of them.", "CONTROL,CASE", SUBJECTS),
    ] = None
    repeats: Annotated[
        int, Option("Random splits for classification.", "N", _CLASSIFICATION, minimum=1, maximum=1_000_000)
    ] = 300
    test_fraction: Annotated[
        float,
        Option(
            "The share of each group that a split holds out.", "X", _CLASSIFICATION, minimum=0.01, maximum=0.9
        ),
    ] = 0.4
