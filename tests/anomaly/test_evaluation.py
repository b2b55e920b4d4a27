import numpy as np
import pytest
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

from frugal_cli.anomaly.evaluation import LesionCounts, classify_subjects
from frugal_cli.runtime.grid import Grid


def test_auc_is_scikit_learns_with_ties():
    rng = np.random.default_rng(0)
    controls, patients = rng.integers(0, 8, 20).astype(float), rng.integers(2, 10, 30).astype(float)
    expected = roc_auc_score([0] * 20 + [1] * 30, np.r_[controls, patients])
    assert classify_subjects(controls, patients)["auc"] == pytest.approx(expected)


def test_separate_groups_are_classified_without_error():
    assert classify_subjects(np.array([1, 2, 2.5]), np.array([7, 8, 9.0]))["gmean"] == 1


def test_the_cutoff_gains_nothing_from_the_subject_it_scores():
    rng = np.random.default_rng(0)
    results = [classify_subjects(rng.random(10), rng.random(10)) for _ in range(150)]
    # The best cut-off for the same subjects would give about 0.6.
    assert np.mean([(one["sensitivity"] + one["specificity"]) / 2 for one in results]) == pytest.approx(
        0.5, abs=0.04
    )


def test_voxel_figures_are_scikit_learns():
    rng, grid = np.random.default_rng(0), Grid((4000, 1, 1), np.eye(4))
    truth = np.zeros((2, 4000), bool)
    truth[:, 100:200] = truth[1, 900:950] = True
    scores = rng.lognormal(1.5 * truth * (np.arange(4000) < 500)).astype(np.float32)
    flagged = scores > 9
    first, second = (
        LesionCounts.of(*subject, np.arange(4000), grid)
        for subject in zip(scores, flagged, truth, strict=True)
    )
    metrics = (first + second).metrics()
    assert metrics["voxel_auroc"] == pytest.approx(roc_auc_score(truth.ravel(), scores.ravel()), abs=1e-4)
    assert metrics["average_precision"] == pytest.approx(
        average_precision_score(truth.ravel(), scores.ravel()), abs=1e-4
    )
    assert metrics["dice"] == pytest.approx(np.mean(list(map(f1_score, truth, flagged))))
    assert metrics["lesion_recall"] == pytest.approx(2 / 3)
    assert metrics["voxel_fpr"] == pytest.approx(flagged[~truth].mean())
