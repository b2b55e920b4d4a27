"""Raw intensities that are not what the scanner measured: wrapped around, clipped, or shifted below zero."""

import numpy as np

from frugal_cli.runtime.arrays import Array

_SIGNED_BITS = (8, 16)
_CEILINGS = (2**8 - 1, 2**12 - 1, 2**15 - 1, 2**16 - 1)
# The share of the bright voxels that must be affected.
_MIN_SHARE = 0.002
# Interpolation leaves a few values a little below zero. A signed image has many, far below.
_SIGNED_QUANTILE, _SIGNED_DEPTH = 0.02, 0.1
_DARKEST_QUANTILE = 0.002


def _quantisation_steps(data: Array) -> tuple[float, float]:
    """What one step of the stored integers may be: 1, or the gap between levels if the file scales them."""
    levels = np.unique(data).astype(float)
    gaps = np.diff(levels)
    return 1.0, float(gaps[gaps < 1.5 * gaps.min()].mean()) if gaps.size else 1.0


def unwrap(data: Array, *, may_be_signed: bool = True) -> bool:
    """Repair, in place, values that overflowed a signed integer and came back negative. True if any did."""
    low, high = float(data.min()), float(data.max())
    # Overflow leaves values near both ends of the range, and next to none just below zero.
    if not -low > 0.7 * high > 0 or np.mean(data[data < 0] > 0.1 * low) > 0.1:
        return False
    spans = [step * 2**bits for step in _quantisation_steps(data) for bits in _SIGNED_BITS]
    spans = [span for span in spans if 0.9 <= -2 * low / span <= 1.001 and 2 * high <= 1.001 * span]
    if not spans and (may_be_signed or -low < 0.9 * high):
        return False
    # In a magnitude image nothing else gives such values, whatever has rescaled the integers.
    data[data < 0] += min(spans, default=2 * max(high, -low))
    return True


def overflowed(b0: Array, weighted: Array | None) -> bool:
    """Whether a b0 reaches its integer type's maximum, and is clipped or wraps below the weighted mean."""
    high = float(b0.max())
    bright = b0 > 0.15 * high if weighted is None else weighted > 0.15 * high
    saturated = b0 == high if weighted is None else (b0 == high) | (bright & (b0 < 0.7 * weighted))
    if saturated.sum() <= max(_MIN_SHARE * bright.sum(), 10):
        return False
    tops = [high / step for step in _quantisation_steps(b0)]
    return any(0.99 * ceiling <= top <= 1.001 * ceiling for top in tops for ceiling in _CEILINGS)


def shift_to_nonnegative(data: Array) -> float:
    """Shift a z-scored or signed image, in place, so that its darkest tissue is near 0. Returns the shift.

    Zeros are taken for background, and stay.
    """
    if data.min() >= 0:
        return 0.0
    sample = data.ravel()[::11]
    sample = sample[sample != 0]
    if not sample.size:
        return 0.0
    darkest, low, high = np.quantile(sample, [_DARKEST_QUANTILE, _SIGNED_QUANTILE, 0.99])
    if low >= -_SIGNED_DEPTH * high:
        return 0.0
    # Where nothing was masked, a zero is a value like any other.
    measured = data != 0 if np.mean(data == 0) > 0.05 else np.True_
    np.subtract(data, darkest, out=data, where=measured)
    np.maximum(data, 0, out=data)
    return float(-darkest)
