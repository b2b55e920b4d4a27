import numpy as np
import pytest
from scipy import integrate, optimize, spatial

from frugal_cli.geometry.landmarks import geodesics as landmark_geodesics
from frugal_cli.geometry.landmarks import procrustes
from frugal_cli.geometry.landmarks.average import average_shapes, median_weights, outlier_scores
from frugal_cli.geometry.landmarks.flow import flow
from frugal_cli.geometry.landmarks.geodesics import ShapeTemplate
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.paths import relaxed_momenta
from tests.geometry.landmarks import twin as landmark_twin
from tests.phantoms.shapes import ellipses_and_hearts, heart, landmark_cohort, spread_landmarks


def cohort(dim, subjects=6, landmarks=9, noise=3.0):
    rng = np.random.default_rng(dim)
    return landmark_cohort(spread_landmarks(landmarks, dim, rng), subjects, rng, noise=noise)


@pytest.mark.parametrize(
    ("order", "polynomial"), [(0.5, [1]), (1.5, [1, 1]), (2.5, [1, 1, 1 / 3]), (3.5, [1, 1, 2 / 5, 1 / 15])]
)
def test_half_integer_kernels_have_their_closed_forms(order, polynomial):
    s, series = np.linspace(0.01, 20, 50), np.polynomial.Polynomial(polynomial)
    value, slope = Kernel(1.0, order).profile(s)
    np.testing.assert_allclose(value, series(s) * np.exp(-s))
    np.testing.assert_allclose(slope, (series.deriv() - series)(s) * np.exp(-s))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [0.5, 0.8, 1.0, 2.5])
