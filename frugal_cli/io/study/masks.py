"""Which voxels count when there is no mask."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from frugal_cli.runtime.arrays import Array


def voxels_with_data(subjects: Iterable[Iterable[Array]], *, complete: bool = False) -> Array:
    """The voxels where some subject has data: every feature is finite, and at least one is not zero.

    A subject is one array per feature, all of one shape. With `complete`, every subject must be finite.
    """
    with_data: Any = False
    always_finite: Any = True
    for features in subjects:
        finite: Any = True
        nonzero: Any = False
        for values in features:
            finite &= np.isfinite(values)
            nonzero |= values != 0
        with_data |= finite & nonzero
        always_finite &= finite
    return np.asarray(with_data & always_finite if complete else with_data)
