"""A permutation test of two groups' mean SPD matrices (Yang and Vemuri 2019, section 4.2).

The statistic is the root mean square, over elements, of the log-Euclidean distance between the groups'
means, each of which is shrunk anew for every relabelling. Each element also gets its own test, by the
ratio F of the scatter of logarithms between the groups to that within them. Both assume equal variances,
so groups whose variances differ are tested by `vector_groups` instead.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.shrinkage import fit_priors
from frugal_cli.inference.permutation import resampling
from frugal_cli.inference.statistics.vector_groups import (
    TIE_TOLERANCE,
    GroupTest,
    count_draws,
    need_welch,
    welch_test,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.workers import SERIAL, Workers

_BLOCK_VALUES = 2**25


@kernel(fast=True)
def _split(first: Array, total: Array, means: Array, scatter: Array, count: Array, ratio: Array) -> None:
    """Both groups' moments and each element's F, from the first group's sums and everyone's."""
    entries = means.shape[2]
    for i in range(len(total)):
        count[0, i], count[1, i] = first[i, entries + 1], total[i, entries + 1] - first[i, entries + 1]
        share_a, share_b = 1 / max(count[0, i], 1.0), 1 / max(count[1, i], 1.0)
        length_a = length_b = gap = 0.0
        for j in range(entries):
            a, b = first[i, j] * share_a, (total[i, j] - first[i, j]) * share_b
            means[0, i, j], means[1, i, j] = a, b
            length_a, length_b, gap = length_a + a * a, length_b + b * b, gap + (a - b) ** 2
        scatter[0, i] = max(first[i, entries] - count[0, i] * length_a, 0.0)
        scatter[1, i] = max(total[i, entries] - first[i, entries] - count[1, i] * length_b, 0.0)
        between = gap / (share_a + share_b) if count[0, i] * count[1, i] > 0 else 0.0
        # The floor exceeds float32's rounding, so that perfect separations tie.
        within = max(total[i, entries] - between, 1e-5 * total[i, entries])
        ratio[i] = between * (total[i, entries + 1] - 2) / within if between > 0 else 0.0


@kernel(fast=True)
def _uncentre(
    centre: Array, known: Array, scatter: Array, count: Array, means: Array, variances: Array
) -> None:
    """Add the centre back to each group's means, and fill V = A / N as `shrinkage.element_variances` does."""
    elements, entries = centre.shape
    for group in range(2):
        pooled = dof = 0.0
        for i in range(elements):
            if count[group, i] > 1:
                pooled, dof = pooled + scatter[group, i], dof + count[group, i] - 1
        for i in range(elements):
            size = count[group, i]
            estimate = (scatter[group, i] / (size - 1) if size > 1 else pooled / max(dof, 1.0)) / entries
            variances[group, i] = (known[i] if len(known) else estimate) / size if size > 0 else 0.0
            for j in range(entries):
                means[group, i, j] += centre[i, j]


@kernel(fast=True)
def _distance(means: Array, variances: Array, priors: Array, targets: Array, count: Array) -> float:
    total, shared = 0.0, 0
    for i in range(means.shape[1]):
        if count[0, i] * count[1, i] > 0:
            shared += 1
            weight_a = variances[0, i] / (priors[0] + variances[0, i])
            weight_b = variances[1, i] / (priors[1] + variances[1, i])
            for j in range(means.shape[2]):
                a, b = means[0, i, j], means[1, i, j]
                total += (a - b + weight_a * (targets[0, j] - a) - weight_b * (targets[1, j] - b)) ** 2
    return float(np.sqrt(total / max(shared, 1)))


@dataclass(frozen=True)
class _LogSample:
    """`terms` (subjects, elements, q + 2): centred logarithms, squared norms and 1; zeros if missing."""

    terms: Array
    total: Array
    centre: Array
    known: Array
    shrunk: bool

    def statistics(self, labels: Array) -> tuple[Array, Array]:
        """The statistic (draws,) and F (draws, elements) of labellings (draws, subjects)."""
        elements, entries = self.centre.shape
        sums = labels.astype(np.float32) @ self.terms.reshape(len(self.terms), -1)
        means, (scatter, count, variances) = np.empty((2, elements, entries)), np.zeros((3, 2, elements))
        priors, targets = np.ones(2), np.zeros((2, entries))
        distances, ratios = np.empty(len(labels)), np.empty((len(labels), elements))
        for draw, first in enumerate(sums.reshape(len(labels), elements, -1)):
            _split(first, self.total, means, scatter, count, ratios[draw])
            if self.shrunk:
                _uncentre(self.centre, self.known, scatter, count, means, variances)
                fit_priors(means, variances, priors, targets)
            distances[draw] = _distance(means, variances, priors, targets, count)
        return distances, ratios


def _draw(
    sample: _LogSample, plan: resampling.Relabellings, element_f: Array, block: int
) -> tuple[Array, Array, Array]:
    distances, ratios = sample.statistics(plan.block(block))
    reached = resampling.count_exceedances(ratios, element_f, tolerance=TIE_TOLERANCE, scale=1)
    return distances, ratios.max(axis=1), reached


def compare_groups(
    logs: Iterable[tuple[int, Array]],
    sizes: tuple[int, int],
    centre: Array,
    *,
    shrunk: bool,
    variances: Array | None = None,
    permutations: int,
    seed: int,
    workers: Workers = SERIAL,
) -> GroupTest:
    """Test logarithms (elements, q), each given with its place: the first `sizes[0]` places are one group.

    `centre` (elements, q) is the mean of all subjects, and `variances` (elements,) the A_i if they are known.
    """
    elements, entries = centre.shape
    scale = spd.isometry(entries)
    terms = np.ones((sum(sizes), elements, entries + 2), np.float32)
    for place, subject in logs:
        terms[place, :, :entries] = centred = (subject - centre) * scale
        terms[place, :, entries] = np.einsum("ij,ij->i", centred, centred)
        terms[place, np.isnan(subject[:, 0])] = 0
    known = np.empty(0) if variances is None else np.array(variances, float)
    sample = _LogSample(
        terms, terms.sum(axis=0, dtype=float), np.ascontiguousarray(centre * scale), known, shrunk
    )
    block_size = int(np.clip(_BLOCK_VALUES // terms[0].size, 1, 256))
    plan = resampling.plan_relabellings(*sizes, permutations, seed, block_size=block_size)
    if need_welch(terms, sizes[0]):
        return welch_test(terms, plan, workers)
    (statistic,), (element_f,) = sample.statistics(plan.observed[None])
    in_first, in_both = terms[: sizes[0], :, -1].sum(axis=0), sample.total[:, -1]
    constant = sample.total[:, -2] < 1e-24
    element_f[(in_first == 0) | (in_first == in_both) | (in_both < 3) | constant] = np.nan
    draws = workers.map(partial(_draw, sample, plan, element_f), range(plan.blocks), where="here")
    return count_draws(draws, plan, statistic, element_f)
