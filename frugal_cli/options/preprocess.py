from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out, PathLike
from frugal_cli.options.shared import ParticipantLabel

_ANATOMY, _DWI = "Anatomy", "Diffusion"
NoAtlas = Annotated[
    bool, Option("Label no nuclei from an atlas; needs no network.", section=_ANATOMY, recorded_as=False)
]


@dataclass(frozen=True, kw_only=True)
class ProcessingOptions:
    """What is done to each subject's scans. A change to any of these redoes the subject."""

    resolution: Annotated[
        float | None,
        Option(
            "Voxel size of the outputs.",
            "MM",
            FILES,
            if_none="the T1w's grid",
            minimum=0.4,
            maximum=8,
            recorded_as="resolution",
        ),
    ] = None
    denoise_t1w: Annotated[
        bool, Option("Denoise the T1w by non-local means.", section=_ANATOMY, recorded_as="denoise_t1w")
    ] = True
    denoise_dwi: Annotated[
        bool,
        Option(
            "Denoise by MP-PCA, which takes minutes.",
            section=_DWI,
            flags=("--denoise-dwi/--no-denoise-dwi",),
            recorded_as="dwi_denoising",
        ),
    ] = False
    motion_correction: Annotated[
        bool,
        Option("Correct head motion between volumes.", section=_DWI, recorded_as="dwi_motion_correction"),
    ] = True
    eddy_correction: Annotated[
        bool,
        Option(
            "Correct eddy currents along with the motion.", section=_DWI, recorded_as="dwi_eddy_correction"
        ),
    ] = True
    replace_slices: Annotated[
        bool, Option("Replace slices that lost their signal.", section=_DWI, recorded_as="dwi_replace_slices")
    ] = True
    susceptibility: Annotated[
        Literal["pair", "t1w", "none"],
        Option(
            "pair: correct distortion where there are opposite phase directions. t1w: also correct a single "
            "direction, against the T1w.",
            section=_DWI,
            recorded_as="dwi_susceptibility",
        ),
    ] = "pair"
    coregister: Annotated[
        bool, Option("Register the diffusion scan to the T1w.", section=_DWI, recorded_as="dwi_coregister")
    ] = True
    b0_threshold: Annotated[
        float,
        Option(
            "Lower b-values count as b0.", "B", _DWI, minimum=1, maximum=500, recorded_as="dwi_b0_threshold"
        ),
    ] = 50.0
    template_space: Annotated[
        bool,
        Option(
            "Also write the maps in MNI space, listed in cohort_template.tsv, with modulated grey matter, "
            "the log-Jacobian and any further columns of images.",
            section=FILES,
            recorded_as=False,
        ),
    ] = False


@dataclass(frozen=True)
class PreprocessOptions(ProcessingOptions, CommandOptions):
    """Turn raw T1w, FLAIR, T2w and DWI scans into a cohort.

    Writes a folder for each subject (corrected T1w, mask, segmentation, nuclei, FA, MD, tensor, transforms to
    and from MNI space), cohort.tsv for fit-reference and detect, structures.tsv with each structure's volume
    and averages, and quality.tsv. Check the contours in report.html.
    """

    EXAMPLES = ("frugal preprocess bids -o derivatives",)
    REFERENCES = """After Oudoumanessah, Lartizien, Dojat and Forbes (2023), MICCAI. Atlas: Pauli, Nili and
        Tyszka (2018), Scientific Data. Tensors: Garyfallidis et al. (2014), Frontiers in Neuroinformatics."""
    RUNS_ON_CLUSTER = True

    source: Annotated[
        PathLike,
        Option(
            "A BIDS folder, or a table of participant_id, t1w and optionally flair, t2w, dwi, mask.",
            "BIDS_OR_TABLE",
        ),
    ]
    out: Out
    _: KW_ONLY
    participant_label: ParticipantLabel = None
    from_template: Annotated[
        Sequence[str] | None,
        Option(
            "Further columns whose images are in MNI space. They are carried onto each subject's T1w.",
            "COLUMNS",
            FILES,
            recorded_as=False,
        ),
    ] = None
    atlas: Annotated[
        PathLike | None,
        Option(
            "Labels or probabilities in MNI space.",
            "FILE",
            _ANATOMY,
            if_none="CIT168, downloaded once",
            recorded_as=False,
        ),
    ] = None
    no_atlas: NoAtlas = False
