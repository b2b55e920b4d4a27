from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import SALEHIAN_2015


@dataclass(frozen=True)
class EmbedOptions(CommandOptions):
    """Put ODFs, propagators, shapes or tensors in one space.

    odf and eap give the square root of each voxel's orientation distribution or propagator, from DWI.
    shape gives the Schrödinger distance transform of a structure. Subjects come out on one grid, with
    their directions rotated too, as a cohort for `frugal ifme` and `frugal ipga`. tensor does the same with
    preprocessed tensors, for `frugal shrink-fm`.
    """

    EXAMPLES = (
        "frugal embed eap preprocessed --region SNr,SNc,RN -o midbrain",
        "frugal embed shape preprocessed --region SNr_L -o shapes",
    )
    REFERENCES = SALEHIAN_2015

    representation: Annotated[
        Literal["odf", "eap", "shape", "tensor"], Option("What to make of each subject.")
    ]
    cohort: Annotated[
        PathLike,
        Option(
            "A folder from `frugal preprocess`; a table with `dwi`, `bval` and `bvec`, or for shapes "
            "`labels` or `mask`; or a BIDS folder.",
            "COHORT",
        ),
    ]
    out: Out
    _: KW_ONLY
    region: Annotated[
        Sequence[str] | None, Option("Structures, by name or label. SNr means SNr_L and SNr_R.", "NAMES")
    ] = None
    mask: Annotated[
        PathLike | None,
        Option(
            "The voxels to sample, in the common frame. An earlier run's mask.nii.gz puts new subjects on "
            "its grid.",
            "IMAGE",
            FILES,
        ),
    ] = None
    align: Annotated[
        Literal["auto", "template", "none"],
        Option(
            "auto uses the cohort's transforms. Without them, it takes scans on one grid as aligned, and "
            "registers other scans to the MNI template."
        ),
    ] = "auto"
    resolution: Annotated[
        float | None,
        Option(
            "Voxel size.", "MM", FILES, if_none="that of the mask or the frame", minimum=0.01, maximum=100
        ),
    ] = None
    shell: Annotated[
        float | None,
        Option("The b-value to use.", "B", if_none="for odf, the largest shell; for eap, all", positive=True),
    ] = None
    order: Annotated[
        int | None, Option("Order of the harmonics.", "L", if_none="what all scans allow, up to 8")
    ] = None
    tau: Annotated[
        float,
        Option(
            "For shapes: the distance over which the boundary's field decays.",
            "MM",
            minimum=0.01,
            maximum=100,
        ),
    ] = 2.0
