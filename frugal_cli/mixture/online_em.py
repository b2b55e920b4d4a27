"""Online EM (Cappé and Moulines 2009), and its run to convergence on a shuffled, standardised sample."""

import itertools
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from frugal_cli.mixture.expectation import SufficientStatistics, expect
from frugal_cli.mixture.maximisation import maximise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.seeding import seed_gaussians, split_into
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

BATCH = 16_384
STEPS_PER_ROUND = 32
MAX_ROUNDS = 100
# The gain in log-likelihood per voxel over a round below which the fit has converged.
TOLERANCE = 1e-4
_STEP_DECAY = 0.6
# γ stays near 1 for about this many steps: early on, speed matters more than noise.
_STEP_DELAY = 100
# Each start: whether it uses k-means, and its warm-up steps as Gaussians. Warming up finds better optima for
# MSTs, by 0.003 per voxel on simulated brains. The starts without it are for data with far outliers.
_STARTS = ((True, 48), (False, 48)) * 3 + ((True, 0), (False, 0))
_PLAIN_START = _STARTS.index((True, 0))
# Successive halving: how many starts go on, and for how many steps. Gaussians' steps cost half as much.
_STAGES = {"mst": ((len(_STARTS), 24), (2, 64)), "gmm": ((len(_STARTS), 48), (4, 96), (2, 128))}
_STARTING_DOF = 15.0
_AVERAGED_STEPS = 16
_SEEDING_VOXELS = 4_096
_RESEEDING_ROUNDS = 5


@dataclass(frozen=True)
class Fit:
    """`trace` is the log-likelihood per voxel in each round; `dropped` counts emptied components."""

    mixture: Mixture
    trace: list[float]
    converged: bool
    dropped: int


class OnlineEM:
    """s ← (1 − γ) s + γ s̄(batch; θ) and θ ← θ̄(s), with γ falling as i^−0.6.

    Batches that are `exact`, each holding all the data, have no noise to average out: γ is then 1.
    """

    def __init__(self, mixture: Mixture, *, exact: bool = False) -> None:
        self.mixture = mixture
        self._exact, self._steps = exact, 0
        self._running: SufficientStatistics | None = None

    def step(self, batch: SufficientStatistics) -> SufficientStatistics:
        """One update from a batch's statistics under the current mixture, which it returns."""
        rate = 0.8 * (1 + self._steps / _STEP_DELAY) ** -_STEP_DECAY
        if self._running is None or self._exact:
            self._running = batch.scaled_to(1)
        else:
            self._running = self._running.scaled_to(1 - rate) + batch.scaled_to(rate)
        self.mixture = maximise(self._running, self.mixture)
        self._steps += 1
        return batch

    def run(self, batches: list[Array], steps: int) -> SufficientStatistics:
        """Cycle through the batches. Returns the sum of their statistics: the Polyak average, up to scale."""
        taken = itertools.islice(itertools.cycle(batches), steps)
        return reduce(add, (self.step(expect(self.mixture, batch)) for batch in taken))


def _batches(sample: Array) -> list[Array]:
    """A number of batches that divides a round, so that each round weighs all voxels alike."""
    count = min(STEPS_PER_ROUND, 1 << max(0, (sample.shape[1] // BATCH).bit_length() - 1))
    return [np.ascontiguousarray(batch) for batch in np.array_split(sample, count, axis=1)]


def _trial(batches: list[Array], steps: int, sample: Array, mixture: Mixture) -> tuple[float, Mixture]:
    em = OnlineEM(mixture, exact=len(batches) == 1)
    em.run(batches, steps - _AVERAGED_STEPS)
    # Without averaging, the last batch's noise would decide between the starts.
    last = em.run(batches, _AVERAGED_STEPS)
    mixture = maximise(last, em.mixture)
    return expect(mixture, sample).log_likelihood, mixture


def refine(mixture: Mixture, sample: Array, tolerance: float = TOLERANCE) -> Fit:
    """Run online EM from `mixture` until a round gains less than the tolerance.

    The result of a round comes from the Polyak average of its statistics. A component with fewer voxels
    than features + 1 is reseeded in the early rounds, and dropped in later ones.
    """
    batches = _batches(sample)
    start = partial(OnlineEM, exact=len(batches) == 1)
    trace: list[float] = []
    em, wanted, best = start(mixture), mixture.components, -np.inf
    for round_number in range(MAX_ROUNDS):
        statistics = em.run(batches, STEPS_PER_ROUND)
        mixture = maximise(statistics, em.mixture)
        trace.append(statistics.mean_log_likelihood)
        empty = mixture.weights * sample.shape[1] < mixture.features + 1
        empty[mixture.weights.argmax()] = False
        if empty.any():
            reseed = round_number < _RESEEDING_ROUNDS
            mixture = split_into(mixture, np.flatnonzero(empty)) if reseed else mixture.take(~empty)
            em, best = start(mixture), -np.inf
        elif trace[-1] - best < tolerance:
            return Fit(mixture, trace, True, wanted - mixture.components)
        else:
            best = trace[-1]
    return Fit(mixture, trace, False, wanted - mixture.components)


def _start(batches: list[Array], components: int, family: str, seed: int, number: int) -> Mixture:
    kmeans, steps = _STARTS[number]
    rng = np.random.default_rng([seed, components, number])
    em = OnlineEM(seed_gaussians(batches[0][:, :_SEEDING_VOXELS], components, rng, kmeans=kmeans))
    if steps:
        em.run(batches, steps)
    dof = np.full(em.mixture.scales.shape, _STARTING_DOF) if family == "mst" else None
    return replace(em.mixture, dof=dof)


def fit_sample(
    sample: Array, components: int, family: str, *, seed: int = 0, workers: Workers = SERIAL
) -> Fit:
    """Fit a shuffled, standardised sample (features, n), going on from the best of several starts."""
    batches = _batches(sample)
    start = partial(_start, batches, components, family, seed)
    if components == 1:
        return refine(start(_PLAIN_START), sample)
    mixtures = list(workers.map(start, range(len(_STARTS)), where="here"))
    for count, steps in _STAGES[family]:
        trials = workers.map(partial(_trial, batches, steps, sample), mixtures[:count], where="here")
        mixtures = [mixture for _, mixture in sorted(trials, key=lambda trial: -trial[0])]
    return refine(mixtures[0], sample)


def fit_roughly(sample: Array, components: int, family: str) -> Fit:
    """One start on one batch, to a loose tolerance: enough for the spread within components."""
    start = _start([sample], components, family, 0, _PLAIN_START)
    return refine(start, sample[:, :BATCH], 10 * TOLERANCE)
