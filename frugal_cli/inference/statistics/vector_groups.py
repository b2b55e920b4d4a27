"""Welch's test of two groups' mean vectors, for groups that differ in variance or in missingness.

Plain relabelling tests that two distributions are equal, so it would reject for those differences too.
Here each element's statistic is Welch's F, |x̄ − ȳ|² / (tr S₁/m + tr S₂/n), and its null comes from sign flips
of the deviations from the common mean. The overall statistic is Σ numerators / Σ denominators. It is
studentised, so relabelling is asymptotically valid for it (Chung and Romano 2013).

`terms` are (subjects, elements, q + 2): deviations from the common mean, their squared norm, and 1. They are
all 0 where a subject is missing. The first group comes first.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from frugal_cli.inference.permutation import assumptions, resampling
from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import SAMPLED_ELEMENTS
from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.sums import deviations
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

# Sums over subjects may be in single precision.
TIE_TOLERANCE = 1e-5
RELABELLED = "group labels were exchanged, as the groups showed no difference in spread or in what they lack"
FLIPPED = (
    "the groups differ in spread or in what they lack, so signs were flipped for each element's Welch F, and "
    "labels were exchanged for a ratio that allows for the spreads"
)


@dataclass(frozen=True)
class GroupTest:
    """`null` (draws,) holds the relabellings' statistics. `element_*` are NaN where nothing can be tested."""

    statistic: float
    p_value: float
    null: Array
    exact: bool
    element_f: Array
    element_p: Array
    element_p_fwe: Array
    exchange: str = RELABELLED


def with_norms(vectors: Array) -> Array:
    """The terms of centred `vectors` (subjects, elements, q) of which none is missing."""
    norms = np.square(vectors).sum(axis=2, keepdims=True)
    return np.concatenate([vectors, norms, np.ones_like(norms)], axis=2)


@np.errstate(all="ignore")
def need_welch(terms: Array, first: int) -> bool:
    """Whether the groups differ in variance or missingness, and have enough subjects to allow for it."""
    rows, counts = len(terms), terms[..., -1].sum(axis=0)
    group, blocks = (np.arange(rows) < first)[:, None] * 1.0, Blocks.none(rows)
    in_first = terms[:first, :, -1].sum(axis=0)
    usable = np.flatnonzero((np.minimum(in_first, counts - in_first) >= 2) & (terms[..., -2].sum(axis=0) > 0))
    if not len(usable):
        return False
    sparsest = usable[np.argsort(counts[usable], kind="stable")[:SAMPLED_ELEMENTS]]
    if assumptions.missing_by_design(terms[:, sparsest, -1] == 0, group):
        return True
    sample = terms[:, np.random.default_rng(0).permutation(usable)[:SAMPLED_ELEMENTS]]
    vectors = np.where(sample[..., -1:] > 0, sample[..., :-2], np.nan)
    parts = map(deviations, np.split(vectors, [first]))
    errors = np.concatenate([around * np.sqrt(count / (count - 1)) for count, _, around in parts])
    sizes = [np.linalg.norm(residuals + 0 * vectors, axis=2) for residuals in (vectors, errors)]
    return assumptions.variances_differ(sizes[0], sizes[1], group - group.mean(), blocks)


def _welch(first: Array, second: Array) -> tuple[Array, Array]:
    """The numerator and denominator of F from each group's sums (..., q + 2), scaled by mn / (m + n)."""
    m, n = first[..., -1], second[..., -1]
    mean_a, mean_b = first[..., :-2] / m[..., None], second[..., :-2] / n[..., None]
    length_a, length_b, gap = (np.einsum("...q,...q->...", x, x) for x in (mean_a, mean_b, mean_a - mean_b))
    error = (first[..., -2] / m - length_a) / (m - 1) + (second[..., -2] / n - length_b) / (n - 1)
    # The floor exceeds float32's rounding, so that perfect separations tie.
    error, usable = np.maximum(error, 1e-5 * gap), np.minimum(m, n) >= 2
    return np.where(usable, gap * m * n / (m + n), 0), np.where(usable, error * m * n / (m + n), 0)


@np.errstate(all="ignore")
def _statistics(terms: Array, first: int, labels: Array, signs: Array) -> tuple[Array, Array]:
    """The overall ratio for each of `labels`, and every element's F for each of `signs`."""
    flat, shape = terms.reshape(len(terms), -1), (-1, *terms.shape[1:])
    totals = [group.sum(axis=0) for group in np.split(terms, [first])]
    sums = (labels.astype(terms.dtype) @ flat).reshape(shape)
    between, within = (part.sum(axis=1, dtype=float) for part in _welch(sums, sum(totals) - sums))
    flipped = []
    for rows, total in zip((slice(first), slice(first, None)), totals, strict=True):
        flipped.append((signs[:, rows].astype(terms.dtype) @ flat[rows]).reshape(shape))
        flipped[-1][..., -2:] = total[:, -2:]
    return between / within, np.divide(*_welch(*flipped))


def _draw(
    terms: Array, plan: resampling.Relabellings, element_f: Array, block: int
) -> tuple[Array, Array, Array]:
    labels = plan.block(block)
    signs = Shuffling.of("signs", len(terms)).sampled(plan.seed + 1, block, len(labels))
    overall, ratios = _statistics(terms, plan.first, labels, signs)
    reached = resampling.count_exceedances(ratios, element_f, tolerance=TIE_TOLERANCE, scale=1)
    return overall, np.fmax.reduce(ratios[:, ~np.isnan(element_f)], axis=1), reached


def count_draws(
    draws: Iterable[tuple[Array, Array, Array]],
    plan: resampling.Relabellings,
    statistic: float,
    element_f: Array,
) -> GroupTest:
    """From each block's overall statistics, its largest F, and the counts that reached each element's F."""
    null, maxima, reached = [], [], np.zeros(len(element_f))
    for overall, largest, count in track(draws, "Blocks of permutations", plan.blocks):
        null.append(overall)
        maxima.append(largest)
        reached += count
    beyond = resampling.count_exceedances(np.concatenate(null), statistic, tolerance=TIE_TOLERANCE)
    anywhere = resampling.count_at_least(np.concatenate(maxima), element_f, tolerance=TIE_TOLERANCE, scale=1)
    p, p_element, p_fwe = (resampling.p_values(count, plan.draws) for count in (beyond, reached, anywhere))
    return GroupTest(
        float(statistic), float(p), np.concatenate(null), plan.exact, element_f, p_element, p_fwe
    )


def welch_test(terms: Array, plan: resampling.Relabellings, workers: Workers) -> GroupTest:
    (statistic,), (element_f,) = _statistics(terms, plan.first, plan.observed[None], np.ones((1, len(terms))))
    element_f = np.where(terms[..., -2].sum(axis=0) < 1e-24, np.nan, element_f)
    draws = workers.map(partial(_draw, terms, plan, element_f), range(plan.blocks), where="here")
    return replace(count_draws(draws, plan, statistic, element_f), exact=False, exchange=FLIPPED)
