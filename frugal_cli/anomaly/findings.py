"""Focal findings, and the one rule that joins the tests which look for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.scan import Scan
from frugal_cli.runtime.arrays import Array

LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class FocalTest:
    """At each voxel: the score, the corrected p of its significant cluster or 1, and whether it is lesion.

    `smallest_p` counts the other clusters too. It is None where there are no p-values.
    """

    scores: Array
    p: Array
    outline: Array
    smallest_p: float | None


def combine(tests: Sequence[FocalTest], scan: Scan) -> FocalTest:
    """The tests share the significance level equally (Bonferroni).

    Later tests work at a finer resolution, so they draw the outlines. A finding of the first test that
    none of theirs touches keeps its own.
    """
    first, *later = tests
    if not later:
        return first
    p = np.minimum(len(tests) * np.min([test.p for test in later], axis=0), 1)
    scores = np.max([test.scores for test in later], axis=0)
    voxels = np.flatnonzero(len(tests) * first.p < LEVEL)
    labels = label_clusters(scan.indices[voxels], scan.grid)
    untouched = voxels[(np.bincount(labels, p[voxels] < LEVEL) == 0)[labels]]
    p[untouched] = len(tests) * first.p[untouched]
    scores[untouched] = np.maximum(scores, first.scores)[untouched]
    outline = np.any([test.outline for test in later], axis=0) & (p < LEVEL)
    outline[untouched] = first.outline[untouched]
    smallest_p = min(test.smallest_p or 1 for test in tests)
    return FocalTest(scores, p, outline, min(len(tests) * smallest_p, 1))
