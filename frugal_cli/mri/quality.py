"""QC flags: a subject's quality metrics that are out of their usual range."""

import math
from collections.abc import Mapping

_CONTRASTS = (("flair", "FLAIR"), ("t2w", "T2w"))
_BRIGHT_FLUID = 1.15
# A large lesion raises this flag, in a scan that has no fault.
LESION_FLAG = "unexplained_ml"
# Each metric's usual range, and what to say outside it. The FLAIR's limits were chosen on 14 patients, and
# held on 14 others.
_QC_RANGES = {
    # Right registrations of real scans gave 0.79 to 0.89; a wrong orientation or contrast, 0.73 at most.
    "template_correlation": (
        0.75,
        math.inf,
        "doubtful registration to the template (correlation {:.2f}), so the mask and labels may be wrong. "
        "Check that the scan is T1-weighted and that its header has the right orientation",
    ),
    "folded": (0, 0.002, "doubtful registration to the template: the warp folds in {:.1%} of the brain"),
    "in_view": (0.95, math.inf, "poor coverage: only {:.0%} of the brain lies within the T1w scan"),
    "brain_ml": (700, 2200, "the brain mask holds {:.0f} ml, which is unusual for an adult's whole brain"),
    "grey_to_white": (0, 0.92, "grey matter has {:.2f} of white matter's intensity, too near it for a T1w"),
    LESION_FLAG: (
        0,
        8,
        "doubtful segmentation: {:.0f} ml of deep tissue do not look like their structure, as in a large "
        "lesion. Check the contours before you use the measures there",
    ),
    "coarsest_mm": (0, 4.01, "with voxels of {:.1f} mm, the volumes of small structures and gyri are rough"),
    # Those FLAIRs gave 0.50 to 0.73. Against another patient's T1w, one gave 0.47 and the rest under 0.44.
    **{
        f"{name}_correlation": (
            0.45,
            math.inf,
            f"doubtful registration of the {scan} to the T1w (correlation {{:.2f}}). "
            "Check that both are of this person",
        )
        for name, scan in _CONTRASTS
    },
    **{
        f"{name}_coverage": (0.9, math.inf, f"poor coverage: the {scan} covers {{:.0%}} of the brain")
        for name, scan in _CONTRASTS
    },
    # They gave −0.08 or less, and 0.08 or more when mirrored.
    **{
        f"{name}_mirror_gain": (
            -math.inf,
            0.03,
            f"the {scan} fits the T1w better with left and right swapped (correlation higher by {{:.2f}}), "
            "so one of the two is mirrored. Convert both again before you trust the side of any finding",
        )
        for name, scan in _CONTRASTS
    },
    # They gave 0.95 to 1.16, and those patients' T1w scans 0.73 to 0.92.
    "flair_grey_to_white": (
        0.93,
        math.inf,
        "the FLAIR's grey matter has only {:.2f} of white matter's intensity, as in a T1-weighted scan, "
        "where lesions are dark. Check that it is a T2 FLAIR",
    ),
    # They gave 0.11 to 0.89.
    "flair_fluid_to_white": (
        0,
        _BRIGHT_FLUID,
        "the FLAIR's CSF is not suppressed ({:.1f} times white matter). Check that it is no T2w or PDw scan",
    ),
    "t2w_fluid_to_white": (
        _BRIGHT_FLUID,
        math.inf,
        "the T2w's CSF is not bright ({:.1f} times white matter). Check that it is no FLAIR or T1w scan",
    ),
    # Two real scans and slabs of them gave 0.44 to 0.68; against the other person's T1w, 0.38 at most.
    "dwi_correlation": (
        0.4,
        math.inf,
        "doubtful registration of the diffusion scan to the T1w (correlation {:.2f}). "
        "Check that both are of this person",
    ),
    "dwi_coverage": (
        0.9,
        math.inf,
        "poor coverage: the diffusion scan covers {:.0%} of the brain, and the cohort's mask is cut to that",
    ),
    "largest_motion_mm": (0, 5, "the head moved by up to {:.1f} mm during the diffusion scan"),
    "b0_difference_after": (
        0,
        0.25,
        "the b0s of the two phase directions still differ by {:.0%} after correction. "
        "Check PhaseEncodingDirection",
    ),
    "distortion_mm": (
        0.5,
        math.inf,
        "almost no distortion was found ({:.1f} mm). Check that the phase directions are opposite",
    ),
    "median_md": (3e-4, 2e-3, "the median MD is {:.2g}, unlike a living brain's. Check the b-values"),
}


def qc_flags(metrics: Mapping[str, float]) -> dict[str, str]:
    """A message for each flagged metric."""
    return {
        name: sentence.format(metrics[name])
        for name, (low, high, sentence) in _QC_RANGES.items()
        if name in metrics and not low <= metrics[name] <= high
    }


def usual_range(metric: str) -> str:
    low, high, _ = _QC_RANGES[metric]
    bounds = (
        f"at least {low:g}"
        if high == math.inf
        else f"at most {high:g}"
        if low <= 0
        else f"{low:g} to {high:g}"
    )
    return f"The usual {metric} is {bounds}."
