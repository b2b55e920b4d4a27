import numpy as np
import pytest
from scipy import optimize
from scipy.spatial import geometric_slerp
from scipy.spatial.transform import Rotation

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere import kernels as sphere_kernels
from frugal_cli.geometry.sphere.means import Resultant, RunningMean, batch_mean, mean_of
from frugal_cli.geometry.sphere.pga import METHODS, IncrementalPGA, batch_pga, incremental_pga, plain_pca
from tests.phantoms.spheres import varying_groups, wrapped_normal


def cloud(seed, count, elements=1, dimension=3, deviation=0.3):
    generator = np.random.default_rng(seed)
    centre = sphere.normalize(generator.normal(size=(elements, dimension)))
    return centre, wrapped_normal(generator, centre, deviation, count)


def fed(points, weights=None, *, kind=RunningMean, axial=False):
    mean = kind.empty(*points.shape[1:], axial=axial)
    for point, weight in zip(points, np.ones(len(points)) if weights is None else weights, strict=True):
        mean.add(point, weight)
    return mean


@pytest.mark.parametrize("theta", [0, 1e-12, 1e-7, 1, 3.1])
def test_log_and_exp_are_inverses_and_small_angles_survive(theta):
    base, point = np.array([1.0, 0, 0]), np.array([np.cos(theta), np.sin(theta), 0])
    assert sphere.angle(base, point) == pytest.approx(theta, rel=1e-12, abs=0)
    assert sphere.log(base, point) == pytest.approx([0, theta, 0], rel=1e-12, abs=0)
    assert sphere.exp(base, sphere.log(base, point)) == pytest.approx(point)


def test_antipodes_have_no_logarithm_and_no_mean():
    pair = np.array([[[0.6, 0.8]], [[-0.6, -0.8]]])
    for attempt in (lambda: sphere.log(*pair), lambda: fed(pair), lambda: mean_of(pair)):
        with pytest.raises(sphere.AntipodalError):
            attempt()
    assert not fed(pair, kind=Resultant).solve()[0].any()


def test_the_incremental_mean_is_repeated_interpolation():
    _, points = cloud(0, 30, elements=2, dimension=5)
    weights = np.random.default_rng(0).uniform(0.2, 3, 30)
    points[[0, 7], 1] = 0
    fit = fed(points, weights)
    for site in range(2):
        first, *rest = np.flatnonzero(points[:, site].any(axis=1))
        mean, total = points[first, site], weights[first]
        for row in rest:
            total += weights[row]
            mean = geometric_slerp(mean, points[row, site], weights[row] / total)
        assert fit.mean[site] == pytest.approx(mean, abs=1e-12)
    assert fit.count.tolist() == [30, 28]
    assert (sphere.angle(fit.mean, points).max(axis=0) <= fit.radius + 1e-12).all()


def test_on_a_circle_the_means_and_dispersion_are_those_of_the_angles():
    angles = np.random.default_rng(1).uniform(0, 2.5, 40)
    points = np.column_stack([np.cos(angles), np.sin(angles)])[:, None]
    for fit in (fed(points), mean_of(points).fit):
        assert np.arctan2(*fit.mean[0, ::-1]) == pytest.approx(angles.mean(), abs=1e-10)
        assert fit.dispersion[0] == pytest.approx(angles.std(), abs=1e-10)


def test_two_points_give_their_midpoint():
    _, pair = cloud(2, 2, deviation=0.8)
    for mean in (fed(pair).mean, mean_of(pair).fit.mean, fed(pair, kind=Resultant).solve()[0]):
        assert mean[0] == pytest.approx(geometric_slerp(pair[0, 0], pair[1, 0], 0.5), abs=1e-12)


def test_the_batch_mean_minimises_the_weighted_frechet_function():
    centre, points = cloud(3, 25, dimension=4, deviation=0.4)
    weights = np.random.default_rng(3).uniform(0.2, 3, 25)
    best = optimize.minimize(
        lambda x: weights @ np.arccos(points[:, 0] @ x / np.linalg.norm(x)) ** 2, centre[0], tol=1e-12
    )
    fit = batch_mean(lambda: [(points[:9], weights[:9]), (points[9:], weights[9:])]).fit
    assert fit.mean[0] == pytest.approx(best.x / np.linalg.norm(best.x), abs=1e-6)
    assert fit.dispersion[0] == pytest.approx(np.sqrt(best.fun / weights.sum()))


def test_the_extrinsic_mean_of_quaternions_is_scipys():
    _, points = cloud(4, 20, dimension=4)
    points[::3] *= -1
    expected = Rotation.from_quat(points[:, 0]).mean().as_quat()
    assert sphere.angle(fed(points, kind=Resultant, axial=True).solve()[0][0], expected, axial=True) < 1e-12


def test_the_error_falls_with_n_and_tracks_the_batch_mean():
    centre, points = cloud(5, 1000, elements=100)
    errors = []
    for count in (10, 100, 1000):
        incremental, batch = fed(points[:count]).mean, mean_of(points[:count]).fit.mean
        errors.append(sphere.angle(centre, incremental).mean())
        assert errors[-1] == pytest.approx(sphere.angle(centre, batch).mean(), rel=0.02)
        assert sphere.angle(batch, incremental).mean() < 0.06 * errors[-1]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([10**0.5] * 2, rel=0.2)


