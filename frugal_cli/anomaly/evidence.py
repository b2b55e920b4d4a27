"""The interface of an evidence model: one way in which a scan can depart from the controls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

from frugal_cli.anomaly.calibration import Calibration
from frugal_cli.anomaly.locations import Places
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels, Scan

if TYPE_CHECKING:
    from frugal_cli.anomaly.spatial.placement import Placement

Training = TypeVar("Training")


@dataclass(frozen=True, eq=False)
class Case:
    """A scan to examine. Voxels are flagged above `threshold`. A spatial reference gives it a `placement`.

    It is `in_norms` if it is a control's first scan, which the norms of the structures count.
    """

    scan: Scan
    calibration: Calibration
    threshold: float
    min_cluster_mm3: float
    places: Places
    placement: "Placement | None"
    in_norms: bool = False

    @property
    def placed(self) -> "Placement":
        assert self.placement, "spatial evidence belongs to a reference with a baseline"
        return self.placement


class EvidenceModel(ABC, Generic[Training]):
    """`name` is its name in a saved model, and `tables` are those that it leads to in a result."""

    name: ClassVar[str]
    tables: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def fit(cls, controls: Training) -> Self: ...

    @abstractmethod
    def update(self, controls: Training) -> Self:
        """With these controls added, under the parameters that it was first fitted with."""

    @abstractmethod
    def score(self, case: Case, result: Result) -> None:
        """Add this model's maps, tables, summary and tests to the result."""

    @abstractmethod
    def maps(self, channels: Channels) -> list[str]:
        """The names of the maps that it leads to, for a scan with these channels."""

    @abstractmethod
    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        """Sentences for a paper's methods, if it was fitted on this many people."""

    def can_be_significant(self, calibration: Calibration, threshold: float) -> bool:
        """Whether there are enough controls for any of its p-values to be significant."""
        return False
