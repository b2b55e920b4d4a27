"""The baseline of a spatial reference: the controls' mean and variance at each location.

Every kind of spatial evidence starts from a scan's residuals under it. Its parameters are sums over
people, so one person can be left out by subtraction, or added later. Arrays are (channels, voxels), with
features in units of their spread over the brain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.covariates import CovariateModel
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.gain import GainModel
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.anomaly.spatial.sampling import Sampler
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True, eq=False)
class Means:
    """`mean` is over `counts` people. Where the count is 0, the reference does not cover that channel.

    `tissue_variance` is the global mixture's variance within a component, and `has_gain` says which
    channels are in arbitrary units.
    """

    domain: Domain
    channels: Channels
    parameters: BaselineParameters
    counts: Array
    mean: Array
    tissue_variance: Array
    has_gain: Array

    @cached_property
    def covered(self) -> Array:
        return self.counts > 0

    @cached_property
    def prior_variance(self) -> Array:
        """What the variance should be, going by the neighbours' means and the global mixture."""
        sigma_mm, centred = (
            self.parameters.neighbourhood_mm,
            self.mean - self.mean.mean(axis=1, keepdims=True),
        )
        first, second = self.domain.smooth(np.array([centred, centred**2]), sigma_mm)
        floor = self.parameters.tissue_share * self.tissue_variance[:, None]
        return np.asarray(np.maximum(second - first**2, 0) + floor, np.float32)

    @cached_property
    def _gain(self) -> GainModel:
        return GainModel(self.domain, self.parameters)

    @cached_property
    def _leave_one_out(self) -> Array:
        """Turns a member's residual from the mean into that from the others' mean."""
        return np.where(self.counts > 1, self.counts / np.maximum(self.counts - 1, 1e-6), np.nan)

    def residual(self, values: Array, member: Array | None = None) -> Array:
        """With the gain removed, and NaN where the scan or the reference lacks a channel.

        A control is compared with the other people. `member` is then what its person adds to the mean.
        """
        if member is None:
            residual = np.where(self.covered, values - self.mean, np.float32(np.nan))
        else:
            residual = (member - self.mean) * self._leave_one_out + (values - member)
        for row in np.flatnonzero(self.has_gain).tolist():
            residual[row] = self._gain.remove(self.mean[row], self.prior_variance[row], residual[row])
        return residual

    def clipped(self, residual: Array) -> Array:
        return np.asarray(np.clip(residual, -self.parameters.clip, self.parameters.clip))


def without_member(total: Array, own: Array, counts: Array) -> Array:
    """A sum of products of residuals over n people, had the one who added `own` never been there.

    That person is in the others' residuals too, through the mean, so subtracting `own` is not enough.
    """
    n = np.maximum(counts, 3)
    # Of two people, the one who remains has nobody to differ from.
    scale = ((n - 1) ** 2 / (n * (n - 2))) ** 2 * (counts > 2)
    return np.asarray((total - zero_filled(own) * (n / (n - 1))) * scale)


def zero_filled(values: Array) -> Array:
    """With 0 for NaN. Several times quicker than `np.nan_to_num`."""
    return np.where(np.isnan(values), np.float32(0), values)


@dataclass(frozen=True, eq=False)
class Variances:
    """`squares` is the sum of the squared clipped residuals from `means`, over `counts` people."""

    means: Means
    counts: Array
    squares: Array

    def _precision(self, counts: Array, squares: Array) -> Array:
        weight, clip = self.means.parameters.prior_controls, self.means.parameters.clip
        prior = weight * np.minimum(self.means.prior_variance, clip**2)
        return np.asarray((counts + weight) / (np.maximum(squares, 0) + prior), np.float32)

    @cached_property
    def precision(self) -> Array:
        return self._precision(self.counts, self.squares)

    def precision_without(self, own: Array) -> Array:
        """The precision among the other people, for the member who added `own` to the squares."""
        return self._precision(self.counts - ~np.isnan(own), without_member(self.squares, own, self.counts))


@dataclass(frozen=True, eq=False)
class Baseline:
    """`grid` is that of the controls' images, or of their warps from the template if they had those."""

    variances: Variances
    covariates: CovariateModel | None
    grid: Grid

    @property
    def means(self) -> Means:
        return self.variances.means

    @property
    def sampler(self) -> Sampler:
        return Sampler(self.means.domain, self.means.parameters, bool(self.means.channels.anatomy))
