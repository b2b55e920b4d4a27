"""The error of small samples' means against the whole group's: Table 1 of Yang and Vemuri (2019)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.means import LogMoments, affine_mean, recursive_mean
from frugal_cli.geometry.spd.shrinkage import MIN_ELEMENTS, element_variances, shrink
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.progress import track

ESTIMATORS = ("log-euclidean", "recursive", "sure")


def _moments(logs: Array) -> LogMoments:
    moments = LogMoments(*logs.shape[1:])
    for subject in logs:
        moments.add(subject)
    return moments


def estimate_logs(logs: Array, matrices: Array, variances: Array | None = None) -> Array:
    """The logarithms (3, elements, q) of each of `ESTIMATORS`, from one sample (subjects, elements, q)."""
    moments = _moments(logs)
    shrunk = moments.mean
    if np.count_nonzero(moments.count) >= MIN_ELEMENTS:
        if variances is None:
            variances = element_variances(moments.scatter, moments.count, logs.shape[2])
        shrunk = shrink(moments.mean, variances, moments.count).logs
    return np.stack([moments.mean, spd.log(recursive_mean(matrices)), shrunk])


def _losses(logs: Array, matrices: Array, truths: Array, variances: Array | None, rows: Array) -> Array:
    errors = spd.squared_norm(estimate_logs(logs[rows], matrices[rows], variances) - truths)
    seen = np.isfinite(errors[1])
    return np.asarray(errors[:, seen].mean(axis=1)) if seen.any() else np.full(len(errors), np.nan)


def subsample_losses(
    logs: Array,
    sizes: Sequence[int],
    *,
    variances: Array | None = None,
    repeats: int,
    seed: int,
) -> Array:
    """Mean squared log-Euclidean distances (sizes, repeats, 3) from subsamples' means to that of all `logs`.

    Each estimator is compared with the whole group's mean in its own metric: the recursive one with the
    affine-invariant mean, and the others with the log-Euclidean mean.
    """
    matrices = np.stack([spd.exp(subject) for subject in logs])
    whole = _moments(logs)
    affine = affine_mean(lambda: matrices, whole.to_matrices(whole.mean)).mean
    losses = partial(_losses, logs, matrices, np.stack([whole.mean, spd.log(affine), whole.mean]), variances)
    samples = (
        np.random.default_rng([seed, size, repeat]).choice(len(logs), size, replace=False)
        for size in sizes
        for repeat in range(repeats)
    )
    results = track(map(losses, samples), "Subsamples", len(sizes) * repeats)
    return np.reshape(list(results), (len(sizes), repeats, len(ESTIMATORS)))
