"""Values that are read correctly, yet are unlikely to be what the user meant."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn

_PHYSICAL_RANGES = {"fa": (0.0, 1.0), "md": (0.0, np.inf), "ad": (0.0, np.inf), "rd": (0.0, np.inf)}
_SAMPLE = 2_000
_FILLED_SHARE = 0.01
# Fewer values than this say little about a subject's units.
_MIN_VALUES = 20
_OTHER_UNITS = 30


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


def screened(
    subjects: Iterable[tuple[int, Array]], ids: Sequence[str], features: Sequence[str]
) -> Iterator[tuple[int, Array]]:
    """Pass a stack's subjects on, warning of impossible values and, at the end, of mixed units."""
    scales = {}
    for row, values in subjects:
        if len(features) == 1:
            warn_of_impossible(ids[row], features[0], values, "element(s)")
        sample = np.abs(values.flat[:: values.size // _SAMPLE | 1].astype(float))
        if len(sample := sample[(sample > 0) & (sample < np.inf)]) >= _MIN_VALUES:
            scales[ids[row]] = float(np.median(sample))
        yield row, values
    if odd := in_other_units(scales):
        warn("units-differ", f"These subjects seem to be in other units than the rest: {odd}. Rescale them.")
