"""Online EM over a shuffled sample of standardised voxels (Cappé and Moulines 2009).

s ← (1 − γ) s + γ s̄(batch; θ) and θ ← θ̄(s), with γ falling as i^−0.6.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from frugal_cli.mixture.expectation import Statistics, expect
from frugal_cli.mixture.maximisation import maximise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.seeding import seed_mixture, split_into
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

BATCH = 16_384
STARTS = 6
STEPS_PER_ROUND = 32
MAX_ROUNDS = 100
# The gain in log-likelihood per voxel over a round below which the fit has converged.
TOLERANCE = 1e-4
_STEP_DECAY = 0.6
# γ stays near 1 for about this many steps: early on, speed matters more than noise.
_STEP_DELAY = 100
_TRIAL_STEPS = 40
_SEEDING_VOXELS = 4_096
_ROUNDS_WITH_REVIVAL = 5


@dataclass(frozen=True)
class Fit:
    """`trace` is the log-likelihood per voxel after each round; `dropped` counts emptied components."""

    mixture: Mixture
    trace: list[float]
    converged: bool
    dropped: int


def _batches(sample: Array) -> list[Array]:
    """A number of batches that divides a round, so that each round weighs all voxels alike."""
    count = min(STEPS_PER_ROUND, 1 << max(0, (sample.shape[1] // BATCH).bit_length() - 1))
    return [np.ascontiguousarray(batch) for batch in np.array_split(sample, count, axis=1)]


def _steps(mixture: Mixture, batches: list[Array]) -> Iterator[tuple[Mixture, Statistics]]:
    running: Statistics | None = None
    for step, batch in enumerate(itertools.cycle(batches)):
        fresh = expect(mixture, batch)
        # A single batch has no sampling noise to average out, so this is then plain EM.
        rate = 1.0 if len(batches) == 1 else 0.8 * (1 + step / _STEP_DELAY) ** -_STEP_DECAY
        running = (
            fresh.scaled_to(1) if running is None else running.scaled_to(1 - rate) + fresh.scaled_to(rate)
        )
        mixture = maximise(running, mixture)
        yield mixture, running


def _trial(
    sample: Array, components: int, family: str, seed: np.random.SeedSequence
) -> tuple[float, Mixture]:
    mixture = seed_mixture(sample[:, :_SEEDING_VOXELS], components, family, np.random.default_rng(seed))
    batches = [np.ascontiguousarray(sample[:, :BATCH])]
    mixture, statistics = next(itertools.islice(_steps(mixture, batches), _TRIAL_STEPS, None))
    return statistics.mean_log_likelihood, mixture


def refine(mixture: Mixture, sample: Array) -> Fit:
    """Run online EM from `mixture` until a round gains less than the tolerance.

    The result of a round comes from the Polyak average of its statistics. A component with fewer voxels
    than it has parameters on one axis is given a new place early on, and dropped later.
    """
    batches = _batches(sample)
    steps = _steps(mixture, batches)
    trace: list[float] = []
    wanted, best = mixture.components, -np.inf
    for round_number in range(MAX_ROUNDS):
        mixtures, statistics = zip(*itertools.islice(steps, STEPS_PER_ROUND), strict=True)
        mixture = maximise(reduce(add, statistics), mixtures[-1])
        trace.append(float(mixture.log_density(sample).mean(dtype=float)))
        empty = mixture.weights * sample.shape[1] < mixture.features + 1
        if empty.any():
            revive = round_number < _ROUNDS_WITH_REVIVAL
            mixture = split_into(mixture, np.flatnonzero(empty)) if revive else mixture.take(~empty)
            steps, best = _steps(mixture, batches), -np.inf
        elif trace[-1] - best < TOLERANCE:
            return Fit(mixture, trace, True, wanted - mixture.components)
        else:
            best = trace[-1]
    return Fit(mixture, trace, False, wanted - mixture.components)


def fit_sample(
    sample: Array, components: int, family: str, *, seed: int = 0, workers: Workers = SERIAL
) -> Fit:
    """Fit a shuffled, standardised sample (features, n), going on from the best of several short starts."""
    seeds = np.random.SeedSequence([seed, components]).spawn(STARTS if components > 1 else 1)
    trials = workers.map(partial(_trial, sample, components, family), seeds, where="here")
    return refine(max(trials, key=lambda trial: trial[0])[1], sample)
