"""The whole design matrix of real spherical harmonics, from SciPy's complex ones."""

import numpy as np
from scipy.special import sph_harm_y_all


def design_matrix(points, degree):
    x, y, z = points.T
    values = sph_harm_y_all(degree, degree, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
    columns = []
    for n in range(degree + 1):
        for m in range(-n, n + 1):
            value = values[n, abs(m)] * ((-1) ** m * np.sqrt(2) if m else 1)
            columns.append(value.imag if m < 0 else value.real)
    return np.column_stack(columns)
