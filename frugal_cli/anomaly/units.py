"""Noticing a feature that is in other units than the reference."""

import numpy as np

from frugal_cli.anomaly.scan import Scan, covered_parts
from frugal_cli.mixture.scaling import Scaling

_SUMMARY_VOXELS = 8_192
# In the reference's spreads. Healthy brains differ by a small part of either.
_MAX_SHIFT, _MAX_RATIO = 1.0, 2.0


def summarise(scan: Scan) -> Scaling:
    """The centre and spread of each of a scan's features, or NaN for one that it lacks."""
    centre, spread = np.full((2, len(scan.features)), np.nan)
    # An odd step does not fall in time with the rows of the grid.
    step = len(scan.indices) // _SUMMARY_VOXELS | 1
    for rows, values, _ in covered_parts(scan.features[:, ::step], scan.indices[::step]):
        own = Scaling.of(values)
        centre[rows], spread[rows] = own.centre, own.spread
    return Scaling(centre, spread)


def unit_mismatches(features: list[str], own: Scaling, usual: Scaling) -> list[str]:
    """A sentence for each feature whose values lie far from the usual ones."""
    ratios = own.spread / usual.spread
    odd = (np.abs(own.centre - usual.centre) > _MAX_SHIFT * usual.spread) | (ratios > _MAX_RATIO)
    odd |= ratios < 1 / _MAX_RATIO
    return [
        f"{features[m]} has median {own.centre[m]:.3g} and spread {own.spread[m]:.3g}, against "
        f"{usual.centre[m]:.3g} and {usual.spread[m]:.3g} in the reference. It may be in other units: "
        f"rescale it, or fit the reference with --normalize {features[m]}. If not, check the mask."
        for m in np.flatnonzero(odd)
    ]
