import numpy as np
import pytest
from scipy import linalg

from frugal_cli.geometry.harmonics.fit import degrees_and_orders, fit_harmonics, sphere_directions
from frugal_cli.geometry.harmonics.mesh import fit_eigenfunctions, mesh_laplacian
from tests.geometry.harmonics.twin import design_matrix
from tests.phantoms.shapes import folded_surface, sphere_points, sphere_triangles


@pytest.mark.parametrize("degree", [0, 1, 2, 9])
def test_fit_equals_least_squares_on_uneven_points_with_poles(degree):
    rng = np.random.default_rng(degree)
    points = np.vstack([rng.normal(size=(1300, 3)) + 0.5, [[0, 0, 1], [0, 0, -1]]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = rng.normal(size=(len(points), 10)) * np.logspace(-6, 3, 10) + points[:, :1] * 1e-6
    design, fit = design_matrix(points, degree), fit_harmonics(points, values, degree, bandwidth=0.01)
    expected, degrees = np.linalg.lstsq(design, values)[0], degrees_and_orders(degree)[0]
    assert fit.converged
    np.testing.assert_allclose(
        fit.coefficients / values.std(axis=0), expected / values.std(axis=0), atol=1e-9
    )
    smoothed = design @ (np.exp(-0.01 * degrees * (degrees + 1))[:, None] * expected)
    np.testing.assert_allclose(fit.fitted, smoothed, atol=1e-6)
    errors = [np.linalg.lstsq(design[:, : (n + 1) ** 2], values)[1].sum() for n in range(degree + 1)]
    np.testing.assert_allclose(fit.errors, np.sqrt(np.array(errors) / len(points)), rtol=1e-3)


def test_a_high_degree_is_recovered():
    from scipy.special import sph_harm_y

    x, y, z = (points := sphere_points(20_000)).T
    value = np.sqrt(2) * sph_harm_y(90, 58, np.arccos(z), np.arctan2(y, x)).imag
    degrees, orders = degrees_and_orders(90)
    found = fit_harmonics(points, value[:, None], 90).coefficients[:, 0]
    np.testing.assert_allclose(found, (degrees == 90) & (orders == -58), atol=1e-9)


def test_a_constant_is_fitted_exactly():
    fit = fit_harmonics(sphere_points(100), np.full((100, 1), 2.5), 3)
    assert fit.converged and not fit.errors.any()
    np.testing.assert_allclose(fit.fitted, 2.5)


def test_the_centre_of_an_unevenly_covered_sphere_is_found():
    points = sphere_points(500)[:300]
    directions, variation = sphere_directions(7 * points + [1, -20, 3])
    np.testing.assert_allclose(directions, points, atol=1e-9)
    assert variation < 1e-9


def test_a_spheres_eigenfunctions_are_its_harmonics():
    points = sphere_points(2000)
    values = design_matrix(points, 2)[:, 5:6]
    fit = fit_eigenfunctions(*mesh_laplacian(30 * points, sphere_triangles(points)), values, 4, bandwidth=0.1)
    degrees = degrees_and_orders(4)[0]
    np.testing.assert_allclose(fit.eigenvalues, degrees * (degrees + 1), rtol=0.02, atol=1e-8)
    np.testing.assert_allclose(fit.fitted, np.exp(-0.6) * values, atol=0.005)


@pytest.mark.parametrize("vertices", [300, 700])
def test_bands_of_eigenfunctions_equal_dense_weighted_least_squares(vertices):
    points = sphere_points(vertices)
    surface, _ = folded_surface(points, np.random.default_rng(0))
    stiffness, areas = mesh_laplacian(surface, sphere_triangles(points))
    fit = fit_eigenfunctions(stiffness, areas, surface, 13)
    mass = areas * 4 * np.pi / areas.sum()
    spectrum, design = linalg.eigh(stiffness.toarray(), np.diag(mass), subset_by_index=(0, 195))
    expected = design @ np.linalg.lstsq(design * np.sqrt(mass)[:, None], surface * np.sqrt(mass)[:, None])[0]
    np.testing.assert_allclose(fit.eigenvalues, spectrum, atol=1e-7)
    np.testing.assert_allclose(fit.fitted, expected, atol=1e-6)
    assert fit.errors[-1] == pytest.approx(
        np.sqrt(np.average(((expected - surface) ** 2).sum(axis=1), weights=areas))
    )
