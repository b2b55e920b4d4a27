"""A mixture that follows batches of any size in any order, for `OnlineMixture`. Arrays are (features, n)."""

import math
from functools import partial

import numpy as np

from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.online_em import BATCH, OnlineEM, fit_sample
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.streaming import Slice, slice_of, stream
from frugal_cli.runtime.arrays import Array

# The fit restarts on its sample when the number of rows has grown by this factor.
_GROWTH = 4.0
# A smaller factor suffices under drift: when new rows have lowered the mean log-likelihood by `_DRIFT`.
_GROWTH_WITH_DRIFT, _DRIFT = 1.05, 0.05


class IncrementalFit:
    """Each batch is one step of online EM, beside a replayed sample of earlier rows at their full weight.

    Online EM only moves the components that it has. When the rows have changed too much for that, the fit
    restarts on the sample, which also sets the scaling again.
    """

    def __init__(self, rows: Array, components: int, family: str, seed: int) -> None:
        self._components, self._family, self._seed = components, family, seed
        self._rng = np.random.default_rng(seed)
        self.sample = Reservoir.draw(rows, self._rng)
        self._restart(rows, None)

    def _restart(self, rows: Array, past: Reservoir | None) -> None:
        scaling = Scaling.of(self.sample.values)
        self.scaling = Scaling(
            scaling.centre, np.where(np.ptp(self.sample.values, axis=1), scaling.spread, 1)
        )
        fit = fit_sample(
            self.scaling.apply(self.sample.values), self._components, self._family, seed=self._seed
        )
        self.converged, self.rounds = fit.converged, len(fit.trace)
        slices = partial(_only_slice, rows)
        self.em = OnlineEM(stream(fit.mixture, self.scaling, slices, rows.shape[1], past=past)[0])
        self._seen_at_start, self._lost_likelihood = self.sample.seen, 0.0

    def add(self, rows: Array) -> None:
        past, count = self.sample, rows.shape[1]
        self.sample = past.merged(Reservoir.draw(rows, self._rng, past.ceiling), 0)
        growth, steps = self.sample.seen / self._seen_at_start, math.ceil(count / BATCH)
        if growth < _GROWTH:
            for step in range(steps):
                self._step(rows[:, step::steps], past, past.seen / steps)
        drifted = self._lost_likelihood > _DRIFT * self.sample.seen
        if growth >= (_GROWTH_WITH_DRIFT if drifted else _GROWTH):
            self._restart(rows, past)

    def _step(self, rows: Array, past: Reservoir, past_weight: float) -> None:
        first = self._rng.integers(len(past))
        replayed = past.values.take(np.arange(first, first + min(BATCH, len(past))) % len(past), axis=1)
        new, old = (expect(self.em.mixture, self.scaling.apply(part)) for part in (rows, replayed))
        self._lost_likelihood += new.count * (old.mean_log_likelihood - new.mean_log_likelihood)
        self.em.step(new + old.scaled_to(past_weight))


def _only_slice(rows: Array, number: int) -> list[Slice]:
    return [partial(slice_of, rows, number)]
