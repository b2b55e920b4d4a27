import numpy as np
import pytest
from numpy.polynomial import legendre, polynomial

from frugal_cli.mri.polynomials import PolynomialBasis, fit_field, powers


@pytest.mark.parametrize(
    ("family", "twin"), [(legendre.legvander, legendre.leggrid3d), (powers, polynomial.polygrid3d)]
)
def test_a_field_is_recovered_from_its_weighted_voxels(family, twin):
    rng, axes = np.random.default_rng(0), [np.linspace(-1, 1, size) for size in (7, 6, 5)]
    cube = rng.standard_normal((4, 4, 4)) * (np.indices((4, 4, 4)).sum(axis=0) <= 3)
    field, basis = twin(*axes, cube), PolynomialBasis(3, family)
    terms = basis.at(np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1)))
    weights = rng.random(field.size) > 0.2
    for ridge in (None, np.full(len(terms), 1e-12)):
        coefficients = fit_field(terms, np.where(weights, field.ravel(), 100), weights, ridge)
        np.testing.assert_allclose(basis.on_grid(coefficients, axes), field, atol=1e-8)