@pytest.mark.parametrize("dimension", [3, 80])
def test_axes_ignore_signs(dimension):
    _, points = cloud(6, 30, elements=3, dimension=dimension, deviation=0.3 / dimension**0.5)
    flipped = points * np.random.default_rng(6).choice([-1, 1], (30, 3, 1))
    assert sphere.angle(fed(flipped, axial=True).mean, fed(points).mean, axial=True).max() < 1e-12
    assert (
        sphere.angle(mean_of(flipped, axial=True).fit.mean, mean_of(points).fit.mean, axial=True).max() < 1e-9
    )
    for method in METHODS.values():
        expected = np.abs(method(points, 3).scores(points))
        assert np.abs(method(flipped, 3, axial=True).scores(flipped)) == pytest.approx(expected, abs=1e-8)


def test_transport_is_the_rotation_that_carries_one_point_to_the_other():
    _, (start, end, *others) = cloud(7, 5, elements=2)
    vectors = sphere.log(start, np.array(others))
    axes = sphere.normalize(np.cross(start, end))
    phi = sphere.angle(start, end)[:, None]
    expected = np.array([Rotation.from_rotvec(axes * phi).apply(vector) for vector in vectors])
    heading, products = sphere.normalize(sphere.log(start, end)), np.empty(3)
    outside = start.copy()
    sphere_kernels.transport(
        vectors, heading, (np.cos(phi) - 1) * heading - np.sin(phi) * start, start, products, outside
    )
    assert vectors == pytest.approx(expected, abs=1e-14)
    assert products == pytest.approx((expected * start).sum(axis=(1, 2)))
    assert outside == pytest.approx(start - np.tensordot(products, expected, 1))


@pytest.mark.parametrize("shape", [(1, 200), (3, 4)])
def test_batch_methods_match_scikit_learn(shape):
    from sklearn.decomposition import PCA

    points = varying_groups(np.random.default_rng(8), (15, 15), shape, 2)
    logs = sphere.log(mean_of(points).fit.mean, points)
    for analysis, vectors in ((batch_pga(points, 4), logs), (plain_pca(points, 4), points)):
        reference = PCA(4, svd_solver="full").fit(vectors.reshape(30, -1))
        assert analysis.variances == pytest.approx(reference.explained_variance_)
        assert analysis.variances / analysis.total_variance == pytest.approx(
            reference.explained_variance_ratio_
        )
        assert analysis.scores(points) == pytest.approx(
            reference.transform(vectors.reshape(30, -1)), abs=1e-8
        )


def printed_ipga(points):
    """The paper's Table 1, with the current mean as its pole: keep every vector, then do a whole PCA."""
    mean, vectors = points[0], np.zeros((1, *points.shape[1:]))
    for count, point in enumerate(points[1:], 2):
        step = sphere.log(mean, point) / count
        moved, size = sphere.exp(mean, step), sphere.length(step)
        along = sphere.dot(vectors, step) / size**2
        vectors = vectors - along * step + along * (step * np.cos(size) - mean * size * np.sin(size))
        vectors = np.concatenate([vectors + sphere.log(moved, mean), sphere.log(moved, point)[None]])
        mean = moved
    _, singular, components = np.linalg.svd(vectors.reshape(len(points), -1), full_matrices=False)
    return singular**2 / (len(points) - 1), components


@pytest.mark.parametrize(
    ("count", "shape", "tolerance"), [(30, (1, 300), 1e-9), (90, (4, 3), 1e-9), (200, (5, 40), 1e-3)]
)
def test_ipga_matches_the_printed_algorithm(count, shape, tolerance):
    points = varying_groups(np.random.default_rng(9), (count // 2, count // 2), shape, 2)
    analysis, (variances, components) = incremental_pga(points, 4), printed_ipga(points)
    flat = analysis.components.reshape(4, -1)
    assert analysis.variances == pytest.approx(variances[:4], rel=tolerance)
    assert analysis.total_variance == pytest.approx(variances.sum())
    assert np.abs(flat @ components[:4].T) == pytest.approx(np.eye(4), abs=tolerance)
    assert np.abs(sphere.dot(analysis.components, analysis.mean)).max() < 1e-12
    assert analysis.variances == pytest.approx(batch_pga(points, 4).variances, rel=0.02)
    assert sphere.log(analysis.mean, analysis.modes(2)) == pytest.approx(
        2 * analysis.variances[:, None, None] ** 0.5 * analysis.components
    )


def test_ipga_stays_orthonormal_and_bounded_on_a_long_stream_with_gaps_and_repeats():
    _, points = cloud(10, 400, elements=20, dimension=4, deviation=0.1)
    points[np.random.default_rng(10).random((400, 20)) < 0.1] = 0
    model = IncrementalPGA.empty(20, 4, 8)
    for point in [points[0], points[0], *points]:
        model.add(point)
    flat = model.analysis(8).components.reshape(8, -1)
    assert len(model.basis) == 16 and flat @ flat.T == pytest.approx(np.eye(8), abs=1e-12)
