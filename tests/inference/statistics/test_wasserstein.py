import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from frugal_cli.inference.statistics import wasserstein


def sparse_counts(subjects, nodes, density):
    random = np.random.default_rng(0)
    shape = (subjects, nodes, nodes)
    upper = np.triu(random.integers(-2, 9, shape) * (random.random(shape) < density), 1)
    return (upper + upper.transpose(0, 2, 1)).astype(float)


@pytest.mark.parametrize("density", [0.1, 1])
def test_births_are_the_maximum_spanning_tree_with_zero_weights_as_edges(density):
    for network in sparse_counts(5, 9, density):
        values = wasserstein.filtration(network)
        np.testing.assert_equal(
            values[:8], np.sort(10 - minimum_spanning_tree(np.triu(10 - network, 1)).data)
        )
        np.testing.assert_equal(np.sort(values), np.sort(network[np.triu_indices(9, 1)]))
        assert (np.diff(values[8:]) >= 0).all()


def test_embedded_distances_are_those_of_the_best_matching():
    values = np.array([wasserstein.filtration(network) for network in sparse_counts(4, 7, 0.7)])
    points = wasserstein.embed(np.array_split(values, 5, axis=1), 7)
    births, deaths, both = (wasserstein.squared_distances(points[:, part]) for part in range(3))
    for found, part in ((births, values[:, :6]), (deaths, values[:, 6:])):
        costs = cdist(part[0, :, None], part[3, :, None], "sqeuclidean")
        assert found[0, 3] == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    np.testing.assert_allclose(both, births + deaths, atol=1e-9)


@pytest.mark.parametrize("density", [0.1, 0.5, 1])
def test_the_topological_mean_has_the_mean_filtration(density):
    networks = sparse_counts(6, 11, density)
    mean = np.mean([wasserstein.filtration(network) for network in networks], axis=0)
    np.testing.assert_allclose(
        wasserstein.filtration(wasserstein.network_with(mean, networks.mean(axis=0))), mean
    )
