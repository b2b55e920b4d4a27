"""Values that are read correctly, yet are unlikely to be what the user meant."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from frugal_cli.io.formats.numbers import MISSING_CODES, find_codes
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn

_PHYSICAL_RANGES = {"fa": (0.0, 1.0), "md": (0.0, np.inf), "ad": (0.0, np.inf), "rd": (0.0, np.inf)}
_SAMPLE = 2_000
_FILLED_SHARE = 0.01
# Fewer values than this say little about a subject's units.
_MIN_VALUES = 20
_OTHER_UNITS = 30
_MAX_VALUES_FOR_CODES = 400_000


def warn_of_impossible(subject: str, feature: str, values: Array, elements: str = "voxels") -> None:
    if feature.casefold() not in _PHYSICAL_RANGES:
        return
    low, high = _PHYSICAL_RANGES[feature.casefold()]
    if impossible := np.count_nonzero(values < low) + np.count_nonzero(values > high):
        span = "negative" if high == np.inf else f"outside {low:g} to {high:g}"
        warn(
            "impossible-values",
            f"{subject}: {feature} is {span} in {impossible:,} {elements}; they are used as they are.",
        )


def warn_of_zeros(subject: str, feature: str, values: Array) -> None:
    if (share := np.mean(values[:: len(values) // (10 * _SAMPLE) | 1] == 0)) >= _FILLED_SHARE:
        warn(
            "many-zeros",
            f"{subject}: {feature} is exactly 0 in {share:.0%} of the voxels, which are used as they are. "
            "If the scan did not reach there, cut the mask to it or write NaN.",
        )


def in_other_units(scales: dict[str, float]) -> str | None:
    """The subjects whose positive scale is far from the usual one, each with its ratio to that."""
    usual = float(np.quantile(list(scales.values()) or [1], 0.5, method="lower"))
    ratios = {name: scale / usual for name, scale in scales.items()}
    odd = [
        f"{name} (× {ratio:.3g})" for name, ratio in ratios.items() if max(ratio, 1 / ratio) > _OTHER_UNITS
    ]
    return listing(odd) if odd else None


def _is_code(extreme: float, values: Array) -> bool:
    return extreme in MISSING_CODES and extreme in find_codes(values.astype(float))[0]


def screened(
    subjects: Iterable[tuple[int, Array]], ids: Sequence[str], features: Sequence[str]
) -> Iterator[tuple[int, Array]]:
    """Yield a stack's subjects, warning of impossible values, missing-value codes and mixed units."""
    scales, coded = {}, []
    for row, values in subjects:
        if values.size < _MAX_VALUES_FOR_CODES:
            ends = (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
            coded += [f"{ids[row]} ({end:.0f})" for end in ends if _is_code(float(end), values)]
        if len(features) == 1:
            warn_of_impossible(ids[row], features[0], values, "element(s)")
        sample = np.abs(values.flat[:: values.size // _SAMPLE | 1].astype(float))
        if len(sample := sample[(sample > 0) & (sample < np.inf)]) >= _MIN_VALUES:
            scales[ids[row]] = float(np.median(sample))
        yield row, values
    if coded:
        warn(
            "possible-missing-codes",
            f"Far from the other values, yet used as they are: {listing(coded)}. If they mean missing, "
            "write NaN.",
        )
    if odd := in_other_units(scales):
        warn("units-differ", f"These subjects seem to be in other units than the rest: {odd}. Rescale them.")