@pytest.mark.parametrize("spread", [1, 40])
def test_compiled_flow_equals_its_twin(dim, order, spread):
    q, p = np.random.default_rng(0).normal(size=(2, 11, dim))
    kernel = Kernel(1.0, order)
    profile = landmark_twin.conic if order == 0.5 else kernel.profile
    expected = landmark_twin.flow(spread * q, 0.3 * p, 5, profile)
    np.testing.assert_allclose(
        flow(spread * q, 0.3 * p, 5, kernel.spline), expected, rtol=0, atol=1e-12 if order == 0.5 else 1e-7
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [0.5, 1.0, 1.5])
def test_exp_undoes_log_and_conserves_the_hamiltonian(dim, order):
    start, target = cohort(dim)[:2]
    kernel = Kernel(40.0, order)
    template, other = ShapeTemplate(start, kernel), ShapeTemplate(target, kernel)
    shot = template.log(target)
    assert shot.converged
    np.testing.assert_allclose(template.exp(shot.momenta), target, atol=1e-4)
    _, final = template.shoot(shot.momenta, shot.steps)
    assert other.hamiltonian(final) == pytest.approx(template.hamiltonian(shot.momenta), rel=1e-5)
    np.testing.assert_allclose(final.sum(axis=0), shot.momenta.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(other.log(start).momenta, -final, atol=1e-3)


def test_two_landmarks_drawn_apart_have_the_closed_form_distance():
    # The metric is dr² / (2 (1 − exp(−r))) in their separation r.
    template = ShapeTemplate(np.array([[-0.25, 0], [0.25, 0]]), Kernel(1.0))
    shot = template.log(np.array([[-1.0, 0], [1.0, 0]]))
    expected = np.sqrt(2) * np.diff(np.arctanh(np.sqrt(1 - np.exp(-np.array([0.5, 2])))))[0]
    assert np.sqrt(2 * template.hamiltonian(shot.momenta)) == pytest.approx(expected, rel=1e-6)


def test_a_hard_shot_is_retried_and_ends_on_the_relaxed_path():
    start, target = cohort(2, landmarks=13)[:2]
    target = target[np.random.default_rng(0).permutation(13)]
    template = ShapeTemplate(start, Kernel(50.0))
    shot = template.log(target)
    assert shot.converged and shot.retries
    np.testing.assert_allclose(template.exp(shot.momenta), target, atol=1e-3)
    relaxed = template.hamiltonian(relaxed_momenta(start, target, template.kernel))
    assert template.hamiltonian(shot.momenta) == pytest.approx(relaxed, rel=0.03)


def test_a_shot_that_needs_more_time_steps_than_allowed_has_not_converged(monkeypatch):
    monkeypatch.setattr(landmark_geodesics, "MAX_STEPS", 2)
    monkeypatch.setattr(landmark_geodesics, "INTEGRATION_TOLERANCE", 0)
    start, target = cohort(2)[:2]
    assert not ShapeTemplate(start, Kernel(50.0)).log(start + 8 * (target - start), tolerance=1e-12).converged


@pytest.mark.parametrize("robust", [False, True])
def test_the_average_minimises_its_sum_of_distances(robust):
    shapes, kernel = cohort(2), Kernel(50.0)

    def cost(shape):
        template = ShapeTemplate(shape, kernel)
        squares = np.array([2 * template.hamiltonian(template.log(target).momenta) for target in shapes])
        return np.sqrt(squares).sum() if robust else squares.sum()

    average = average_shapes(shapes, kernel, robust=robust)
    assert average.converged
    least = cost(average.template.shape)
    assert least < cost(shapes.mean(axis=0))
    for nudge in np.random.default_rng(0).normal(0, 0.005, (3, *shapes.shape[1:])):
        assert least < min(cost(average.template.shape + nudge), cost(average.template.shape - nudge))


def test_the_robust_average_stays_with_the_ellipses():
    shapes = ellipses_and_hearts(0.4, np.random.default_rng(0))
    usual = shapes[:12].mean(axis=0)
    equal, robust = (
        np.linalg.norm(average_shapes(shapes, Kernel(1.0), robust=choice).template.shape - usual)
        / np.linalg.norm(heart() - usual)
        for choice in (False, True)
    )
    scatter = np.sqrt(shapes[:12].var(axis=0, ddof=1).sum()) / np.linalg.norm(heart() - usual)
    assert robust < scatter < equal and equal == pytest.approx(0.4, abs=0.03)


def test_the_robust_average_may_be_a_member():
    shapes = cohort(3)[[0, 0, 0, 1, 2]]
    average = average_shapes(shapes, Kernel(50.0), robust=True)
    assert average.converged
    np.testing.assert_allclose(average.template.shape, shapes[0], atol=1e-4)


def test_the_median_leaves_a_member_that_it_starts_on():
    points = np.array([[0, 0], [1, 0.1], [1, -0.1], [1, 0.3], [1, -0.3], [-4, 0]])
    best = optimize.minimize(lambda x: np.linalg.norm(points - x, axis=1).sum(), [0.5, 0.1]).x
    np.testing.assert_allclose(median_weights(points, 1e-9) @ points, best, atol=1e-4)


def test_outlier_scores_flag_the_far_one_and_no_rounding():
    scores = outlier_scores(np.array([1, 1.1, 0.9, 1.05, 3, np.nan]), 10)
    assert (scores > 3.5).tolist() == [False, False, False, False, True, False]
    assert not outlier_scores(np.array([0, 1e-16, 0, 1e-12]), 10).any()


def test_procrustes_agrees_with_scipy_and_never_reflects():
    shapes = cohort(3)
    first, second = procrustes.align_shapes(shapes[:2], "procrustes").shapes
    assert 1 - np.vdot(first, second) ** 2 == pytest.approx(spatial.procrustes(*shapes[:2])[2])
    shapes[0, :, 0] *= -1
    assert procrustes.mirrored(shapes).tolist() == [True] + [False] * 5
    aligned = procrustes.align_shapes(shapes, "rigid").shapes
    np.testing.assert_allclose(
        np.linalg.det(aligned[:, :3]), np.linalg.det(procrustes.centred(shapes)[:, :3])
    )


def test_a_dense_noisy_outline_is_averaged_in_few_steps_and_its_shots_hit():
    angles = np.arange(60) * 2 * np.pi / 60
    radii = 70 + 8 * np.random.default_rng(0).normal(size=(6, 60, 1))
    shapes = np.column_stack([np.cos(angles), np.sin(angles)]) * radii
    average = average_shapes(shapes, Kernel(70.0))
    assert average.converged and len(average.steps) < 20

    def rates(_, state):
        return landmark_twin.rates(*state.reshape(2, 60, 2), landmark_twin.conic).ravel()

    start = np.ravel([average.template.shape, average.shots[0].momenta]) / 70
    end = integrate.solve_ivp(rates, (0, 1), start, rtol=1e-10, atol=1e-12).y[:120, -1]
    assert average.template.separation(70 * end.reshape(60, 2), shapes[0]) < 2e-7
