"""Evidence that is learnt at each location, as sums over the controls."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.evidence import EvidenceModel
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import Variances
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.placement import Placement
from frugal_cli.anomaly.spatial.residuals import Person, Residuals, add_known, average
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

Parameters = TypeVar("Parameters")
# The statistic of a left-out person that sets the thresholds. It is sampled, and the others kept whole.
VOXEL_SCORES = "voxel_scores"
# Each left-out person's age, or 0. Only --update needs it, so it stays out of the calibration.
AGES = "ages"


@dataclass(frozen=True, eq=False)
class SpatialEvidence(EvidenceModel[Residuals], Generic[Parameters]):
    """A subclass says what it measures in a residual and what it sums over the controls.

    Fitting, --update, --adapt, calibration and saving follow from that. `parameters` are a frozen
    dataclass of type `parameter_type`, with every constant that the null distribution depends on.
    """

    parameter_type: ClassVar[type[Any]]
    # The null statistics that hold on another scanner too, and so survive --adapt.
    portable: ClassVar[tuple[str, ...]] = ()

    variances: Variances
    parameters: Parameters
    sums: Array

    @property
    def domain(self) -> Domain:
        return self.variances.means.domain

    @property
    def channels(self) -> Channels:
        return self.variances.means.channels

    @classmethod
    def summed_rows(cls, channels: Channels) -> int:
        """How many rows `summands` gives. With none, the model learns nothing from the controls."""
        return 0

    def measure(self, residual: Array, precision: Array | None = None) -> Array:
        """Rows on the domain, with NaN where there is none. A control has the others' `precision`."""
        raise NotImplementedError

    def summands(self, measures: Array) -> Array:
        """What a scan with these measures adds to `sums`."""
        raise NotImplementedError

    def measure_placed(self, placement: Placement) -> tuple[Array, Array | None]:
        """A scan's measures and, if it is a control's, the summands to leave out."""
        measures = self.measure(placement.residual, placement.precision)
        return measures, None if placement.precision is None else self.summands(measures)

    def null_statistics(self, controls: Residuals, person: Person, sessions: Array) -> dict[str, Any]:
        """A control's statistics when left out. They are the first session's, since a subject has one too.

        `sessions` have the person's measures or, for a model with no sums, residuals.
        """
        return {}

    def scaled_null(self, null: NullDistribution, scales: Array, thresholds: Array) -> Mapping[str, Array]:
        """Any statistics that must follow the `scales` that the covariates give people's scores.

        `thresholds` are the voxel thresholds that are likely to be used.
        """
        return {}

    def anonymous_null(self, null: NullDistribution) -> Mapping[str, Array]:
        """What a published reference keeps: the statistics that hold on any scanner, in order of size."""
        return {name: np.sort(null[name], axis=0) for name in self.portable}

    @classmethod
    def suits(cls, grid: Grid) -> bool:
        return True

    @classmethod
    def default_parameters(cls, controls: Residuals) -> Any:
        return cls.parameter_type()

    @classmethod
    def fit(cls, controls: Residuals) -> Self:
        means = controls.variances.means
        sums = np.zeros((cls.summed_rows(means.channels), len(means.domain)), np.float32)
        return cls(controls.variances, cls.default_parameters(controls), sums).update(controls)

    def update(self, controls: Residuals) -> Self:
        model, sums = replace(self, variances=controls.variances), self.sums.astype(float)

        def measure(_: Person, sessions: Array) -> Array:
            precision = controls.precision_without(sessions)
            return np.array([model.measure(residual, precision) for residual in sessions])

        if len(sums):
            for sessions in controls.arrays.store(measure, f"Learning the {self.name} model", self.name):
                add_known(sums, model.summands_of_person(sessions))
        return replace(model, sums=sums.astype(np.float32))

    def summands_of_person(self, sessions: Array) -> Array:
        return average([self.summands(measures) for measures in sessions])
