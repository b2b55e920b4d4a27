"""Which values of a mask or lesion map are inside it, on a volume or a surface."""

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

# Probabilities, percentages and bytes. Spline interpolation overshoots them, and a softmax falls short.
_FULL_SCALES = (1, 100, 255)
_NEAR_FULL_SCALE = (0.9, 1.5)
_ROUNDING = 1e-3
_MIN_LEVELS = 6
_PLATEAU_SHARE = 0.05


def _full_scale(top: float) -> int | None:
    low, high = _NEAR_FULL_SCALE
    return next((scale for scale in _FULL_SCALES if low * scale <= top <= high * scale), None)


def _inside_integer(positive: Array) -> float:
    """1 for labels; 100 or 255 for probabilities, which saturate there or vary from voxel to voxel."""
    top = float(positive.max())
    if top not in _FULL_SCALES[1:] or len(np.unique(positive)) < _MIN_LEVELS:
        return 1
    near_top = np.mean(positive[positive > top / 10] > 0.9 * top)
    in_runs = np.mean(np.diff(positive[positive < top]) == 0) > 0.4
    return top if near_top > (0.25 if in_runs else _PLATEAU_SHARE) else 1


def _inside_value(positive: Array) -> float:
    """The value that means "inside"; 0 for a skull-stripped scan, in which every positive voxel is."""
    top = float(positive.max())
    if top <= _NEAR_FULL_SCALE[1]:
        return _full_scale(top) or top
    whole = np.rint(positive)
    gaps = np.abs(positive - whole)
    if gaps.max() <= _ROUNDING:
        return _inside_integer(whole[whole > 0])
    # Interpolated labels keep their values inside each region. The lowest label must survive the cut.
    labels, counts = np.unique(whole[(gaps < 0.02) & (whole > 0)], return_counts=True)
    if len(plateaus := labels[counts > _PLATEAU_SHARE * np.count_nonzero(positive > top / 20)]):
        return float(plateaus[0])
    crowded = np.mean(positive > top / 2) < 0.5 or np.mean(positive > 0.9 * top) > _PLATEAU_SHARE
    return (_full_scale(top) or 0) if crowded else 0


def as_mask(values: Array, source: object) -> Array:
    """True for any label above 0. Interpolated values and probabilities are thresholded at half height."""
    inside = np.asarray(values > 0)
    if values.dtype.kind != "f" and values.max() <= 1:
        return inside
    flat = values.ravel("K")
    positive = flat[flat > 0]
    positive = positive[np.isfinite(positive)]
    if not len(positive) or positive.min() == positive.max():
        return inside
    cut = _inside_value(positive) / 2
    kept = np.asarray(values > cut)
    if lost := np.count_nonzero(inside) - np.count_nonzero(kept):
        warn(
            "mask-not-binary",
            f"{source} is not binary: it seems interpolated, or holds probabilities. It is cut at half its "
            f"height, {cut:.3g}, which leaves out {lost:,} values above 0. Threshold it for another cut.",
        )
    elif not cut:
        warn("mask-not-binary", f"{source} holds intensities, not a mask. Every value above 0 is inside.")
    return kept
