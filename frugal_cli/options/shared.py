"""The options and the papers that several commands share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, SAVED, SUBJECTS, Option, PathLike
from frugal_cli.runtime.settings import GROUP_COLUMN

OUDOUMANESSAH_2023 = """Oudoumanessah, Lartizien, Dojat and Forbes (2023), Towards frugal unsupervised
    detection of subtle abnormalities in medical imaging, MICCAI."""
SALEHIAN_2015 = """Salehian et al. (2015), An efficient recursive estimator of the Fréchet mean on a
    hypersphere with applications to medical image analysis."""
HUZURBAZAR = """Huzurbazar, Kuang and Lee, A landmark-based algorithm for automatic pattern recognition and
    abnormality detection."""

THRESHOLD = "Threshold"

CohortPath = Annotated[
    PathLike,
    Option(
        "A table with participant_id, a column of images for each feature, and optionally mask; or a folder "
        "written by `frugal preprocess`.",
        "COHORT",
    ),
]
StackPath = Annotated[
    PathLike,
    Option(
        "One array per subject: a 4-D NIfTI or MGH, GIFTI or CIFTI maps, a .npy or .mat array, a table of "
        "numbers, or a cohort with --feature.",
        "STACK",
    ),
]
LandmarkFiles = Annotated[
    PathLike | Sequence[PathLike],
    Option(
        "Landmarks as tables (long or wide), TPS, NTS, Morphologika, or Slicer .fcsv or .mrk.json; folders "
        "of those; or a cohort with a column of them.",
        "FILES...",
        repeatable=True,
    ),
]
ParticipantLabel = Annotated[
    Sequence[str] | None,
    Option(
        "Only these subjects. Several runs may share one --out.", "ID [ID ...]", SUBJECTS, repeatable=True
    ),
]
Participants = Annotated[
    PathLike | None, Option("Groups and covariates, matched by ID or else by row order.", "TABLE", FILES)
]
GroupBy = Annotated[str, Option("The column that names each subject's group.", "COLUMN", SUBJECTS)]
Frame = Annotated[
    Literal["world", "voxel", "fsl"] | None,
    Option(
        "The axes that components follow. It matters only if images differ in their axis order; the formats "
        "fsl and mrtrix imply fsl and world.",
        section=FILES,
    ),
]


@dataclass(frozen=True, kw_only=True)
class StackOptions:
    """Which values of a stack to read, and whose they are."""

    feature: Annotated[
        Sequence[str] | None,
        Option("The cohort's column of files, a table's columns, or a .mat variable.", "COLUMNS", FILES),
    ] = None
    participants: Participants = None
    mask: Annotated[
        PathLike | None,
        Option("Use only the voxels or vertices inside this mask or .label file.", "IMAGE", FILES),
    ] = None


@dataclass(frozen=True, kw_only=True)
class SphereOptions(StackOptions):
    """How `ifme` and `ipga` read a stack as points on a sphere."""

    kind: Annotated[
        Literal["direction", "axis", "density"] | None,
        Option(
            "axis: x and -x are one point, as for eigenvectors and quaternions. density: non-negative "
            "values, which enter through their square roots.",
            section=FILES,
            if_none="direction",
        ),
    ] = None
    sh_basis: Annotated[
        Literal["mrtrix", "dipy", "descoteaux07", "tournier07-legacy"] | None,
        Option(
            "Read the values as the spherical harmonics of ODFs, in this basis. mrtrix is DIPY's tournier07 "
            "with legacy=False; dipy is its default, descoteaux07 with legacy=True.",
            section=FILES,
        ),
    ] = None
    frame: Frame = None
    group_by: GroupBy = GROUP_COLUMN
    update: Annotated[
        PathLike | None,
        Option("Add the stack's new subjects to the results saved in this folder.", "DIR", SAVED),
    ] = None


@dataclass(frozen=True, kw_only=True)
class LandmarkOptions:
    """How both landmark commands read shapes and average them."""

    participants: Participants = None
    group_by: GroupBy = GROUP_COLUMN
    weights: Annotated[
        Literal["equal", "robust"], Option("equal gives the mean; robust the median, which resists outliers.")
    ] = "equal"
    align: Annotated[
        Literal["procrustes", "rigid", "none"],
        Option("Remove position, rotation and size; position and rotation only; or nothing."),
    ] = "procrustes"
    kernel_width: Annotated[
        float | None,
        Option(
            "How far a landmark's momentum reaches, in the files' units.",
            "A",
            if_none="the shapes' RMS radius, divided by 2 NU",
            positive=True,
        ),
    ] = None
    kernel_order: Annotated[
        float,
        Option(
            "Order of the Bessel kernel: 0.5 is the conic exp(-r/A); up to 3.5, smoother.",
            "NU",
            minimum=0.5,
            maximum=3.5,
        ),
    ] = 0.5
