"""The norms of the structures' measures, and how far one person lies from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.evidence import Case, EvidenceModel
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels, Measured
from frugal_cli.anomaly.spatial.covariates import beyond_bounds
from frugal_cli.anomaly.structures.controls import MeasuredControls
from frugal_cli.anomaly.structures.correction import corrected_p, deviations, has_planned_tests
from frugal_cli.anomaly.structures.design import Design
from frugal_cli.anomaly.structures.joint import JOINT, by_structure, joint_deviations, products
from frugal_cli.anomaly.structures.parameters import NormParameters
from frugal_cli.anomaly.structures.regression import Observation, Regressions
from frugal_cli.anomaly.tables import structure_table
from frugal_cli.mri.anat.measures import HEAD_SIZE, Key
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

# Head sizes or contrasts that vary by less than this share among the controls teach no slope.
_MIN_OVERALL_SD = 0.005


@dataclass(frozen=True, eq=False)
class Norms(EvidenceModel[MeasuredControls]):
    """`joint_sums` are for `joint_deviations`, and `null` has each left-out person's largest deviation."""

    name = "structures"

    design: Design
    regressions: Regressions
    joint_sums: Array
    null: Array

    @classmethod
    def empty(cls, design: Design) -> Self:
        count, columns, features = len(design.keys), design.columns, design.options.features
        regressions = Regressions(
            np.zeros((count, columns, columns)), np.zeros(count), design.parameters.ridge
        )
        joint_sums = np.zeros((len(by_structure(design.keys, features)[0]), len(features), len(features)))
        return cls(design, regressions, joint_sums, np.empty(0))

    @cached_property
    def _joint(self) -> tuple[list[str], Array]:
        return by_structure(self.design.keys, self.design.options.features)

    @cached_property
    def _tests(self) -> list[Key]:
        return [*self.design.keys, *((name, JOINT) for name in self._joint[0])]

    def _features(self, z: Array) -> Array:
        return np.asarray(np.r_[z, np.nan][self._joint[1]])

    def _with_joint(self, z: Array, sums: Array) -> tuple[Array, Array]:
        """The z of each of `_tests`, and the joint deviations' distances."""
        controls, prior = self.regressions.counts.max(initial=0), self.design.parameters.correlation_prior
        distances, joint_z = joint_deviations(self._features(z), sums, controls, prior)
        return np.r_[z, joint_z], distances

    def _with_people(self, controls: MeasuredControls, leaks: Array | None = None) -> tuple[Self, Array]:
        """With the controls in the regressions, and each one's z-scores against everyone else.

        `leaks` are what each of them added to the log of their own variance, by way of the spread's slopes.
        """
        values, rows = controls.values(self.design.inputs), controls.covariates
        lowest, highest = (np.vstack([rows, bound]) for bound in self.design.bounds)
        design = replace(self.design, bounds=np.array([lowest.min(axis=0), highest.max(axis=0)]))

        def people() -> Iterator[Observation]:
            return map(design.observe, values, rows)

        regressions, z = self.regressions, np.empty((len(values), len(design.keys)))
        for person in people():
            regressions = regressions.plus(person)
        for number, person in enumerate(people()):
            new = (
                person
                if leaks is None
                else replace(person, precisions=person.precisions * np.exp(leaks[number]))
            )
            z[number] = design.z_scores(regressions.plus(person, -1), new)
        return replace(self, design=design, regressions=regressions), z

    def _with_null(self, left_out: Array) -> Self:
        sums, largest = self.joint_sums + sum(products(self._features(z)) for z in left_out), []
        for z in left_out:
            own = deviations(self._tests, self._with_joint(z, sums - products(self._features(z)))[0])
            largest += [np.nanmax(own)] if np.isfinite(own).any() else []
        return replace(self, joint_sums=sums, null=np.r_[self.null, largest])

    @classmethod
    def fit(cls, controls: MeasuredControls) -> Self:
        parameters = NormParameters()
        design = Design.empty(controls.options, parameters, controls.usable_keys(parameters.min_volume_mm3))
        if not design.keys:
            return cls.empty(design)
        overall = np.array([design.transformed(own)[1] for own in controls.values(design.inputs)])
        scales = np.maximum(overall.std(axis=0), _MIN_OVERALL_SD)
        design = replace(design, overall=np.column_stack([overall.mean(axis=0), scales]))
        ages = np.array([design.age(row) for row in controls.covariates])
        own_slopes = design.own_spread_slopes(cls.empty(design)._with_people(controls)[1], ages)
        design = replace(design, spread_slopes=own_slopes.sum(axis=0))
        model, left_out = cls.empty(design)._with_people(controls, own_slopes * ages[:, None])
        return model._with_null(left_out)

    def update(self, controls: MeasuredControls) -> Self:
        model, left_out = self._with_people(controls)
        return model._with_null(left_out)

    def for_adaptation(self) -> Self:
        return replace(self, regressions=self.regressions.as_prior(self.design.parameters.source_worth))

    def table(
        self, person: Measured, *, member: bool = False, allowance: ScannerAllowance | None = None
    ) -> dict[str, list[str] | Array]:
        """A `member` of the controls is compared with the others."""
        design = self.design
        observed = design.observe(person.at(design.inputs), person.covariates)
        if allowance:
            z = design.z_of_stranger(self.regressions, observed, allowance)
        else:
            z = design.z_scores(self.regressions.plus(observed, -1) if member else self.regressions, observed)
        z, distances = self._with_joint(z, self.joint_sums - member * products(self._features(z)))
        p = corrected_p(self._tests, z, self.null, design.parameters.planned_share)
        joint = zip(self._tests[len(design.keys) :], distances.round(4).tolist(), strict=True)
        values = person.values | {key: distance for key, distance in joint if not np.isnan(distance)}
        return structure_table(values, dict(zip(self._tests, zip(z, p, strict=True), strict=True)))

    def score(self, case: Case, result: Result) -> None:
        person, name, options = case.scan.measured, case.scan.participant.id, self.design.options
        if not person.values:
            return
        result.tables["structures"] = self.table(
            person, member=case.in_norms, allowance=case.calibration.allowance
        )
        if person.values.keys().isdisjoint(set(self.design.keys) - {HEAD_SIZE}):
            warn(
                "no-norms",
                f"{name}: none of its structures has the name of one of the controls', so they have no "
                "centiles. Give both tables the same labels.tsv.",
            )
        for sentence in beyond_bounds(options.norm_covariates, person.covariates, self.design.bounds):
            warn("covariate-out-of-range", f"{name}: {sentence}")

    def maps(self, channels: Channels) -> list[str]:
        return []

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        covariates = "".join(f"{one.name}, " for one in options.norm_covariates)
        return [
            "Each structure's volume, robust feature averages and asymmetries were regressed on "
            f"{covariates}{'and ' * bool(covariates)}head size or contrast. Centiles came from the "
            "predictive t distribution (Crawford and Howell 1998). p was corrected over all structures by "
            "the largest deviation of each control, left out in turn, and was never below Bonferroni's.",
            "Large lateral ventricles and small hippocampi were planned tests, with "
            f"{self.design.parameters.planned_share:.0%} of the significance level."
            * has_planned_tests(self.design.keys),
        ]
