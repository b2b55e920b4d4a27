"""The focal score, which finds lesions on grids that are too coarse for the lesion rule.

References of release 0.2.0 hold the null of this score alone, so they keep it too.

Another scanner, old age or diffuse disease raises the distance from the controls everywhere. So each local
mean of the residuals is first divided by its spread among the controls at that location, and then by its
spread over this subject's own brain. There are two scales. The fine one looks for small lesions in the
features, against their surroundings. The coarse one looks for large ones, in the features and,
for scans from `preprocess`, in the anatomy: the warp's expansion and the loss of fine detail.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import Calibration
from frugal_cli.anomaly.clusters import MIN_FOR_TAIL, Clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.lesions.controls_test import against_controls, has_enough_controls, heaviest
from frugal_cli.anomaly.lesions.evidence import MAPS, Lesions
from frugal_cli.anomaly.lesions.rule import sigmoid
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.residuals import Person, Residuals
from frugal_cli.anomaly.spatial.sampling import robust_z, subsample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True)
class FocalParameters:
    # The cluster-forming threshold of each scale.
    thresholds: tuple[float, float] = (4.0, 2.0)
    min_mass: float = 50.0
    # Smoothing spreads a strong lesion, so its outline starts from no lower than this share of its peak.
    outline_share: float = 0.2
    fine_mm: float = 1.5
    coarse_mm: float = 7.0
    surroundings_mm: float = 8.0
    # The spread among n controls is smoothed by `smoothing_mm` / √n, but no less than the minimum.
    smoothing_mm: float = 8.0
    min_smoothing_mm: float = 1.0
    # The whole brain's spread is a prior that is worth this many controls.
    prior_controls: float = 1.0
    # In the coarse score: the weights of the log-Jacobian and of flatness, beside 1 for the features.
    anatomy_weights: tuple[float, float] = (1.4, 1.0)


def _excess_norm(z: Array) -> Array:
    """The norm of the z vector, minus its expected growth with the number of features that it has."""
    observed = np.sum(~np.isnan(z), axis=0)
    growth = np.r_[np.nan, np.sqrt(np.arange(1, len(z) + 1)) - 1].astype(np.float32)
    return np.asarray(np.sqrt((zero_filled(z) ** 2).sum(axis=0)) - growth[observed])


class Focal(SpatialEvidence[FocalParameters]):
    """Measures a fine mean of each feature, then a coarse one of each channel. Sums their absolute values.

    Squares would let a few controls' own small lesions widen the spread just where lesions are common.
    """

    name = "focal"
    tables = Lesions.tables
    parameter_type = FocalParameters
    # Scores are relative to each brain's own background.
    portable = ("focal_masses",)

    @classmethod
    def suits(cls, grid: Grid) -> bool:
        return not Lesions.suits(grid)

    @classmethod
    def summed_rows(cls, channels: Channels) -> int:
        return len(channels.features) + len(channels.names)

    def _by_measure(self, by_channel: Array) -> Array:
        return np.vstack([by_channel[self.channels.feature_rows], by_channel])

    def _pooled(self, rows: Array) -> tuple[Array, Array]:
        fine = self.domain.pool(rows[self.channels.feature_rows], self.parameters.fine_mm)
        return fine, self.domain.pool(rows, self.parameters.coarse_mm)

    @cached_property
    def _pooled_precision(self) -> tuple[Array, Array]:
        return self._pooled(self.variances.precision)

    def measure(self, residual: Array, precision: Array | None = None) -> Array:
        """Precision-weighted local means of the unclipped residual, with about one variance everywhere."""
        precision = self.variances.precision if precision is None else precision
        fine, coarse = self._pooled(zero_filled(residual) * precision)
        fine_total, coarse_total = self._pooled_precision
        fine /= fine_total
        # Robust (Cauchy) weights keep a lesion out of its own background.
        weights, sigma_mm = fine_total / (1 + fine**2 * fine_total), self.parameters.surroundings_mm
        fine -= self.domain.pool(fine * weights, sigma_mm) / self.domain.pool(weights, sigma_mm)
        measures = np.vstack([fine * np.sqrt(fine_total), coarse / np.sqrt(coarse_total)])
        np.copyto(measures, np.nan, where=self._by_measure(np.isnan(residual)))
        return measures

    def summands(self, measures: Array) -> Array:
        return np.asarray(np.abs(measures))

    def _spreads(self, sums: Array, counts: Array) -> Array:
        """Each measure's mean absolute value among the controls, smoothed within what its channel covers."""
        p, domain, people = self.parameters, self.domain, max(self.variances.counts.max(), 1)
        sigma_mm = float(max(p.min_smoothing_mm, p.smoothing_mm / np.sqrt(people)))
        spreads = domain.pool(np.maximum(sums, 0), sigma_mm)
        for local, count, covered in zip(
            spreads, counts, self._by_measure(self.variances.means.covered), strict=True
        ):
            local /= (
                domain.support(sigma_mm)
                if covered.all()
                else domain.pool(covered, sigma_mm) + np.float32(1e-6)
            )
            known = (subsample(local) / np.maximum(subsample(count), 1))[subsample(covered)]
            local += p.prior_controls * np.median(known) if len(known) else 0
        return np.asarray((spreads + np.float32(1e-9)) / (counts + p.prior_controls))

    @cached_property
    def _spreads_among_all(self) -> Array:
        return self._spreads(self.sums, self._by_measure(self.variances.counts))

    def scores(self, measures: Array, own: Array | None = None) -> Array:
        """The fine score and the coarse one. A control's `own` summands are left out."""
        spreads, features = self._spreads_among_all, len(self.channels.features)
        if own is not None:
            others = self._by_measure(self.variances.counts) - ~np.isnan(own)
            spreads = self._spreads(self.sums - zero_filled(own), np.maximum(others, 0))
        z = np.array([robust_z(row, subsample(row[np.isfinite(row)])) for row in measures / spreads])
        z_fine, z_coarse, z_anatomy = np.split(z, [features, 2 * features])
        fine, coarse = _excess_norm(z_fine), _excess_norm(z_coarse)
        if self.channels.anatomy:
            # Features count in either direction, and anatomy only in the one that a mass changes it.
            weights = np.array(self.parameters.anatomy_weights, np.float32)
            coarse = (coarse + weights @ zero_filled(z_anatomy)) / np.sqrt(
                1 + weights**2 @ ~np.isnan(z_anatomy)
            )
        return np.array([fine, coarse])

    def _clusters(self, scores: Array) -> list[Clusters]:
        by_scale, domain = zip(scores, self.parameters.thresholds, strict=True), self.domain
        return [Clusters.above(row, threshold, domain.indices, domain.grid) for row, threshold in by_scale]

    def null_statistics(self, controls: Residuals, person: Person, sessions: Array) -> dict[str, Any]:
        scores = self.scores(sessions[0], self.summands_of_person(sessions))
        return {"focal_masses": heaviest(self._clusters(scores), 1)[:, 0]}

    def score(self, case: Case, result: Result) -> None:
        placement, p = case.placed, self.parameters
        scores = self.scores(*self.measure_placed(placement))
        maps, probability = self._clusters(scores), np.zeros(len(self.domain), np.float32)
        for clusters, threshold in zip(maps, p.thresholds, strict=True):
            edge = np.maximum(p.outline_share * clusters.peak_scores, threshold)[clusters.labels]
            # The odds are even only well inside that edge, since these scores are blurred.
            own = sigmoid(3 * (np.log(clusters.scores / edge) - 1))
            probability[clusters.voxels] = np.maximum(probability[clusters.voxels], own)
        on_domain = np.array([np.maximum(scores.max(axis=0), 0), probability])
        null = case.calibration.null["focal_masses"][..., None]
        result.tests.append(against_controls(maps, null, p.min_mass, on_domain, placement))

    def maps(self, channels: Channels) -> list[str]:
        return list(MAPS)

    def can_be_significant(self, calibration: Calibration, threshold: float) -> bool:
        return has_enough_controls(calibration.null["focal_masses"])

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        return [
            f"For focal findings, residuals were pooled at two scales (σ = {self.parameters.fine_mm:g} and "
            f"{self.parameters.coarse_mm:g} mm), and divided by their spread among the controls and then "
            "over the subject's own brain.",
            "The coarse scale also used the warp's expansion and the loss of fine detail."
            * bool(self.channels.anatomy),
            "A cluster was a finding if its mass, against the controls' largest over both scales, had a "
            f"corrected p < {LEVEL:g}." * (people > 1),
            f"For findings heavier than any control's, p below 1/{people + 1} was extrapolated from the tail "
            "of the controls' masses." * (people >= MIN_FOR_TAIL),
        ]
