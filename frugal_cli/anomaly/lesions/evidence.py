"""The evidence for lesions: the rule's log odds in each feature, and their clusters among the controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import Calibration, NullDistribution
from frugal_cli.anomaly.clusters import MIN_FOR_TAIL, Clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.lesions.ageing import MASSES, anonymous_masses, fit_ageing, masses_at
from frugal_cli.anomaly.lesions.controls_test import (
    against_controls,
    has_enough_controls,
    heaviest,
    usual_masses,
)
from frugal_cli.anomaly.lesions.descriptors import Description, UsualImage
from frugal_cli.anomaly.lesions.neighbourhoods import Neighbourhoods
from frugal_cli.anomaly.lesions.rule import FLOOR, LesionRule, sigmoid
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.evidence import AGES, SpatialEvidence
from frugal_cli.anomaly.spatial.residuals import Person, Residuals
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

MAPS = ("focal_score", "focal", "findings", "probability")
# The rule's neighbourhoods are a few millimetres wide, so on coarser voxels they hold nothing to judge by.
_COARSEST_MM = 5.0


@dataclass(frozen=True, eq=False)
class LesionParameters:
    # The rule is saved with the rest, so a reference stays calibrated when frugal ships a better one.
    rule: LesionRule = field(default_factory=LesionRule.empty)
    # Sinuses, vessels and fat are left out: what is brighter than the first level, where the controls are
    # darker than the second, near the surface or the midline. White matter is 1.
    vessel_levels: tuple[float, float] = (1.2, 0.78)
    # Inflow makes the arteries at the base of the skull brighter than this, whatever tissue they lie against.
    artery_level: float = 1.6
    # The base of the skull is where `near_underside` is above this.
    underside: float = 0.2
    # A vessel's blurred edge goes with it: where vessels make up this share of a Gaussian of this σ.
    vessel_share: float = 0.12
    vessel_mm: float = 2.5
    # Clusters form above these log odds. A cluster's mass is this norm of its voxels' odds, which follows
    # the peak more than the size: a small, plain lesion then outweighs a wide, doubtful patch.
    threshold: float = -1.0
    norm: float = 2.0
    min_mass: float = 1.0
    # Healthy people seldom have a cluster of this expected volume. Beyond it, mass grows with this power too.
    large_mm3: float = 2500.0
    size_power: float = 2.0
    # So many of each control's heaviest clusters are kept, to count those that chance gives.
    kept_clusters: int = 16
    # The rule knows scanners whose residuals, pooled over `background_mm`, are up to this many times the
    # controls'. Beyond that, a scanner adds clusters of its own, whose mass grows with the excess.
    background_mm: float = 3.0
    known_background: float = 2.5
    background_mass: float = 25.0
    background_power: float = 4.0
    # Up to this background, a scan is taken to be from the controls' scanner.
    own_background: float = 1.5
    # The slope of the log mass on age is shrunk as if by a sum of squares of this many years².
    age_shrinkage: float = 4000.0


class Lesions(SpatialEvidence[LesionParameters]):
    """It learns nothing from the controls but their baseline, and the null."""

    name = "lesions"
    tables = ("findings", "findings_by_region")
    parameter_type = LesionParameters
    # The rule has learnt what other scanners do to a healthy brain.
    portable = (MASSES,)

    @classmethod
    def suits(cls, grid: Grid) -> bool:
        return grid.voxel_mm3 <= _COARSEST_MM**3

    @classmethod
    def default_parameters(cls, controls: Residuals) -> LesionParameters:
        assert controls.options.lesion_rule, "a new spatial reference is given the rule"
        return LesionParameters(controls.options.lesion_rule)

    @cached_property
    def _usual(self) -> list[UsualImage]:
        around, means, features = (
            Neighbourhoods(self.domain),
            self.variances.means,
            self.channels.feature_rows,
        )
        return [UsualImage(around, *pair) for pair in zip(means.mean[features], means.covered, strict=False)]

    def _without_vessels(self, residual: Array) -> Array:
        """Of the structural feature."""
        p, usual = self.parameters, self._usual[0]
        values, (level, usual_level) = usual.values + residual * usual.gain, p.vessel_levels
        arteries = (usual.around.near_underside > p.underside) & (values > p.artery_level)
        vessels = usual.around.by_the_dura & (arteries | ((usual.values < usual_level) & (values > level)))
        return np.where(self.domain.pool(vessels, p.vessel_mm) > p.vessel_share, np.float32(np.nan), residual)

    def log_odds(self, residual: Array, precision: Array) -> Array:
        """(features, domain). The warp's anatomy counts with the structural feature alone, and so once."""
        features = len(self.channels.features)
        anatomy = residual[features:] * np.sqrt(precision[features:])
        log_odds = np.full((features, len(self.domain)), FLOOR, np.float32)
        for row, usual in enumerate(self._usual):
            own = residual[row] if row else self._without_vessels(residual[row])
            if not np.isnan(own).all():
                description = Description(usual, own, precision[row], anatomy[: 0 if row else None])
                log_odds[row] = self.parameters.rule.log_odds(description)
        return log_odds

    def _clusters(self, log_odds: Array) -> list[Clusters]:
        p, maps = self.parameters, []
        for row in log_odds:
            clusters = Clusters.above(row, p.threshold, self.domain.indices, self.domain.grid)
            powers = np.exp(p.norm * np.minimum(clusters.scores, 30, dtype=float))
            volumes = np.bincount(clusters.labels, sigmoid(clusters.scores)) * self.domain.grid.voxel_mm3
            masses = np.bincount(clusters.labels, powers) ** (1 / p.norm)
            maps.append(
                replace(clusters, masses=masses * np.maximum(volumes / p.large_mm3, 1) ** p.size_power)
            )
        return maps

    def _backgrounds(self, residual: Array, precision: Array) -> Array:
        """Each feature's median departure, which a lesion hardly moves, or 0 if the scan lacks it."""
        backgrounds = np.zeros(len(self.channels.features))
        for row, (values, weights) in enumerate(zip(residual[: len(backgrounds)], precision, strict=False)):
            if len(known := subsample(np.flatnonzero(~np.isnan(values)))):
                sums = np.array([zero_filled(values) * weights, weights])
                pooled, total = self.domain.pool(sums, self.parameters.background_mm)[:, known]
                backgrounds[row] = np.median(np.abs(pooled) / np.sqrt(total))
        return backgrounds

    def _relative_backgrounds(self, residual: Array, precision: Array, null: NullDistribution) -> Array:
        """Over the median control's, by feature. About 1 on the controls' scanner, and 2 on another."""
        backgrounds, healthy = self._backgrounds(residual, precision), null["lesion_backgrounds"]
        if not len(healthy):
            return np.ones(len(backgrounds))
        return np.asarray(
            backgrounds / [np.median(own[own > 0]) if own.any() else np.inf for own in healthy.T]
        )

    def _discounts(self, backgrounds: Array, null: NullDistribution) -> Array:
        """By feature, the factor for the masses of a scan that is unlike the controls all over."""
        p = self.parameters
        if not (growth := np.maximum(backgrounds / p.known_background, 1) ** p.background_power - 1).any():
            return np.ones(len(growth))
        return np.asarray(1 / (1 + p.background_mass * growth / usual_masses(null[MASSES], p.min_mass)))

    def null_statistics(self, controls: Residuals, person: Person, sessions: Array) -> dict[str, Any]:
        scan = sessions[0], controls.precision_without(sessions)
        return {
            MASSES: heaviest(self._clusters(self.log_odds(*scan)), self.parameters.kept_clusters),
            "lesion_backgrounds": self._backgrounds(*scan),
            AGES: person.age or 0,
        }

    def _on_local_scale(self, masses: Array, local: int) -> Array:
        """An adapted reference's last few people are `local`. The others must be no quieter than those."""
        if local == len(masses):
            return masses
        source, own = (usual_masses(part, self.parameters.min_mass) for part in np.split(masses, [-local]))
        return np.concatenate([masses[:-local] * np.maximum(own / source, 1)[:, None], masses[-local:]])

    def scaled_null(self, null: NullDistribution, scales: Array, thresholds: Array) -> Mapping[str, Array]:
        masses = self._on_local_scale(null[MASSES], len(null[AGES]))
        # The ages of an adapted reference's first people were not kept.
        ages = np.r_[np.zeros(len(masses) - len(null[AGES])), null[AGES]]
        p = self.parameters
        return {MASSES: masses, **fit_ageing(masses, ages, p.min_mass, p.age_shrinkage)}

    def anonymous_null(self, null: NullDistribution) -> Mapping[str, Array]:
        return anonymous_masses(null) | {"lesion_backgrounds": np.sort(null["lesion_backgrounds"], axis=0)}

    def score(self, case: Case, result: Result) -> None:
        placement, null = case.placed, case.calibration.null
        precision = self.variances.precision if placement.precision is None else placement.precision
        log_odds = self.log_odds(placement.residual, precision)
        backgrounds = self._relative_backgrounds(placement.residual, precision, null)
        maps = [
            replace(clusters, masses=clusters.masses * discount)
            for clusters, discount in zip(
                self._clusters(log_odds), self._discounts(backgrounds, null), strict=True
            )
        ]
        same_scanner = backgrounds.max() <= self.parameters.own_background
        masses = masses_at(null, case.scan.participant.age, same_scanner=same_scanner)
        highest = log_odds.max(axis=0)
        on_domain = np.array([highest - FLOOR, sigmoid(highest)])
        result.tests.append(against_controls(maps, masses, self.parameters.min_mass, on_domain, placement))

    def maps(self, channels: Channels) -> list[str]:
        return list(MAPS)

    def can_be_significant(self, calibration: Calibration, threshold: float) -> bool:
        return has_enough_controls(calibration.null[MASSES])

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        return [
            "Lesions were sought in each feature by small perceptrons with one hidden layer, fitted "
            "to healthy scans with simulated lesions.",
            "Clusters of their log odds were ranked among those of each control, left out in turn, allowing "
            f"for age where it was known. A subject's strongest needed a family-wise p < {LEVEL:g}, and the "
            f"others a false discovery rate under {LEVEL:g} (Benjamini and Hochberg 1995)." * (people > 1),
            f"For findings stronger than any control's, p below 1/{people + 1} was extrapolated from the "
            "tail of the controls' clusters." * (people >= MIN_FOR_TAIL),
            "Each finding was outlined by a two-class mixture of the subject's own intensities around it.",
        ]
