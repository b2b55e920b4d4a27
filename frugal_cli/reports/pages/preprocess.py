"""The page of `frugal preprocess`: a table of quality, and contours on each subject's scans."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from frugal_cli.io.formats.tables import as_columns
from frugal_cli.io.study.bids import CONTRASTS
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.mri.anat.atlas import MIN_PROBABILITY
from frugal_cli.mri.quality import qc_flags, usual_range
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import capitalised, counted

_MAX_SUBJECTS = 24
_CAPTIONS = {
    "mask": "The brain mask on the raw T1w. It should follow the cortex, inside the skull.",
    "segmentation": "The segmentation: the brain (light blue), white matter (dark blue), ventricles "
    "(yellow), and the deep structures (orange and green).",
    "atlas": "The corrected T1w with the atlas's structures or, with no atlas, its white matter.",
    **{
        name: f"The {scan} before and after registration and bias correction, with the T1w's white matter."
        for name, scan in CONTRASTS.items()
    },
    "slices": "The volume with the most lost slices, before and after they were replaced.",
    "motion": "The spread between weighted volumes, before and after correction. Motion and eddy "
    "currents leave a bright rim.",
    "susceptibility": "The b0 before and after susceptibility correction, with the T1w's white matter.",
    "coregistration": "FA with the T1w's white matter (orange) and brain (blue). Bright tracts belong within "
    "the orange line; black within the blue one is not covered.",
}
_SHOWN = {
    "template_correlation": "Fit to template",
    "brain_ml": "Brain (ml)",
    "unexplained_ml": "Unexplained (ml)",
    "dwi_correlation": "Fit of diffusion",
    "largest_motion_mm": "Motion (mm)",
    "lost_slices": "Lost slices",
    "distortion_mm": "Distortion (mm)",
}
# The picture that shows each kind of QC flag, by the start of its metric's name. The rest go with the mask.
_PICTURES = {
    **{name: name for name in CONTRASTS},
    **dict.fromkeys(("unexplained", "coarsest"), "segmentation"),
    **dict.fromkeys(("dwi", "median"), "coregistration"),
    **dict.fromkeys(("b0", "distortion"), "susceptibility"),
    "largest": "motion",
}


def _picture_of(metric: str) -> str:
    return _PICTURES.get(metric.partition("_")[0], "mask")


def _methods(options: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> str:
    def count(metric: str) -> int:
        return sum(bool(row.get(metric)) for row in rows)

    scans = {"t1w": "T1w scans", "dwi": "corrected diffusion series"}
    sentences = [
        *(
            f"The {scans[kind]} of {subjects} subjects were taken from {pipeline}."
            for (kind, pipeline), subjects in options["pipelines"].items()
        ),
        "The ICBM 2009a symmetric template (Fonov et al. 2011) was registered to each T1w scan, affinely and "
        "then by greedy non-linear steps on local cross-correlation (after Avants et al. 2008). It gave the "
        "tissue priors and, unless one was supplied, the brain mask.",
        options["denoise_t1w"] and "The scan was denoised by non-local means (Coupé et al. 2008).",
        "A polynomial bias field and three tissue classes were fitted by EM (Van Leemput et al. 1999), and "
        "intensities were divided by the median of white matter.",
        "A probabilistic atlas of structures and their intensities (after Fischl et al. 2002), fitted to IXI "
        "scans labelled by DLMUSE, was warped further onto each T1w and refined by EM. Head size was "
        "estimated from the affine scaling (Buckner et al. 2004). Features were averaged in each structure "
        "by Huber's M-estimator, with less weight at its border.",
    ]
    if str(options["atlas"]).startswith("pauli_2017"):
        sentences.append(
            "The CIT168 structures (Pauli et al. 2018) were projected into each subject, where their summed "
            f"probability exceeded {MIN_PROBABILITY}."
        )
    elif options["atlas"]:
        sentences.append(f"The structures of {options['atlas']} were projected into each subject.")
    for name, scan in CONTRASTS.items():
        if count(f"{name}_coverage"):
            sentences.append(
                f"{scan} scans were registered rigidly to the T1w, corrected by a polynomial bias field that "
                "left outliers out, and divided by the median of normal white matter."
            )
    corrected = sum(subjects for (kind, _), subjects in options["pipelines"].items() if kind == "dwi")
    if diffusion := count("dwi_volumes") - corrected:
        paired = sum("b0_difference_after" in row for row in rows)
        unpaired = sum("distortion_mm" in row for row in rows) - paired
        sentences += [
            options["denoise_dwi"] and "Diffusion scans were denoised by MP-PCA (Veraart et al. 2016).",
            options["motion_correction"]
            and "Head motion was corrected by rigid registration of each volume to its "
            "prediction from the others (after Andersson and Sotiropoulos 2016), with gradients rotated.",
            count("largest_eddy_mm")
            and "Eddy-current scale and shear along the phase axis were corrected in "
            f"{count('largest_eddy_mm')} of {diffusion} subjects.",
            count("lost_slices")
            and f"Slices with signal loss were replaced by predictions in {count('lost_slices')} subjects.",
            paired
            and f"Susceptibility distortion was estimated from opposite phase directions in {paired} "
            "subjects (after Andersson et al. 2003; Ruthotto et al. 2012).",
            unpaired and f"Susceptibility distortion was estimated against the T1w in {unpaired} subjects.",
            paired + unpaired < diffusion
            and f"Susceptibility distortion was not corrected in {diffusion - paired - unpaired} subjects.",
            options["coregister"] and "The diffusion series was registered rigidly to the T1w.",
        ]
    if diffusion or corrected:
        sentences.append(
            "Tensors were fitted by weighted least squares in DIPY (Garyfallidis et al. 2014) and "
            "interpolated once."
        )
    return " ".join(filter(None, sentences))


def preprocess_page(
    rows: Sequence[Mapping[str, Any]],
    files: Mapping[str, Derivatives],
    metrics: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Page:
    methods = _methods(options, rows)
    page = Page("Preprocessing", methods=methods, references=cited_in(methods))
    flags = {
        row["participant_id"]: qc_flags({key: one for key, one in row.items() if one is not None})
        for row in rows
    }
    total, flagged = len(rows) + len(metrics.get("failed", ())), len(metrics["doubtful"])
    diffusion = f", {metrics['with_diffusion']:,} with diffusion" * bool(metrics["with_diffusion"])
    page.answer = [
        f"{len(rows):,} of {counted(total, 'subject')} preprocessed{diffusion}.",
        f"{counted(flagged, 'subject')} with a QC flag, shown first."
        if flagged
        else "No check raised a QC flag.",
        "Look at the contours before you use cohort.tsv and structures.tsv.",
    ]
    ranked = sorted(rows, key=lambda row: (not row["doubts"], row["template_correlation"]))
    names = [row["participant_id"] for row in ranked]
    # Each subject that is not shown below has its pictures in a folder.
    links = [f"#subject-{place}" for place in range(min(len(names), _MAX_SUBJECTS))]
    for own in map(files.__getitem__, names[_MAX_SUBJECTS:]):
        links.append(quote(own["segmentation_figure"].relative_to(own.root).as_posix()))
    columns = as_columns(ranked)
    page.sortable_table(
        {"Subject": names, "QC flags": [len(flags[name]) for name in names]}
        | {heading: columns[name] for name, heading in _SHOWN.items() if name in columns},
        links,
        "Those with QC flags first, then those least like the template. quality.tsv has every metric.",
    )
    for place, name in enumerate(names[:_MAX_SUBJECTS]):
        page.heading(name, f"subject-{place}")
        for kind, caption in _CAPTIONS.items():
            for metric, sentence in flags[name].items():
                if _picture_of(metric) == kind:
                    page.flag(f"{capitalised(sentence)}. {usual_range(metric)}")
            if (path := files[name][f"{kind}_figure"]).exists():
                page.figure(path.read_bytes(), caption)
    return page
