"""What a published reference allows for, since whoever uses it has another scanner than its controls had."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.structures.regression import normal_score
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True)
class ScannerAllowance:
    """Chosen on OpenNeuro ds002748 and OASIS, against IXI. A published model saves its own."""

    # The mean and SD, over scanners, of the rise in the log of a healthy person's median score.
    median_shift: tuple[float, float] = (0.4, 0.2)
    # A scanner shifts each measure at random, with these SDs: in SDs between people, and as a share of it.
    measure_shift: tuple[float, float] = (0.5, 0.05)
    # Skull stripping, defacing or a short field of view cuts this share of the structures. Their z-scores
    # have this SD.
    gross_errors: tuple[float, float] = (0.005, 3.0)

    def with_gross_errors(self, z: Array) -> Array:
        """The normal scores of `z`, if it comes from a contaminated normal distribution (Tukey 1960)."""
        share, sd = self.gross_errors
        tail = (1 - share) * scipy.special.ndtr(-np.abs(z)) + share * scipy.special.ndtr(-np.abs(z) / sd)
        return np.asarray(-np.sign(z) * normal_score(tail))
