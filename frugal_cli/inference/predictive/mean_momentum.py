"""The mean-momentum predictor (Huzurbazar, Kuang and Lee, section 4.2.1)."""

import numpy as np

from frugal_cli.runtime.arrays import Array

# Huzurbazar et al. pick "unusually large" values by eye. Any factor from 1.21 to 1.68 makes their choice in
# its Table 2; this one was chosen on that table.
TIMES_MEDIAN = 1.5


def unusually_large(lengths: Array) -> Array:
    """(landmarks,) bool: where the length of the cases' mean momentum stands out among the landmarks."""
    return np.asarray(lengths > max(TIMES_MEDIAN * float(np.median(lengths)), 1e-6 * lengths.max()))
