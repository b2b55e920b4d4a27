"""MCMC convergence diagnostics (Gelman et al., Bayesian Data Analysis, 3rd edition, 11.4 and 11.5)."""

import numpy as np

from frugal_cli.runtime.arrays import Array


def diagnose(chains: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size, for (draws, chains, ...)."""
    length = len(chains) // 2
    halves = np.concatenate([chains[:length], chains[-length:]], axis=1, dtype=np.float64)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    pooled = within * (length - 1) / length + halves.mean(axis=0).var(axis=0, ddof=1)
    power = (np.abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * length, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(power, axis=0)[: length // 2 * 2] / (length - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / pooled
        # Geyer's initial monotone sequence: add pairs of lags while their sums stay positive and fall.
        pairs = np.maximum(np.minimum.accumulate(correlation[::2] + correlation[1::2], axis=0), 0)
        return np.sqrt(pooled / within), length * halves.shape[1] / np.maximum(2 * pairs.sum(axis=0) - 1, 1)
