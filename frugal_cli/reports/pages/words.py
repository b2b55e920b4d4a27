"""Numbers, structures and images in the words that every page uses."""

from collections.abc import Sequence

from frugal_cli.mri.anat.nomenclature import WORDS, split_side

_IMAGES = {"t1w": "T1w", "t2w": "T2w", **{name: name.upper() for name in ("flair", "fa", "md", "ad", "rd")}}
_IMAGES |= {"gm": "grey matter", "jacobian": "the log-Jacobian", "focal": "the frequency of lesions"}
_WEIGHTED = ("t1w", "t2w", "flair")
_HEADINGS = {
    **{
        "participant_id": "Subject",
        "p": "p",
        "p_fwe": "p (FWE)",
        "p_fdr": "p (FDR)",
        "p_voxel": "p of the voxel",
    },
    **{"p_fwe_voxel": "p (FWE) of the voxel", "p_corrected": "Corrected p", "stat": "Statistic", "n": "n"},
    **{"peak_stat": "Statistic at the peak", "tfce": "TFCE", "lambda": "λ", "voxel_auroc": "AUC of voxels"},
    **{
        "voxel_fpr": "Healthy voxels flagged",
        "lesion_recall": "Lesions found",
        "gmean": "g-mean",
        "auc": "AUC",
    },
    **{
        "risk_log_euclidean": "Risk without shrinkage",
        "sure": "With shrinkage",
        "x": "x",
        "y": "y",
        "z": "z",
    },
}
_CIT168 = {
    **{"Pu": "putamen", "Ca": "caudate", "NAC": "nucleus accumbens", "EXA": "extended amygdala"},
    **{"GPe": "external pallidum", "GPi": "internal pallidum", "VeP": "ventral pallidum"},
    **{"SNc": "substantia nigra, pars compacta", "SNr": "substantia nigra, pars reticulata"},
    **{"RN": "red nucleus", "PBP": "parabrachial pigmented nucleus", "VTA": "ventral tegmental area"},
    **{"HN": "habenula", "HTH": "hypothalamus", "MN": "mammillary nucleus", "STH": "subthalamic nucleus"},
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_a_row(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def p_in_words(p: float | None) -> str:
    if p is None:
        return "p unknown"
    # Rounding must not carry a p-value across the usual level.
    return "p < 0.001" if p < 0.001 else f"p = {p:.4f}" if abs(p - 0.05) < 0.001 else f"p = {p:.2g}"


def volume_in_words(mm3: float) -> str:
    return f"{mm3 / 1000:,.1f}\u00a0ml" if mm3 >= 999.5 else f"{mm3:.3g}\u00a0mm³"


def image_in_words(column: str) -> str:
    return _IMAGES.get(column, column)


def direction_in_words(column: str, *, high: bool) -> str:
    """Such as "dark on T1w" or "high in MD"."""
    if column in _WEIGHTED:
        return f"{'bright' if high else 'dark'} on {image_in_words(column)}"
    return f"{'high' if high else 'low'} in {image_in_words(column)}"


def heading_in_words(column: str) -> str:
    """A table's column, for the top of a table on a page."""
    return _HEADINGS.get(column) or capitalised(column.replace("_mm3", " (mm³)").replace("_", " "))


def structure_in_words(name: str) -> str:
    """FreeSurfer's and CIT168's names are spelled out. A user's own stay as they are."""
    bare, side = split_side(name)
    if bare in _CIT168:
        return " ".join(filter(None, (side, _CIT168[bare])))
    return (WORDS | {"Head-Size": "head"}).get(name, name)
