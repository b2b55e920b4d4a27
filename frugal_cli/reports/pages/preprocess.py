"""The page of `frugal preprocess`: a table of quality, and contours on each subject's scans."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frugal_cli.io.formats.tables import as_columns
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.mri.anat.atlas import MIN_PROBABILITY
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.figures.style import COLOURS, slices_figure
from frugal_cli.reports.page import Page, png_bytes
from frugal_cli.runtime.arrays import Array

_MAX_SUBJECTS = 24
_COUNTS = (1, 1, 3)
_CONTOURS = (*COLOURS[:6], COLOURS[7])
_CAPTIONS = {
    "mask": "The brain mask on the raw T1w. It should follow the cortex, inside the skull.",
    "atlas": "The corrected T1w with the atlas's structures or, with no atlas, its white matter.",
    "coregistration": "FA with the T1w's white matter (orange) and brain (blue). Bright tracts belong within "
    "the orange line; black within the blue one is not covered.",
}
_SHOWN = (
    *("participant_id", "doubts", "template_correlation", "brain_ml", "bias_ratio"),
    *("dwi_correlation", "dwi_coverage", "largest_motion_mm"),
)
_REFERENCES = {
    "": [
        "Fonov, Evans, Botteron, Almli, McKinstry and Collins (2011). NeuroImage 54, 313–327.",
        "Avants, Epstein, Grossman and Gee (2008). Medical Image Analysis 12, 26–41.",
        "Van Leemput, Maes, Vandermeulen and Suetens (1999). IEEE Trans. Medical Imaging 18, 885–896.",
    ],
    "Coupé": [
        "Coupé, Yger, Prima, Hellier, Kervrann and Barillot (2008). IEEE Trans. Medical Imaging 27, 425–441."
    ],
    "Pauli": ["Pauli, Nili and Tyszka (2018). Scientific Data 5, 180063."],
    "Veraart": [
        "Veraart, Novikov, Christiaens, Ades-aron, Sijbers and Fieremans (2016). NeuroImage 142, 394–406."
    ],
    "Garyfallidis": ["Garyfallidis et al. (2014). Frontiers in Neuroinformatics 8, 8."],
}


def mask_picture(raw: Volume, mask: Array) -> bytes:
    return png_bytes(slices_figure(raw.data, raw.grid, contours=[(mask, COLOURS[1])], counts=_COUNTS))


def atlas_picture(t1w: Volume, white: Array, labels: Array | None) -> bytes:
    if labels is None:
        return png_bytes(slices_figure(t1w.data, t1w.grid, contours=[(white, COLOURS[4])], counts=_COUNTS))
    # Consecutive labels are a structure's two sides, and share a colour.
    colour = np.where(labels > 0, (labels - 1) // 2 % len(_CONTOURS), -1).astype(np.int8)
    contours = [(colour == index, name) for index, name in enumerate(_CONTOURS)]
    return png_bytes(slices_figure(t1w.data, t1w.grid, contours=contours, focus=labels > 0, counts=(1, 1, 2)))


def coregistration_picture(fa: Volume, white: Array, mask: Array) -> bytes:
    # Not 0 where uncovered, so that the view keeps the whole brain.
    shown = np.where(mask, np.maximum(fa.data, 1e-6), 0)
    contours = [(white, COLOURS[4]), (mask, COLOURS[5])]
    return png_bytes(slices_figure(shown, fa.grid, contours=contours, focus=fa.data > 0.4, counts=(1, 1, 2)))


def _methods(options: Mapping[str, Any], diffusion: bool) -> str:
    sentences = [
        "The ICBM 2009a symmetric template (Fonov et al. 2011) was registered to each T1w scan, affinely and "
        "then by greedy non-linear steps on local cross-correlation (after Avants et al. 2008). It gave the "
        "tissue priors and, unless one was supplied, the brain mask.",
        options["denoise_t1w"] and "The scan was denoised by non-local means (Coupé et al. 2008).",
        "A polynomial bias field and three tissue classes were fitted by EM (Van Leemput et al. 1999), and "
        "intensities were divided by the median of white matter.",
    ]
    if str(options["atlas"]).startswith("pauli_2017"):
        sentences.append(
            "The CIT168 structures (Pauli et al. 2018) were projected into each subject, where their summed "
            f"probability exceeded {MIN_PROBABILITY}."
        )
    elif options["atlas"]:
        sentences.append(f"The structures of {options['atlas']} were projected into each subject.")
    if diffusion:
        sentences += [
            options["denoise_dwi"] and "Diffusion scans were denoised by MP-PCA (Veraart et al. 2016).",
            options["motion_correction"] and "Head movement was corrected rigidly, with gradients rotated.",
            options["coregister"] and "The diffusion series was registered rigidly to the T1w.",
            "Tensors were fitted by weighted least squares in DIPY (Garyfallidis et al. 2014) and "
            "interpolated once. Susceptibility and eddy-current distortions were not corrected.",
        ]
    return " ".join(filter(None, sentences))


def preprocess_page(
    rows: Sequence[Mapping[str, Any]],
    files: Mapping[str, Derivatives],
    metrics: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Page:
    methods = _methods(options, metrics["with_diffusion"] > 0)
    references = [one for author, cited in _REFERENCES.items() if author in methods for one in cited]
    page = Page("Preprocessing", methods=methods, references=references)
    page.facts(
        {
            "Subjects": len(rows),
            "With diffusion": metrics["with_diffusion"],
            "Doubtful": len(metrics["doubtful"]),
        }
    )
    ranked = sorted(rows, key=lambda row: (not row["doubts"], row["template_correlation"]))
    columns = as_columns([{**row, "doubts": row["doubts"] or "none"} for row in ranked])
    page.table(
        {name.replace("_", " "): columns[name] for name in _SHOWN if name in columns},
        "Doubtful subjects first, then those least like the template. quality.tsv has every figure.",
    )
    for row in ranked[:_MAX_SUBJECTS]:
        page.heading(row["participant_id"])
        for kind, caption in _CAPTIONS.items():
            if (path := files[row["participant_id"]][f"{kind}_picture"]).exists():
                page.figure(path.read_bytes(), caption)
    if len(ranked) > _MAX_SUBJECTS:
        page.text(
            f"The other {len(ranked) - _MAX_SUBJECTS} subjects' pictures are in their figures/ folders."
        )
    return page
