"""The distance from the controls, pooled over neighbouring voxels.

1. The departure d is the precision-weighted mean of the clipped residuals over a few millimetres.
2. The score is √(dᵀ N⁻¹ d) + u. N is the covariance of the controls' departures at that location. u is the
   norm of the voxel's own standardised residual, which keeps lesions that are too small to pool.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.calibration import Calibration, NullDistribution
from frugal_cli.anomaly.clusters import Clusters, corrected_p, largest_masses
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.options import DEFAULT_POOLING_MM, ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import without_member, zero_filled
from frugal_cli.anomaly.spatial.evidence import VOXEL_SCORES, SpatialEvidence
from frugal_cli.anomaly.spatial.mahalanobis import diagonal, outer_products, pairs, squared_distances
from frugal_cli.anomaly.spatial.residuals import Person, Residuals
from frugal_cli.anomaly.tables import Parts, add_flagged, deviations
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import to_volume


@dataclass(frozen=True)
class DistanceParameters:
    pooling_mm: float = DEFAULT_POOLING_MM
    # A light second pooling, by this share of the first, fills the gaps where a departure changes sign.
    second_pooling: float = 0.5
    # The whole brain's covariance is a prior that is worth this many controls.
    prior_controls: float = 4.0
    # Keeps the covariance invertible even for identical controls.
    ridge: float = 1e-3
    # Controls' largest cluster masses are kept at this many thresholds, so that any α can be used later.
    lowest_level: float = 0.5
    highest_level: float = 32.0
    levels: int = 49
    # Whether the median score is tested, which gives diffuse_p.
    tests_median: bool = True


def diffuse_p(
    median: float, control_medians: Array, allowance: ScannerAllowance | None = None
) -> float | None:
    """The chance that a healthy person's median score is higher, if its log is normal among them."""
    logs = np.log(control_medians[control_medians > 0])
    if len(logs) < 2:
        return None
    shift, shift_sd = allowance.median_shift if allowance else (0, 0)
    spread = np.hypot(max(logs.std(ddof=1), 1e-6) * np.sqrt(1 + 1 / len(logs)), shift_sd)
    excess = np.log(max(median, 1e-30)) - logs.mean() - shift
    return float(scipy.special.stdtr(len(logs) - 1, -excess / spread))


def null_masses(null: NullDistribution, threshold: float) -> Array:
    """Each control's largest cluster mass at this threshold. Empty if that lies beyond the levels."""
    levels = null["cluster_levels"]
    if not len(levels) or not levels[0] <= threshold <= levels[-1]:
        return np.empty(0)
    # Mass falls steeply with the threshold, and its logarithm almost in a line.
    return np.expm1([np.interp(threshold, levels, np.log1p(row)) for row in null["cluster_masses"]])


