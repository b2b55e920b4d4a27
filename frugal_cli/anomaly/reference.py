"""A reference: everything learnt from the controls."""

from dataclasses import dataclass
from itertools import compress

from frugal_cli.anomaly.spatial.model import SpatialReference
from frugal_cli.anomaly.thresholds import Calibration
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Reference:
    """`mixture` is over features standardised by `scaling`. `held_out` are among the `controls`."""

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
