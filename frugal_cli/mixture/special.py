"""The gamma-function terms of the t distribution. Importing SciPy's would take longer than a small fit."""

import math

import numpy as np

from frugal_cli.runtime.arrays import Array

# Past 200, a t is indistinguishable from a Gaussian. Towards 0, it collapses onto repeated values.
MIN_DOF, MAX_DOF = 0.5, 200.0
_RECURRENCE = np.arange(10.0)
_log_gamma = np.frompyfunc(math.lgamma, 1, 1)


def digamma_gap(x: Array) -> Array:
    """log x − ψ(x), by recurrence up to where its asymptotic series is good to 1e-12."""
    far = x + len(_RECURRENCE)
    u = 1 / (far * far)
    series = 0.5 / far + u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    return np.asarray((1 / (x[..., None] + _RECURRENCE)).sum(axis=-1) + np.log(x / far) + series)


# ν is nearly 1 / gap, so interpolating between these is good to 1e-8.
_DOFS = np.geomspace(MIN_DOF, MAX_DOF, 16_384)
_INVERSE_GAPS = 1 / digamma_gap(_DOFS / 2)


def solve_dof(gaps: Array) -> Array:
    """The ν with log(ν/2) − ψ(ν/2) = gap, kept between `MIN_DOF` and `MAX_DOF`."""
    return np.asarray(np.interp(1 / np.maximum(gaps, 1e-9), _INVERSE_GAPS, _DOFS))


def student_log_peaks(dof: Array) -> Array:
    """The log density of a standard t at 0."""
    ratios = (_log_gamma((dof + 1) / 2) - _log_gamma(dof / 2)).astype(float)
    return np.asarray(ratios - np.log(dof * math.pi) / 2)


def central_log_weights(dof: Array) -> Array:
    """E[log W] at the centre of a t: ψ((ν + 1)/2) − log(ν/2)."""
    return np.asarray(np.log1p(1 / dof) - digamma_gap((dof + 1) / 2))
