"""Fréchet means of SPD matrices at many elements, one subject at a time. Arrays are packed as in `spd`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd import kernels as spd_kernels
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

TOLERANCE = 1e-10
MAX_ITERATIONS = 200


class LogMoments:
    """The running mean and scatter of matrix logarithms at each element, by Welford's update.

    exp(`mean`) is the log-Euclidean mean (Arsigny et al. 2007). Elements with a `count` of 0 hold zeros.
    """

    def __init__(self, elements: int, entries: int) -> None:
        self.count = np.zeros(elements, np.int32)
        self.mean = np.zeros((elements, entries))
        self.scatter = np.zeros(elements)

    def add(self, logs: Array) -> None:
        metric = spd.isometry(logs.shape[1]) ** 2
        spd_kernels.accumulate(np.ascontiguousarray(logs), metric, self.count, self.mean, self.scatter)

    def to_matrices(self, logs: Array) -> Array:
        """The exponentials of these logarithms, with NaN at the elements that no subject has."""
        matrices = spd.exp(logs)
        matrices[self.count == 0] = np.nan
        return matrices


def recursive_mean(subjects: Iterable[Array]) -> Array:
    """M_k is 1/k of the way from M_(k-1) to X_k on the affine-invariant geodesic (Ho et al. 2013)."""
    stream = iter(subjects)
    mean = np.array(next(stream), float)
    count = np.isfinite(mean[:, 0]).astype(int)
    for matrices in stream:
        present = np.isfinite(matrices[:, 0])
        count += present
        for block in spd.blocks(mean):
            moved = spd.geodesic(mean[block], matrices[block], 1 / np.maximum(count[block], 1))
            np.copyto(moved, matrices[block], where=count[block, None] == 1)
            np.copyto(mean[block], moved, where=present[block, None])
    return mean


@dataclass(frozen=True)
class AffineFit:
    """`gradient` (elements,) is the norm at the last step, which bounds the distance to the true mean."""

    mean: Array
    iterations: int
    gradient: Array

    @property
    def unconverged(self) -> int:
        return int(np.count_nonzero(self.gradient > TOLERANCE))


def _gradient_terms(inverse_root: Array, elements: Array, matrices: Array) -> Array:
    """One subject's terms (elements, q + 2): its whitened logarithm, its bound on the Hessian, and 1."""
    terms = np.ones((len(elements), matrices.shape[1] + 2))
    for block in spd.blocks(inverse_root):
        spectrum = spd.decompose(spd.sandwich(inverse_root[block], matrices[elements[block]]))
        logs = np.log(spectrum.resolved)
        half_spread = np.maximum(np.ptp(logs, axis=0) / 2, 1e-8)
        terms[block, :-2], terms[block, -2] = spectrum.compose(logs), half_spread / np.tanh(half_spread)
    terms[np.isnan(terms[:, 0])] = 0
    return terms


def affine_mean(
    subjects: Callable[[], Iterable[Array]], start: Array, workers: Workers = SERIAL
) -> AffineFit:
    """The affine-invariant mean by gradient descent, with one pass over `subjects()` for each step.

    M ← M^½ exp(s · mean log(M^-½ X M^-½)) M^½. The Hessian's eigenvalues lie between 1 and the mean
    L of (δ/2) coth(δ/2), with δ a whitened matrix's log condition number, so the step is s = 2 / (1 + L).
    """
    mean, gradient = start.copy(), np.zeros(len(start))
    active = np.flatnonzero(np.isfinite(start[:, 0]))
    iterations = 0
    while len(active) and iterations < MAX_ITERATIONS:
        root, inverse_root = spd.roots(mean[active])
        total = np.zeros((len(active), start.shape[1] + 2))
        for terms in workers.map(partial(_gradient_terms, inverse_root, active), subjects(), where="here"):
            total += terms
        total /= total[:, -1:]
        mean[active] = spd.sandwich(root, spd.exp(total[:, :-2] * 2 / (1 + total[:, -2:-1])))
        gradient[active] = np.sqrt(spd.squared_norm(total[:, :-2]))
        active = active[gradient[active] > TOLERANCE]
        iterations += 1
    return AffineFit(mean, iterations, gradient)
