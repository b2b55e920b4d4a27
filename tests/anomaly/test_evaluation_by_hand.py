"""Ties, unequal rates and barely touched lesions, in cases small enough to count."""

import numpy as np
import pytest

from frugal_cli.anomaly.evaluation import LesionCounts, classify_subjects
from frugal_cli.runtime.grid import Grid

LINE = Grid((100, 1, 1), np.eye(4))


def test_the_g_mean_is_geometric():
    found = classify_subjects(np.array([1.0, 2, 3, 4]), np.array([0.0, 10, 11, 12]))
    assert (found["sensitivity"], found["specificity"]) == (0.75, 1)
    assert found["gmean"] == pytest.approx(0.75**0.5)


def test_tied_scores_count_half_and_touching_a_lesion_is_not_finding_it():
    voxels = np.arange(100)
    truth, flagged = (voxels < 30) | (voxels >= 70), (voxels < 2) | (voxels >= 96)
    metrics = LesionCounts.of(np.ones(100), flagged, truth, voxels, LINE).metrics()
    assert metrics["voxel_auroc"] == 0.5 and metrics["lesion_recall"] == 0.5
