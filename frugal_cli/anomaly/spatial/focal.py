"""The focal score: which parts stand out from the rest of this brain?

Another scanner, old age or diffuse disease raises the distance from the controls everywhere. So each
channel of evidence is first divided by its spread among the controls at that location, and then by its
spread over this subject's own brain. There are two scales. The fine one looks for small lesions in the
features, against their surroundings. The coarse one looks for large ones, in the features and,
for scans from `preprocess`, in the anatomy: the warp's expansion and the loss of fine detail.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.spatial.model import Variances
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import SD_PER_MAD, Array

SCALES = ("fine", "coarse")
FINE_MM, COARSE_MM = 1.5, 7.0
_SURROUNDINGS_MM = 8.0
# A channel's spread among the controls is smoothed, the more so the fewer they are, and borrows this many
# controls' worth from the whole brain.
_MIN_SMOOTHING_MM, _SMOOTHING_MM_OF_ONE, _BORROWED = 1.0, 8.0, 1.0
# In the coarse score: the weights of the warp's expansion and of flatness, beside 1 for the features.
_ANATOMY_WEIGHTS = np.array([1.4, 1.0], np.float32)


def standardised(values: Array) -> Array:
    """In robust standard deviations from the median, both of this subject's own finite values."""
    some = subsample(values[np.isfinite(values)])
    if not len(some):
        return values
    centre = np.median(some)
    # Where most values are equal, any other one is far out.
    spread = max(SD_PER_MAD * np.median(np.abs(some - centre)), 1e-3 * some.std(), 1e-12)
    return np.asarray((values - centre) / np.float32(spread))


def _length(z: Array) -> Array:
    """Of each voxel's vector of features, less what more features add by chance."""
    return np.asarray(np.sqrt((z * z).sum(axis=0)) - np.float32(np.sqrt(len(z)) - 1))


@dataclass(frozen=True, eq=False)
class Channels:
    """A fine channel for each feature, then a coarse one for each feature and each row of anatomy."""

    variances: Variances

    def __len__(self) -> int:
        return self.variances.features + len(self.variances.squares)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        precision, pool = self.variances.precision, self.variances.means.domain.pool
        return pool(precision[: self.variances.features], FINE_MM), pool(precision, COARSE_MM)

    def of(self, residual: Array, precision: Array) -> Array:
        """Weighted local means of the unclipped residual, with about the same variance everywhere."""
        pool, missing = self.variances.means.domain.pool, np.isnan(residual[0])
        weighted = np.where(missing, np.float32(0), residual) * precision
        fine_total, coarse_total = self._totals
        fine = pool(weighted[: self.variances.features], FINE_MM) / fine_total
        # Lesions have little say in the level of their surroundings.
        ordinary = fine_total / (1 + fine**2 * fine_total)
        fine -= pool(fine * ordinary, _SURROUNDINGS_MM) / pool(ordinary, _SURROUNDINGS_MM)
        channels = np.vstack([fine * np.sqrt(fine_total), pool(weighted, COARSE_MM) / np.sqrt(coarse_total)])
        channels[:, missing] = np.nan
        return channels


@dataclass(frozen=True, eq=False)
class FocalScores:
    """Standardised channels on the domain, with NaN where the subject has no values."""

    fine: Array
    coarse: Array
    anatomy: Array

    @cached_property
    def by_scale(self) -> Array:
        """A row per scale. Features count in either direction, and anatomy only as a mass changes it."""
        fine, coarse = (_length(z) for z in (self.fine, self.coarse))
        if len(self.anatomy):
            coarse = (coarse + _ANATOMY_WEIGHTS @ self.anatomy) / np.sqrt(
                1 + _ANATOMY_WEIGHTS @ _ANATOMY_WEIGHTS
            )
        return np.array([fine, coarse])


@dataclass(frozen=True, eq=False)
class FocalReference:
    """`sizes` (channels, voxels) are sums of absolute values over the controls in `variances.counts`.

    Squares would let a few controls' own small lesions widen the spread just where lesions are common.
    """

    channels: Channels
    sizes: Array

    def _spreads(self, sizes: Array, counts: Array) -> Array:
        domain, everyone = self.channels.variances.means.domain, self.channels.variances.counts.max()
        mm = float(max(_MIN_SMOOTHING_MM, _SMOOTHING_MM_OF_ONE / np.sqrt(max(everyone, 1))))
        local = domain.pool(np.maximum(sizes, 0), mm) / domain.support(mm)
        whole = np.median(subsample(local) / np.maximum(subsample(counts), 1), axis=1, keepdims=True)
        return np.asarray((local + _BORROWED * whole + np.float32(1e-9)) / (counts + _BORROWED))

    @cached_property
    def _spread_among_all(self) -> Array:
        return self._spreads(self.sizes, self.channels.variances.counts)

    def scores(self, channels: Array, *, member: bool = False) -> FocalScores:
        spreads, features = self._spread_among_all, self.channels.variances.features
        if member:
            others = self.channels.variances.counts - ~np.isnan(channels[0])
            spreads = self._spreads(self.sizes - np.abs(np.nan_to_num(channels)), np.maximum(others, 0))
        z = np.array([standardised(row) for row in channels / spreads])
        return FocalScores(*np.split(z, [features, 2 * features]))
