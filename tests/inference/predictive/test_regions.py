"""Predictive ellipsoids, against a normal law and a count on a lattice."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from frugal_cli.inference.predictive.regions import _summarise, predict_groups


def test_a_region_includes_the_uncertainty_of_the_mean():
    rng, draws = np.random.default_rng(0), (2000, 2, 4, 1)
    mean = rng.normal(size=draws) * np.array([2, 0.1])[:, None, None]
    correlation = 1e-3 * rng.normal(size=(2000, 1, 4, 1))
    posterior = SimpleNamespace(
        mean=mean, deviation=1 + 1e-3 * rng.normal(size=draws), correlation=correlation
    )
    factor = _summarise(posterior, 0, rng.normal(size=(3, 2, 8000)))[2]
    assert np.diag(factor @ factor.T) == pytest.approx(
        stats.chi2(2).ppf(0.95) * np.array([5, 1.01]), rel=0.05
    )


def test_the_overlap_of_regions_is_that_of_their_areas():
    first, second = np.random.default_rng(0).normal(size=(2, 20, 1, 2))
    found = predict_groups(first, second + np.array([2, 0]), np.eye(2), 200, 0)
    lattice = np.mgrid[-8:10:0.03, -8:8:0.03].reshape(2, -1)
    one, other = (
        np.linalg.norm(np.linalg.solve(factor, lattice - centre[:, None]), axis=0) <= 1
        for centre, factor in zip(found.centre[:, 0], found.factor[:, 0], strict=True)
    )
    assert found.region_overlap[0] == pytest.approx((one & other).sum() / (one | other).sum(), abs=0.01)
