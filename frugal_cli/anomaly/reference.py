"""A reference: everything learnt from the controls."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.anomaly.thresholds import Calibration
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling


@dataclass(frozen=True)
class Provenance:
    """Where a reference's controls came from. A model of format 1 recorded none of this.

    `selection` holds the --group and --group-by that chose them, `preprocessing` what `preprocess` did to
    them, and `adapted_from` the number of controls of the reference that was carried to their scanner.
    """

    selection: dict[str, str] = field(default_factory=dict)
    preprocessing: dict[str, Any] = field(default_factory=dict)
    adapted_from: int = 0


@dataclass(frozen=True, eq=False)
class Reference:
    """`mixture` is over features standardised by `scaling`. `held_out` are among the `controls`.

    `fingerprints` name the control that each digest of voxel values belongs to.
    """

    features: list[str]
    normalize: list[str]
    score: str
    alpha: float
    scaling: Scaling
    mixture: Mixture
    calibration: Calibration
    controls: list[str]
    held_out: list[str]
    spatial: SpatialReference | None
    fingerprints: dict[str, str] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def gain_features(self) -> list[str]:
        """Those that a spatial reference takes a smooth gain out of."""
        return list(compress(self.features, self.spatial.means.has_gain)) if self.spatial else []


@dataclass(frozen=True, eq=False)
class Samples:
    """What stands in for the controls' images in an update. Owners are positions in `controls`.

    `fitted` holds the fitted controls' features. `left_out` holds the held-out controls' features or,
    for a spatial reference, each control's scores against the others.
    """

    fitted: Reservoir
    left_out: Reservoir
