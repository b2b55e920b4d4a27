"""A permutation test of two groups' mean vectors at each landmark."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.permutation.resampling import (
    Relabellings,
    count_at_least,
    count_exceedances,
    fdr_adjust,
    p_values,
)
from frugal_cli.inference.statistics.vector_groups import RELABELLED, need_welch, welch_test, with_norms
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

# A spread below this share of the largest is rounding, not variation.
NO_SPREAD = 1e-6


@dataclass(frozen=True, eq=False)
class LandmarkTest:
    """Arrays are (landmarks,), and NaN where a landmark never varies. `overall_p` is for the whole shape."""

    hotelling: Array
    p: Array
    p_fwe: Array
    p_fdr: Array
    overall_p: float
    exchange: str = RELABELLED


def _whitened(vectors: Array) -> Array:
    """Each landmark's centred vectors as orthonormal columns, with zeros for directions of no spread."""
    left, spread, _ = np.linalg.svd((vectors - vectors.mean(axis=0)).swapaxes(0, 1), full_matrices=False)
    varies = spread > max(NO_SPREAD * spread.max(), 1e-12 * np.abs(vectors).max())
    return np.ascontiguousarray((left * varies[:, None]).swapaxes(0, 1))


def compare_groups(vectors: Array, plan: Relabellings, workers: Workers = SERIAL) -> LandmarkTest:
    """Hotelling's T² for (subjects, landmarks, dim), with the first group first.

    Relabellings are ranked by Pillai's trace V, which needs only the total covariance and so one
    matrix product; T² = (n − 2) V / (1 − V). The whole shape is tested by the sum of V. Groups with
    unequal variances are tested by `vector_groups` instead, on the same whitened vectors.
    """
    subjects, landmarks, _ = vectors.shape
    white = _whitened(vectors)

    def traces(labels: Array) -> Array:
        sums = (labels @ white.reshape(subjects, -1)).reshape(len(labels), landmarks, -1)
        return np.asarray(np.einsum("rld,rld->rl", sums, sums) * subjects / (plan.first * plan.second))

    observed = np.where(white.any(axis=(0, 2)), traces(plan.observed[None])[0], np.nan)
    hotelling = (subjects - 2) * observed / np.maximum(1 - observed, np.finfo(float).eps)
    if need_welch(terms := with_norms(white), plan.first):
        test = welch_test(terms, plan, workers)
        corrected = test.element_p_fwe, fdr_adjust(test.element_p)
        return LandmarkTest(hotelling, test.element_p, *corrected, test.p_value, test.exchange)

    def count(block: int) -> Array:
        null = traces(plan.block(block))
        overall = count_exceedances(null.sum(axis=1), np.nansum(observed))
        return np.hstack(
            [count_exceedances(null, observed), count_at_least(null.max(axis=1), observed), overall]
        )

    p = p_values(sum(workers.map(count, range(plan.blocks), where="here")), plan.draws)
    return LandmarkTest(hotelling, p[:landmarks], p[landmarks:-1], fdr_adjust(p[:landmarks]), float(p[-1]))