class Distance(SpatialEvidence[DistanceParameters]):
    """Measures each feature's departure d and then u. Sums d dᵀ."""

    name = "distance"
    tables = ("clusters", "regions")
    parameter_type = DistanceParameters

    @classmethod
    def default_parameters(cls, controls: Residuals) -> DistanceParameters:
        return DistanceParameters(pooling_mm=controls.options.pooling)

    @classmethod
    def summed_rows(cls, channels: Channels) -> int:
        return len(pairs(len(channels.features))[0])

    def _pooled(self, rows: Array) -> Array:
        return self.domain.pool(rows[self.channels.feature_rows], self.parameters.pooling_mm)

    @cached_property
    def _pooled_precision(self) -> Array:
        return self._pooled(self.variances.precision)

    def measure(self, residual: Array, precision: Array | None = None) -> Array:
        """Missing neighbours count as no departure, so the edge of a mask raises no alarm."""
        features = self.channels.feature_rows
        missing, total = np.isnan(residual[features]), self._pooled_precision
        if precision is not None:
            total = self._pooled(precision)
        residual = zero_filled(self.variances.means.clipped(residual[features]))
        weighted = (self.variances.precision if precision is None else precision)[features] * residual
        departure = np.where(missing, np.float32(np.nan), self._pooled(weighted) / total)
        return np.vstack([departure, np.sqrt((weighted * residual).sum(axis=0))])

    def summands(self, measures: Array) -> Array:
        return outer_products(measures[self.channels.feature_rows])

    @cached_property
    def _counts(self) -> Array:
        return self.variances.counts[self.channels.feature_rows]

    @cached_property
    def _pair_counts(self) -> Array:
        return np.asarray(np.minimum(*(self._counts[side] for side in pairs(len(self._counts)))))

    @cached_property
    def _prior(self) -> Array:
        """The whole brain's covariance, scaled to each location by the precision pooled there."""
        local = outer_products(self._pooled_precision**-0.5)
        overall = (self.sums / local).sum(axis=1, dtype=float) / np.maximum(self._pair_counts.sum(axis=1), 1)
        overall[diagonal(len(self._counts))] += self.parameters.ridge**2
        return np.asarray(self.parameters.prior_controls * overall[:, None] * local, np.float32)

    @cached_property
    def _scatter(self) -> Array:
        return np.asarray(self.sums + self._prior)

    def z_scores(self, measures: Array, own: Array | None = None) -> Array:
        """Each feature's departure on its own, in standard deviations."""
        rows, people = diagonal(len(self._counts)), self._counts + self.parameters.prior_controls
        variances = self._scatter[rows] / people
        if own is not None:
            others = np.maximum(without_member(self.sums[rows], own[rows], self._counts), 0)
            variances = (self._prior[rows] + others) / (people - 1)
        return np.asarray(measures[self.channels.feature_rows] / np.sqrt(variances))

    def _squared_departure(self, departure: Array, own: Array | None) -> Array:
        people = self._counts - (own is not None) + self.parameters.prior_controls
        most, ridge = people.max(axis=0), self.parameters.ridge
        departure = departure * np.sqrt(people / most)
        if own is None:
            return np.asarray(squared_distances(self._scatter, departure, ridge) * most)
        others = without_member(self.sums, own, self._pair_counts)
        # Clipping makes the subtraction inexact, yet the others can only add to the prior.
        distances = (
            squared_distances(sums, departure, ridge) for sums in (self._prior + others, self._prior)
        )
        return np.asarray(np.minimum(*distances) * most)

    def scores(self, measures: Array, own: Array | None = None) -> Array:
        """NaN where no feature has a value. A control's `own` summands are left out."""
        departure, voxel_norm = measures[self.channels.feature_rows], measures[-1]
        observed = np.sum(~np.isnan(departure), axis=0, dtype=np.float32)
        squared = self._squared_departure(departure, own)
        # A norm grows as the root of the number of features, so this keeps one threshold valid.
        shift = np.where(observed > 0, np.sqrt(np.float32(len(departure))) - np.sqrt(observed), np.float32(0))
        parts = np.array([squared + shift * (2 * np.sqrt(squared) + shift), voxel_norm + shift, observed > 0])
        sigma_mm = self.parameters.pooling_mm * self.parameters.second_pooling
        squared, voxel_norm, weight = self.domain.pool(parts, sigma_mm)
        weight[observed == 0] = np.nan
        return np.asarray(np.sqrt(squared / weight) + voxel_norm / weight)

    @property
    def _levels(self) -> Array:
        return np.geomspace(
            self.parameters.lowest_level, self.parameters.highest_level, self.parameters.levels
        )

    def null_statistics(self, controls: Residuals, person: Person, sessions: Array) -> dict[str, Any]:
        if controls.images:
            others, residual = controls.refitted_without(person)
            model = replace(self, sums=np.zeros_like(self.sums)).update(others)
            scores = model.scores(model.measure(residual))
        else:
            scores = self.scores(sessions[0], self.summands_of_person(sessions))
        indices, scores = self.domain.indices[~np.isnan(scores)], scores[~np.isnan(scores)]
        masses = largest_masses(scores, indices, self.domain.grid, self._levels)
        statistics: dict[str, Any] = {VOXEL_SCORES: scores, "cluster_masses": masses}
        if self.parameters.tests_median:
            statistics["median_scores"] = float(np.median(scores)) if len(scores) else 0.0
        return statistics

    def scaled_null(self, null: NullDistribution, scales: Array, thresholds: Array) -> Mapping[str, Array]:
        own = self._levels
        levels = np.union1d(own, thresholds.clip(own[0], own[-1]))
        masses = [
            np.expm1(np.interp(levels * scale, own, np.log1p(row))) / scale
            for row, scale in zip(null["cluster_masses"], scales, strict=True)
        ]
        scaled = {"cluster_levels": levels, "cluster_masses": np.reshape(masses, (-1, len(levels)))}
        return scaled | (
            {"median_scores": null["median_scores"] / scales} if self.parameters.tests_median else {}
        )

    def anonymous_null(self, null: NullDistribution) -> Mapping[str, Array]:
        """Without the clusters' masses, which say nothing of another scanner's."""
        return {"median_scores": np.sort(null["median_scores"])}

    def _masses(self, case: Case, scores: Array, points: Array, clusters: Parts) -> Array:
        """The mass of each of the scan's clusters, measured on the domain as the controls' were."""
        domain, masses = self.domain, np.zeros(len(clusters))
        there = Clusters.above(scores, case.threshold, domain.indices, domain.grid)
        volume = to_volume(there.masses.astype("f4")[there.labels], domain.indices[there.voxels], domain.grid)
        np.maximum.at(masses, clusters.labels, sample(volume, domain.grid, points[clusters.voxels], order=0))
        return masses

    def score(self, case: Case, result: Result) -> None:
        placement, scan, null = case.placed, case.scan, case.calibration.null
        measured = self.measure_placed(placement)
        on_domain, z = self.scores(*measured) / placement.scale, self.z_scores(*measured) / placement.scale
        median = float(np.median(on_domain[placement.present])) if placement.present.any() else 0.0
        if (allowance := case.calibration.allowance) and len(null["median_scores"]):
            # Another scanner raises the scores everywhere, and would have a quarter of the brain flagged.
            excess = np.float32(max(median / np.median(null["median_scores"]), 1))
            on_domain, z = on_domain / excess, z / excess
        (scores, _), *carried = placement.carry(np.vstack([on_domain, z]))
        for name, own, (values, reached) in zip(self.channels.features, z, carried, strict=True):
            if name in scan.coverage:
                result.examined[name] = reached & scan.coverage[name]
                result.coverage[name] = float(np.mean(~np.isnan(own)))
                result.maps[f"z_{name}"] = np.where(result.examined[name], values, np.float32(0))
        if not result.scored.any():
            raise InputError("Its mask lies outside the reference. Register it to the controls' template.")
        scores = scores * result.scored
        clusters, control_masses = (
            Parts.clusters(case, scores > case.threshold),
            null_masses(null, case.threshold),
        )
        masses = self._masses(case, on_domain, placement.points, clusters)
        p = corrected_p(masses, control_masses)
        extra = {
            "mass": masses.round(2),
            "p_corrected": p,
            **deviations(result, clusters, self.channels.features),
        }
        add_flagged(case, result, scores, clusters, extra)
        result.summary["p_corrected"] = float(p.min(initial=1)) if len(control_masses) else np.nan
        result.summary["percent_examined"] = round(100 * float(placement.present.mean()), 1)
        if self.parameters.tests_median:
            result.summary["diffuse_p"] = diffuse_p(median, null["median_scores"], allowance)

    def maps(self, channels: Channels) -> list[str]:
        return ["score", "anomaly", *(f"z_{name}" for name in channels.features)]

    def can_be_significant(self, calibration: Calibration, threshold: float) -> bool:
        return 1 / (len(null_masses(calibration.null, threshold)) + 1) < LEVEL

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        sentences = [
            "Clipped residuals were averaged with precision weights over a Gaussian neighbourhood "
            f"(σ = {self.parameters.pooling_mm:g} mm). The score was their Mahalanobis distance under the "
            "controls' local covariance, plus the length of the voxel's own standardised residual."
        ]
        if people == 1:
            return [
                *sentences,
                "With one control, the false-positive rate is unknown and there are no p-values.",
            ]
        return [
            *sentences,
            f"Voxels were flagged at a false-positive rate of {options.alpha:g}.",
            "A diffuse difference was tested by comparing the log of the subject's median score with the "
            "controls' (one-sided t)." * self.parameters.tests_median,
        ]
