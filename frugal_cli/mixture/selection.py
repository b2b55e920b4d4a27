"""The number of components, by the slope heuristic (Baudry, Maugis and Michel 2012)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import fit_sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import SERIAL, Workers

MAX_COMPONENTS = 24
VOXELS = 65_536


@dataclass(frozen=True)
class Selection:
    """One entry per size tried. Log-likelihoods are per voxel; `slope` and `penalty` also per parameter."""

    components: list[int]
    parameters: list[int]
    log_likelihoods: list[float]
    slope: float
    penalty: float
    chosen: int


def slope_of_largest(parameters: Array, log_likelihoods: Array) -> float:
    """The Theil–Sen slope over the larger half of the models, where only overfitting still gains."""
    x, y = parameters[len(parameters) // 2 :], log_likelihoods[len(parameters) // 2 :]
    run, rise = x[:, None] - x, y[:, None] - y
    return float(np.median(rise[run > 0] / run[run > 0])) if (run > 0).any() else 0.0


def select_components(
    sample: Array, family: str, *, most: int = MAX_COMPONENTS, seed: int = 0, workers: Workers = SERIAL
) -> tuple[Selection, Mixture]:
    """The size that maximises log-likelihood − 2 × slope × parameters, and its fit.

    The penalty is at least BIC's: where the data really are a small mixture, the slope is lost in noise.
    """
    sample = np.ascontiguousarray(sample[:, :VOXELS])
    fitting = workers.map(
        partial(fit_sample, sample, family=family, seed=seed), range(1, most + 1), where="here"
    )
    fits = list(track(fitting, "Trying sizes of mixture", most))
    parameters = np.array([fit.mixture.free_parameters for fit in fits])
    log_likelihoods = np.array([expect(fit.mixture, sample).mean_log_likelihood for fit in fits])
    slope = slope_of_largest(parameters, log_likelihoods)
    penalty = max(2 * slope, math.log(sample.shape[1]) / (2 * sample.shape[1]))
    best = fits[int(np.argmax(log_likelihoods - penalty * parameters))].mixture
    sizes = [fit.mixture.components for fit in fits]
    return Selection(
        sizes, parameters.tolist(), log_likelihoods.tolist(), slope, penalty, best.components
    ), best
