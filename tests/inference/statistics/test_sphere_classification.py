import numpy as np
import pytest

from frugal_cli.inference.statistics import sphere_classification
from frugal_cli.inference.statistics.sphere_classification import classify
from tests.phantoms.spheres import varying_groups

IS_CASE = np.arange(48) >= 24


def accuracies(points, is_case, repeats):
    results = classify(points, is_case, components=5, repeats=repeats, test_fraction=0.4, seed=0)
    return {name: result.accuracy.mean() for name, result in results.items()}


@pytest.mark.parametrize("shape", [(1, 11_760), (30, 20)])
def test_ipga_is_as_accurate_as_pga(shape):
    found = accuracies(varying_groups(np.random.default_rng(0), (24, 24), shape, 3), IS_CASE, 40)
    assert 0.8 < found["pga"] < 0.99 and abs(found["ipga"] - found["pga"]) < 0.02


def test_shuffled_labels_give_chance():
    generator = np.random.default_rng(1)
    points = varying_groups(generator, (24, 24), (1, 500), 3)
    found = [list(accuracies(points, generator.permutation(IS_CASE), 2).values()) for _ in range(60)]
    assert np.mean(found, axis=0) == pytest.approx([0.5] * 3, abs=0.04)


def test_working_in_the_samples_span_changes_nothing(monkeypatch):
    points = varying_groups(np.random.default_rng(2), (24, 24), (2, 100), 1.5)
    points[3, 1] = 0
    reduced = accuracies(points, IS_CASE, 8)
    monkeypatch.setattr(sphere_classification, "_in_own_span", lambda points: points)
    assert accuracies(points, IS_CASE, 8) == reduced


def test_a_split_matches_scikit_learn_fitted_to_its_training_part(monkeypatch):
    from sklearn.decomposition import PCA
    from sklearn.metrics import recall_score
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import make_pipeline

    points, seen = varying_groups(np.random.default_rng(3), (24, 24), (1, 30), 1.5), []
    plain = sphere_classification.METHODS["pca"]
    spy = {"pca": lambda training, *a, **k: seen.append(training) or plain(training, *a, **k)}
    monkeypatch.setattr(sphere_classification, "METHODS", spy)
    ours = classify(points, IS_CASE, components=5, repeats=1, test_fraction=0.4, seed=0)["pca"]
    train = np.isin(points[:, 0, 0], seen[0][:, 0, 0])
    assert train[:24].sum() == train[24:].sum() == 14
    model = make_pipeline(PCA(5), KNeighborsClassifier(1)).fit(points[train, 0], IS_CASE[train])
    recalls = recall_score(IS_CASE[~train], model.predict(points[~train, 0]), average=None)
    assert [ours.specificity[0], ours.sensitivity[0]] == pytest.approx(recalls)
