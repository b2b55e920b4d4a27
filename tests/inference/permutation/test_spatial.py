import itertools

import numpy as np
import pytest
from scipy import ndimage, spatial, stats

from frugal_cli.inference.permutation import neighbours
from frugal_cli.inference.permutation.clusters import ClusterStatistic, label_components
from frugal_cli.inference.permutation.peaks import find_peaks
from frugal_cli.inference.permutation.tfce import Tfce
from frugal_cli.runtime.grid import Grid
from tests.inference.studies import run_test


def by_thresholds(volume, reach=1, extent=0.5, height=2):
    """∫ e^E h^H dh over the positive part, labelling the clusters afresh at every height."""
    scores, levels = np.zeros(volume.shape), np.unique(np.r_[0, volume[volume > 0]])
    for low, high in itertools.pairwise(levels):
        labels = ndimage.label(volume >= high, ndimage.generate_binary_structure(volume.ndim, reach))[0]
        step = (high ** (height + 1) - low ** (height + 1)) / (height + 1)
        scores += (labels > 0) * np.bincount(labels.ravel())[labels] ** extent * step
    return scores


def smooth_volume(width=1, decimals=6):
    random = np.random.default_rng(0)
    mask = random.random((9, 7, 8)) < 0.85
    volume = (8 * ndimage.gaussian_filter(random.normal(size=mask.shape), width)).round(decimals) * mask
    return volume.astype(np.float32).astype(float), mask


@pytest.mark.parametrize(
    ("width", "decimals", "connectivity", "exponents"),
    [(0, 6, 6, (0.5, 2)), (1, 6, 26, (1, 2)), (1, 1, 6, (0.5, 2)), (1, 1, 18, (0.0, 1.5))],
)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_tfce_equals_the_integral(alternative, width, decimals, connectivity, exponents):
    volume, mask = smooth_volume(width, decimals)
    above, below = (
        by_thresholds(v, neighbours.CONNECTIVITIES[connectivity], *exponents) for v in (volume, -volume)
    )
    expected = above * (alternative != "less") - below * (alternative != "greater")
    whole = neighbours.lattice(np.argwhere(np.ones(mask.shape)), connectivity)
    found = Tfce(whole, *exponents).on(mask.ravel())(np.tile(volume[mask], (2, 1)), alternative)
    np.testing.assert_allclose(found, [expected[mask]] * 2, rtol=1e-6, atol=1e-9)


def test_tfce_and_cluster_sizes_agree_with_nilearn():
    from nilearn.mass_univariate._utils import calculate_cluster_measures, calculate_tfce

    volume, graph = np.abs(smooth_volume()[0]), neighbours.lattice(np.argwhere(np.ones((9, 7, 8))))
    faces = ndimage.generate_binary_structure(3, 1)
    # nilearn sums over 100 thresholds, without their step.
    theirs = calculate_tfce(volume[..., None], faces, two_sided_test=False).ravel() * volume.max() / 100
    ours = Tfce(graph)(volume.reshape(1, -1).copy(), "greater")[0]
    np.testing.assert_allclose(ours, theirs, atol=0.03 * ours.max())
    (size,), _ = calculate_cluster_measures(volume[..., None].copy(), 1.5, faces, two_sided_test=False)
    assert ClusterStatistic(graph, 1.5)(volume.reshape(1, -1).copy(), "greater").max() == size > 3


def test_cluster_mass_keeps_the_signs_apart():
    volume, mask = smooth_volume()
    expected = np.zeros(mask.shape)
    for side in (volume > 0.5, volume < -0.5):
        labels = ndimage.label(side)[0]
        expected += side * np.bincount(labels.ravel(), volume.ravel())[labels]
    graph = neighbours.lattice(np.argwhere(mask))
    np.testing.assert_allclose(
        ClusterStatistic(graph, 0.5, True)(volume[mask][None], "two-sided")[0], expected[mask]
    )
    labels = label_components(graph, np.sign(expected[mask]))
    np.testing.assert_allclose(
        np.bincount(labels, volume[mask] * (expected[mask] != 0))[labels], expected[mask]
    )


