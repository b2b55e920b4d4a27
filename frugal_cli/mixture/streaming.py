"""One pass of online EM over every voxel of a cohort.

A cohort is not an i.i.d. stream: fed subject after subject, online EM would forget the first. So each subject
is dealt into slices that are spread over its brain, and each step takes a slice of every subject.
"""

from collections.abc import Callable, MutableMapping
from functools import partial, reduce
from operator import add

import numpy as np

from frugal_cli.mixture.expectation import SufficientStatistics, expect
from frugal_cli.mixture.maximisation import maximise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import BATCH, OnlineEM
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import SERIAL, Workers

SLICES = 125
# Together these bound the scratch file and its index. The paper's 70 million voxels take 0.8 GiB.
MAX_BYTES, MAX_SUBJECTS = 2**30, 256
# The divisors of `SLICES`, so that all steps are of one size.
_STEP_COUNTS = (1, 5, 25, 125)
_MAX_REPLAY_BATCHES = 25
# Runs of neighbours are dealt together, which is faster. An odd length avoids aliasing with a grid's rows.
_RUN = 67
_MIN_VOXELS_PER_TASK = 65_536
# Called by the worker that needs the voxels, so that reading them is parallel too.
Slice = Callable[[], Array]


def slice_of(voxels: Array, number: int) -> Array:
    """One of `SLICES` even samples of voxels (features, n). Together they hold each voxel once."""
    whole = voxels.shape[1] - voxels.shape[1] % (SLICES * _RUN)
    rest, dealt = voxels[:, whole + number :: SLICES], whole // SLICES
    part = np.empty((len(voxels), dealt + rest.shape[1]), voxels.dtype)
    runs = voxels[:, :whole].reshape(len(voxels), -1, SLICES, _RUN)[:, :, number]
    part[:, :dealt].reshape(runs.shape)[:] = runs
    part[:, dealt:] = rest
    return part


class ShuffleBuffer:
    """Subjects' voxels, set aside until there is enough of the cohort to mix. Threads share `scratch`."""

    def __init__(self, scratch: MutableMapping[str, Array]) -> None:
        self._scratch = scratch
        self.voxels = self._subjects = self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes >= MAX_BYTES or self._subjects >= MAX_SUBJECTS

    def add(self, voxels: Array) -> None:
        for number in range(SLICES):
            self._scratch[f"{self._subjects}/{number}"] = slice_of(voxels, number)
        self._subjects += 1
        self._bytes += voxels.nbytes
        self.voxels += voxels.shape[1]

    def slices(self, number: int) -> list[Slice]:
        names = (f"{subject}/{number}" for subject in range(self._subjects))
        return [partial(self._scratch.__getitem__, name) for name in names]

    def clear(self) -> None:
        self._scratch.clear()
        self.voxels = self._subjects = self._bytes = 0


def _statistics(mixture: Mixture, scaling: Scaling, task: list[Slice]) -> SufficientStatistics:
    return expect(mixture, scaling.apply(np.hstack([read() for read in task])))


def stream(
    mixture: Mixture,
    scaling: Scaling,
    slices: Callable[[int], list[Slice]],
    voxels: int,
    *,
    past: Reservoir | None = None,
    workers: Workers = SERIAL,
) -> tuple[Mixture, float]:
    """Take the `voxels` that `slices` gives through online EM, each once.

    `past` stands in for the voxels of earlier passes: each step replays a part of it, at their weight.
    Returns the mixture of the Polyak average, in which all voxels weigh alike, and the mean
    log-likelihood of the standardised voxels, each under the mixture of its own step.
    """
    steps = max(count for count in _STEP_COUNTS if count == 1 or count * BATCH <= voxels)
    if past:
        replays = np.array_split(past.values, min(steps, _MAX_REPLAY_BATCHES, len(past)), axis=1)
    # A power of two shares out evenly among the usual numbers of cores.
    tasks = 1 << max(0, (voxels // steps // _MIN_VOXELS_PER_TASK).bit_length() - 1)
    em, batches = OnlineEM(mixture), []
    for step in range(steps):
        batch = [one for number in range(step, SLICES, steps) for one in slices(number)]
        shared_out = [batch[first::tasks] for first in range(min(tasks, len(batch)))]
        parts = list(workers.map(partial(_statistics, em.mixture, scaling), shared_out, where="here"))
        if past:
            replayed = expect(em.mixture, scaling.apply(replays[step % len(replays)]))
            parts.append(replayed.scaled_to(past.seen / steps))
        batches.append(em.step(reduce(add, parts)))
    total = reduce(add, batches)
    return maximise(total, em.mixture), total.mean_log_likelihood
