from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from frugal_cli.options.declaration import FILES, SUBJECTS, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import OUDOUMANESSAH_2023, THRESHOLD, CohortPath, GroupBy, ParticipantLabel
from frugal_cli.runtime.settings import GROUP_COLUMN

MODEL_HELP = "A folder written by fit-reference, or builtin: the reference that comes with frugal."


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Which clusters count, here and in `evaluate`."""

    min_cluster: Annotated[
        float, Option("Drop clusters smaller than this volume.", "MM3", THRESHOLD, minimum=0)
    ] = 0.0


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(ClusterOptions):
    """How each subject is scored against a reference, and how its findings are named."""

    alpha: Annotated[
        float | None, Option("The share of healthy voxels to flag.", "RATE", THRESHOLD, if_none="the model's")
    ] = None
    within_subject: Annotated[
        Sequence[str] | None,
        Option("Also look for bright lesions in images that the controls lack, such as flair.", "COLUMNS"),
    ] = None
    atlas: Annotated[
        Sequence[PathLike] | None,
        Option(
            "Name each peak from these atlases: files in MNI space, or any of harvard-oxford, "
            "harvard-oxford-sub, juelich, aal, destrieux, schaefer and cit168, which nilearn downloads once.",
            "ATLASES",
            FILES,
        ),
    ] = None


@dataclass(frozen=True)
class DetectOptions(ScoringOptions, CommandOptions):
    """Map where subjects depart from a reference.

    With a spatial reference, ID/ID_findings.nii.gz outlines each lesion, findings.tsv gives its volume, place
    and p-value, and diffuse_p in subjects.tsv says whether the whole brain differs.
    structures.tsv gives each structure's measures their centiles. With any reference, ID_score and ID_anomaly
    give the distance from the controls, listed in clusters.tsv and regions.tsv. Open report.html, which links
    to a page with a viewer for each subject.
    """

    EXAMPLES = ("frugal detect model patients.tsv --within-subject flair -o maps",)
    REFERENCES = OUDOUMANESSAH_2023
    RUNS_ON_CLUSTER = True

    model: Annotated[PathLike, Option(MODEL_HELP, "MODEL")]
    cohort: CohortPath
    out: Out
    _: KW_ONLY
    participant_label: ParticipantLabel = None
    group: Annotated[str | None, Option("Map only this group.", "NAME", SUBJECTS)] = None
    group_by: GroupBy = GROUP_COLUMN
    template_space: Annotated[
        bool,
        Option(
            "Also write the findings, the z maps and any further columns of images in MNI space, listed in "
            "cohort_template.tsv, and the frequency of findings in everyone and in each group.",
            section=FILES,
        ),
    ] = False