def test_a_network_equals_its_graph_of_edges_that_share_a_node():
    matrix, (rows, columns) = np.zeros((9, 9)), np.triu_indices(9, 1)
    matrix[rows, columns] = matrix[columns, rows] = np.random.default_rng(1).normal(size=36)
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(36), 2)
        if {rows[a], columns[a]} & {rows[b], columns[b]}
    ]
    plain, joined = neighbours.Graph.of(np.transpose(pairs), 36), neighbours.network(9, symmetric=True)
    for make in (
        Tfce,
        lambda graph: ClusterStatistic(graph, 1.0),
        lambda graph: ClusterStatistic(graph, 1.0, True),
    ):
        found = make(joined)(matrix.reshape(1, -1).copy(), "two-sided").reshape(9, 9)
        expected = make(plain)(matrix[rows, columns][None], "two-sided")[0]
        np.testing.assert_allclose([found[rows, columns], found[columns, rows]], [expected] * 2, rtol=1e-6)


def test_the_network_statistic_agrees_with_bctpy():
    bct = pytest.importorskip("bct")
    values = np.triu(np.random.default_rng(2).normal(size=(16, 12, 12)), 1)
    values[:8, 0, 1:5] += 1.2
    values += values.swapaxes(1, 2)
    p, components, _ = bct.nbs_bct(values[:8].T, values[8:].T, 2.0, k=200, tail="right", seed=0)
    enhancer = ClusterStatistic(neighbours.network(12, symmetric=True), 2.0)
    observed, result = run_test(
        "student", values.reshape(16, -1), 8, "exact", 0, "greater", enhancer=enhancer
    )
    labels = components.astype(int).ravel()[observed.tested]
    np.testing.assert_array_equal(result.scores, (labels > 0) * np.bincount(labels)[labels] / 2)
    np.testing.assert_allclose(result.enhanced.fwe[labels > 0], p[labels[labels > 0] - 1], atol=0.1)


def test_tfce_on_a_mesh_agrees_with_the_tfce_package():
    peer = pytest.importorskip("tfce")
    random = np.random.default_rng(3)
    triangles, values = spatial.Delaunay(random.random((300, 2))).simplices, random.normal(size=300)
    expected = peer.tfce(values, adjacency=peer.adjacency_from_faces(triangles + 1, 300), E=1.0)
    found = Tfce(neighbours.mesh(triangles, np.arange(300)), 1.0)(values[None], "two-sided")[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_tracts_and_measures_stay_apart_and_break_at_gaps():
    tracts, nodes = np.array([0, 0, 1, 0, 1, 0, 1]), np.array([2, 0, 0, 1, 1, 5, 2])
    graph = neighbours.profiles(tracts, nodes).for_measures(2)
    values = np.column_stack([np.ones(7), nodes != 1]).reshape(1, -1)
    sizes = ClusterStatistic(graph, 0.5)(values, "greater").reshape(7, 2).T
    assert sizes.tolist() == [[3, 3, 3, 3, 3, 1, 3], [1, 1, 1, 0, 0, 1, 1]]


def test_exact_tfce_p_equals_brute_force():
    values = np.random.default_rng(1).normal(size=(7, 3, 4, 2))
    values[:3, :2] += 2
    null = []
    for chosen in itertools.combinations(range(7), 3):
        t = stats.ttest_ind(values[list(chosen)], np.delete(values, chosen, 0), equal_var=False).statistic
        null.append((by_thresholds(t) + by_thresholds(-t)).ravel())
    null, enhancer = np.array(null), Tfce(neighbours.lattice(np.argwhere(np.ones((3, 4, 2)))))
    result = run_test("welch", values.reshape(7, -1), 3, "exact", enhancer=enhancer)[1]
    np.testing.assert_allclose(np.abs(result.scores), null[0], rtol=1e-5)
    np.testing.assert_allclose(result.enhanced.p, (null >= null[0]).mean(axis=0))
    np.testing.assert_allclose(result.enhanced.fwe, (null.max(axis=1)[:, None] >= null[0]).mean(axis=0))
    np.testing.assert_equal(
        result.elementwise.fwe, run_test("welch", values.reshape(7, -1), 3, "exact")[1].elementwise.fwe
    )


def test_peaks_are_local_maxima_apart():
    grid, volume = Grid((12, 3, 3), np.diag([2.0, 2, 2, 1])), np.zeros((12, 3, 3))
    volume[:, 1, 1] = [1, 5, 2, 4, 0, 0, 1, 2, 3, -2, -2, 0]
    voxels = np.argwhere(np.ones(grid.shape))
    assert voxels[find_peaks(volume.ravel(), voxels, grid, 9), 0].tolist() == [1, 8]
