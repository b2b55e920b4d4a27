"""Standardising features, so that no result depends on their units."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

# The 2nd and 98th percentiles of a normal distribution are this many standard deviations apart.
_NORMAL_SPAN = 4.1075
# Keeps squared distances finite in float32, whatever a damaged voxel holds.
_CLIP = 1e6


@dataclass(frozen=True, eq=False)
class Scaling:
    centre: Array
    spread: Array

    @classmethod
    def of(cls, voxels: Array) -> "Scaling":
        """The median and a spread from percentiles of voxels (features, n), which outliers cannot move."""
        low, centre, high = np.quantile(voxels.astype(float), [0.02, 0.5, 0.98], axis=1)
        spread = (high - low) / _NORMAL_SPAN
        if not spread.all():
            spread = np.where(spread > 0, spread, voxels.std(axis=1, dtype=float))
        return cls(centre, spread)

    def apply(self, voxels: Array) -> Array:
        with np.errstate(over="ignore"):
            precision = np.result_type(voxels, np.float32)
            standard = np.subtract(voxels, self.centre[:, None], dtype=precision, order="C")
            standard /= self.spread[:, None].astype(precision)
        return np.asarray(np.clip(standard, -_CLIP, _CLIP, out=standard), np.float32)

    @property
    def log_jacobian(self) -> float:
        """What to add to a log density of standardised features to have it in their own units."""
        return float(-np.log(self.spread).sum())
