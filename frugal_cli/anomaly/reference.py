"""A reference: everything that was learnt from the controls, and that scoring a scan needs."""

from dataclasses import dataclass, field, replace
from typing import Any

from frugal_cli.anomaly.calibration import Calibration
from frugal_cli.anomaly.evidence import EvidenceModel
from frugal_cli.anomaly.global_mixture import GlobalMixture
from frugal_cli.anomaly.lesions.evidence import Lesions
from frugal_cli.anomaly.lesions.focal_score import Focal
from frugal_cli.anomaly.lesions.within_subject import WithinSubject
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import Baseline
from frugal_cli.anomaly.spatial.distance import Distance
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.structures.norms import Norms

# In the order of scoring. A new spatial reference has those that suit its grid. A new kind is added here.
SPATIAL_EVIDENCE: list[type[SpatialEvidence[Any]]] = [Distance, Lesions, Focal, WithinSubject]


@dataclass(frozen=True)
class Provenance:
    """Where a reference's controls came from, and how many `scans`, `people` and `held_out` people it has.

    `selection` holds the --group and --group-by that chose them, `preprocessing` what `preprocess` did to
    them, and `adapted_from` the number of people in the source reference of --adapt. A published one may have
    a `description` of them, to follow their number in a sentence.
    """

    selection: dict[str, str] = field(default_factory=dict)
    preprocessing: dict[str, Any] = field(default_factory=dict)
    adapted_from: int = 0
    scans: int = 0
    people: int = 0
    held_out: int = 0
    description: str = ""


@dataclass(frozen=True, eq=False)
class Reference:
    """A list of evidence `models`, and their one `calibration`.

    Without a `baseline`, the only model is the global `mixture`. With one, the models are spatial, and the
    mixture gives only the features' units and a prior for the variances. The structures' `norms` come last.
    """

    options: ReferenceOptions
    mixture: GlobalMixture
    baseline: Baseline | None
    models: tuple[EvidenceModel[Any], ...]
    calibration: Calibration
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def spatial_models(self) -> list[SpatialEvidence[Any]]:
        return [model for model in self.models if isinstance(model, SpatialEvidence)]

    @property
    def norms(self) -> Norms | None:
        return next((model for model in self.models if isinstance(model, Norms)), None)

    @property
    def is_published(self) -> bool:
        return self.calibration.allowance is not None

    def has(self, kind: type[EvidenceModel[Any]]) -> bool:
        return any(isinstance(model, kind) for model in self.models)

    def at_rate(self, alpha: float) -> "Reference":
        """The same reference, flagging the share `alpha` of healthy voxels."""
        return replace(self, options=replace(self.options, alpha=alpha))

    @property
    def threshold(self) -> float:
        return self.calibration.threshold(self.options.alpha)

    @property
    def can_be_significant(self) -> bool:
        return any(model.can_be_significant(self.calibration, self.threshold) for model in self.models)

    @property
    def tables(self) -> list[str]:
        return [*dict.fromkeys(name for model in self.models for name in model.tables), "structures"]

    def maps(self, channels: Channels) -> list[str]:
        return list(dict.fromkeys(name for model in self.models for name in model.maps(channels)))
