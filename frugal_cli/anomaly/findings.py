"""What a test for lesions says of a scan, and the correction that its p-values share."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.permutation.resampling import fdr_adjust
from frugal_cli.runtime.arrays import Array

LEVEL = 0.05
CONTROLS, WITHIN_SUBJECT = "controls", "within-subject"


@dataclass(frozen=True, eq=False)
class FocalTest:
    """At each of the scan's voxels: a score, the `probability` of lesion, and the two `p` of its cluster.

    Those are the corrected p-value and the family-wise one, and both are 1 unless the first is significant.
    `smallest_p` counts the other clusters too, and is None where there are no p-values.
    """

    against: str
    scores: Array
    probability: Array
    p: Array
    smallest_p: float | None


def with_false_discovery_rate(family_wise: Array, expected: Array) -> Array:
    """Corrected p-values for clusters of which chance gives the `expected` number that are as strong.

    The strongest must pass family-wise, so healthy people have a finding no more often than the level says.
    Once it has, the others are held to the false discovery rate (Benjamini and Hochberg 1995).
    """
    rates = fdr_adjust(expected / len(expected))
    return np.asarray(np.minimum(family_wise, np.maximum(rates, family_wise.min(initial=1))))
