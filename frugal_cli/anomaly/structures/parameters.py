"""The constants of the norms. A model saves them, since its null distribution holds only for these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NormParameters:
    # As if this many controls had no slope.
    ridge: float = 0.5
    # Added before the log is taken, since a structure can vanish.
    volume_offset_mm3: float = 20.0
    # A structure that is smaller than this in the median control is a few voxels, and has no norm.
    min_volume_mm3: float = 100.0
    # With fewer structures, a change in one of them would pass for a change of contrast.
    min_for_contrast: int = 30
    # In this share of a healthy brain's structures, |z| is under this bound.
    usual_z: tuple[float, float] = (0.9, 2.0)
    # Prior SDs of the change in log variance with one SD of age: for a kind of measure, and within it.
    spread_priors: tuple[float, float] = (0.4, 0.15)
    # No correlation between features is a prior that is worth this many controls.
    correlation_prior: float = 4.0
    # The share of the significance level that the planned tests take.
    planned_share: float = 0.3
    # With --adapt, the source's variances count for this many local controls.
    source_worth: float = 10.0
