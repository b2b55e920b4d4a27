import numpy as np
import pytest

from frugal_cli.geometry import sphere
from frugal_cli.geometry.harmonics.fit import fit_harmonics


def test_errors_are_the_rms_residual_over_known_vertices_and_all_columns():
    rng = np.random.default_rng(0)
    points, values = sphere.normalize(rng.normal(size=(200, 3))), rng.normal(size=(200, 11))
    values[:60] = np.nan
    residual = np.linalg.lstsq(np.c_[np.ones(140), points[60:]], values[60:])[1]
    expected = np.sqrt([values[60:].var(axis=0).sum(), residual.sum() / 140])
    assert fit_harmonics(points, values, 1).errors == pytest.approx(expected)
