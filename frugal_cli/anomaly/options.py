"""The choices that shape a reference."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from frugal_cli.inference.covariates import Covariate

if TYPE_CHECKING:
    from frugal_cli.anomaly.lesions.rule import LesionRule

DEFAULT_POOLING_MM = 3.0


@dataclass(frozen=True)
class ReferenceOptions:
    """`components` is None for the slope heuristic.

    The structures' `norm_covariates` are the `covariates`, and age and sex if the controls have those.
    A new spatial reference takes its copy of the `lesion_rule` from here.
    """

    features: list[str]
    normalize: list[str]
    model: str
    components: int | None
    alpha: float
    score: str
    spatial: bool = False
    pooling: float = DEFAULT_POOLING_MM
    gain: list[str] = field(default_factory=list)
    through_transforms: bool = False
    covariates: tuple[Covariate, ...] = ()
    norm_covariates: tuple[Covariate, ...] = ()
    lesion_rule: "LesionRule | None" = None

    def as_parameters(self) -> dict[str, Any]:
        """The options as they took effect, for the report."""
        names = ("features", "normalize", "model", "alpha", "spatial")
        return {name: getattr(self, name) for name in names} | {
            "components": self.components or "auto",
            "score": None if self.spatial else self.score,
            "pooling": self.pooling if self.spatial else None,
            "gain": self.gain if self.spatial else None,
            "covariates": [one.name for one in self.covariates] or None,
        }
