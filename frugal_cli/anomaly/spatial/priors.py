"""The sums that new controls are added to: a previous reference's for --update, or a source's for --adapt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.baseline import Baseline, Means
from frugal_cli.anomaly.spatial.calibration import NUMBERS
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# The source's sums count for this many local controls at most.
_VARIANCE_WORTH = 25.0
# Scanners differ more in the mean than ten people's mean errs, so the source's mean only fills gaps.
_MEAN_WORTH = 0.1


@dataclass(frozen=True, eq=False)
class Prior:
    """`controls` has the null statistics that the new people's are added to."""

    baseline: Baseline
    models: list[SpatialEvidence[Any]]
    controls: Controls

    def _weighted(self, weight: float) -> "Prior":
        variances = self.baseline.variances
        variances = replace(variances, counts=variances.counts * weight, squares=variances.squares * weight)
        models = [replace(model, sums=model.sums * weight) for model in self.models]
        return Prior(replace(self.baseline, variances=variances), models, self.controls)

    def for_update(self) -> "Prior":
        """A lone control's displaced stand-in is forgotten."""
        if len(self.controls.null[NUMBERS]):
            return self
        return replace(self._weighted(0), controls=replace(self.controls, left_out=Reservoir.empty(1)))

    def for_adaptation(self, source: Reference, scaling: Scaling, totals: Array, counts: Array) -> "Prior":
        """In the units of the local `scaling`, and with the mean matched to the local one by the gain model.

        The `counts` local controls add up to `totals`.
        """
        if self.controls.people == 1:
            raise InputError("--adapt needs several local controls, ideally ten, and there is one.")
        means, covariates = self.baseline.means, self.baseline.covariates
        units = np.ones((len(means.mean), 1), np.float32)
        units[means.channels.feature_rows, 0] = source.mixture.scaling.spread / scaling.spread
        if covariates:
            centre = self.controls.covariates.mean(axis=0)
            means = replace(means, mean=means.mean + covariates.slopes.shift(centre))
            slopes = replace(covariates.slopes, count=0, centre=centre, cross=covariates.slopes.cross * units)
            covariates = replace(covariates, slopes=slopes, spread_prior=covariates.spread)
        means = replace(means, mean=means.mean * units)
        local = np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).astype(np.float32)
        matched = np.where(counts > 0, local - means.residual(local), means.mean)
        means = replace(means, mean=matched, counts=np.float32(_MEAN_WORTH) * means.covered)
        variances = replace(self.baseline.variances, means=means)
        null = {name: source.calibration.null[name] for model in self.models for name in model.portable}
        return Prior(
            Baseline(variances, covariates, self.baseline.grid),
            self.models,
            replace(self.controls, null=NullDistribution(null)),
        )._weighted(float(min(_VARIANCE_WORTH / variances.counts.max(), 1)))

    def means_with(self, totals: Array, counts: Array) -> Means:
        """The means with `counts` more people, whose values add up to `totals`."""
        means = self.baseline.means
        counts = counts + means.counts
        mean = (totals + means.mean * means.counts.astype(float)) / np.where(means.covered, counts, 1)
        return replace(means, counts=counts, mean=np.where(means.covered, mean, means.mean).astype("f4"))
