"""The hierarchical model of Huzurbazar, Kuang and Lee's appendix A, sampled by Metropolis within Gibbs.

A cell is one landmark in one group. Its vectors are normal with mean μ, standard deviations σ and
correlations ρ, and each component of those has a prior that the cells share:

    μ ~ N(m, 1/t)                m ~ N(0, 10)    t ~ U(0, 1)
    σ ~ Gamma(a, rate b)         a ~ U(0, ½)     b ~ U(0, 1)
    ρ ~ N(r, v) within (−1, 1)   r ~ N(0, 2)     v ~ U(0, 1)

In 3-D, ρ is (ρ_xy, ρ_xz, ρ_yz given x), so that any values make a valid covariance. Components
come first in every array, then chains, then cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtr

from frugal_cli.runtime.arrays import Array

CHAINS = 8
_WARM_UP = 150
# Relative to the mean scatter. It keeps the posterior proper where a landmark never varies along some axis.
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of each cell's parameters: (draws, components, chains, cells)."""

    mean: Array
    deviation: Array
    correlation: Array


def covariance_factor(deviation: Array, correlation: Array) -> Array:
    """(dim, dim, ...): the lower Cholesky factor of the covariance."""
    factor = np.zeros((len(deviation), *deviation.shape))
    pairs = iter(correlation)
    for row, left in enumerate(deviation):
        for column in range(row):
            share = next(pairs)
            factor[row, column], left = left * share, left * np.sqrt(1 - share**2)
        factor[row, row] = left
    return factor


def _parameters(factor: Array) -> tuple[Array, Array]:
    """The inverse of `covariance_factor`."""
    left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    rows, columns = np.tril_indices(len(factor), -1)
    return left[:, 0], factor[rows, columns] / left[rows, columns]


def _forward_solve(factor: Array, right: Array) -> Array:
    solved: list[Array] = []
    for row in range(len(factor)):
        known = sum(factor[row, column] * solved[column] for column in range(row))
        solved.append((right[row] - known) / factor[row, row])
    return np.array(solved)


class _Sampler:
    def __init__(self, groups: Sequence[Array], rng: np.random.Generator) -> None:
        self.rng = rng
        self.dim = groups[0].shape[2]
        self.count = np.concatenate([np.full(group.shape[1], len(group)) for group in groups])
        self.sample_mean = np.concatenate([group.mean(axis=0) for group in groups]).T[:, None]
        offsets = [(group - group.mean(axis=0)).swapaxes(0, 1) for group in groups]
        scatter = np.concatenate([part.mT @ part for part in offsets])
        scatter += _RIDGE * np.einsum("cii->ci", scatter).mean() * np.eye(self.dim)
        self.root = np.linalg.cholesky(scatter).transpose(1, 2, 0)[:, :, None]
        self.jeffreys_powers = (1 + np.tril_indices(self.dim, -1)[1]) / 2
        self.shape = (self.dim, CHAINS, len(self.count))
        self.mean, self.deviation, self.correlation = self._draw_jeffreys()
        self.m, self.t, self.a, self.b = rng.uniform(0.1, 0.5, (4, self.dim, CHAINS, 1))
        self.r, self.v = rng.uniform(0.1, 0.9, (2, len(self.correlation), CHAINS, 1))

    def _draw_mean(self, factor: Array) -> Array:
        noise = (factor * self.rng.standard_normal(self.shape)).sum(axis=1)
        return np.asarray(self.sample_mean + noise / np.sqrt(self.count))

    def _draw_jeffreys(self) -> tuple[Array, Array, Array]:
        """The normal-inverse-Wishart posterior under Jeffreys' prior, by Bartlett's decomposition."""
        bartlett = self.rng.standard_normal((self.dim, *self.shape))
        for axis in range(self.dim):
            bartlett[axis, axis] = np.sqrt(self.rng.chisquare(self.count - self.dim + axis, self.shape[1:]))
        inverse = _forward_solve(bartlett, np.eye(self.dim)[..., None, None])
        factor = (self.root[:, :, None] * inverse).sum(axis=1)
        return self._draw_mean(factor), *_parameters(factor)

    def _log_prior(self, mean: Array, deviation: Array, correlation: Array) -> Array:
        """As a density in μ, log σ and artanh ρ."""
        scales = self.a * np.log(deviation) - self.b * deviation - self.t * (mean - self.m) ** 2 / 2
        shares = np.log1p(-(correlation**2)) - (correlation - self.r) ** 2 / (2 * self.v)
        return np.asarray(scales.sum(axis=0) + shares.sum(axis=0))

    def _log_prior_over_jeffreys(self, mean: Array, deviation: Array, correlation: Array) -> Array:
        # Jeffreys' |Σ|^(−(d+1)/2), in these coordinates, is a power of each 1 − ρ².
        jeffreys = -np.tensordot(self.jeffreys_powers, np.log1p(-(correlation**2)), 1)
        return np.asarray(self._log_prior(mean, deviation, correlation) - jeffreys)

    def _log_likelihood(self, mean: Array, deviation: Array, correlation: Array) -> Array:
        factor = covariance_factor(deviation, correlation)
        misfit = (_forward_solve(factor, self.root) ** 2).sum(axis=(0, 1))
        misfit += self.count * (_forward_solve(factor, mean - self.sample_mean) ** 2).sum(axis=0)
        volume = np.log(np.einsum("ii...->i...", factor)).sum(axis=0)
        return np.asarray(-self.count * volume - misfit / 2)

    def _log_posterior(self, *parameters: Array) -> Array:
        return np.asarray(self._log_prior(*parameters) + self._log_likelihood(*parameters))

    def _accept(self, log_ratio: Array) -> Array:
        return np.asarray(self.rng.standard_exponential(log_ratio.shape) > -log_ratio)

    def _metropolis_cells(self, score: Callable[[Array, Array, Array], Array], *proposal: Array) -> None:
        current = self.mean, self.deviation, self.correlation
        accepted = self._accept(score(*proposal) - score(*current))
        self.mean, self.deviation, self.correlation = (
            np.where(accepted, new, old) for new, old in zip(proposal, current, strict=True)
        )

    def update_cells(self) -> None:
        """An independence proposal from Jeffreys' posterior; then random-walk steps, for tight priors."""
        self._metropolis_cells(self._log_prior_over_jeffreys, *self._draw_jeffreys())
        spread = 2.4 / np.sqrt(len(self.correlation) * (self.count + 1 / self.v))
        step = spread * self.rng.standard_normal(self.correlation.shape)
        self._metropolis_cells(
            self._log_posterior, self.mean, self.deviation, np.tanh(np.arctanh(self.correlation) + step)
        )
        step = self.rng.standard_normal(self.shape) / np.sqrt(self.count)
        self._metropolis_cells(
            self._log_posterior, self.mean, self.deviation * np.exp(step), self.correlation
        )
        mean = self._draw_mean(covariance_factor(self.deviation, self.correlation))
        self._metropolis_cells(self._log_prior, mean, self.deviation, self.correlation)

    def _metropolis_step(
        self, value: Array, low: float, high: float, log_density: Callable[[Array], Array]
    ) -> Array:
        """A random-walk step of random scale, since a posterior may be wide or piled up at one bound."""
        length = len(self.count) ** -self.rng.random()
        proposal = value + length * self.rng.standard_normal(value.shape) / 2
        proposal = np.where((low < proposal) & (proposal < high), proposal, value)
        return np.where(self._accept(log_density(proposal) - log_density(value)), proposal, value)

    def _log_truncation(self, r: Array, v: Array) -> Array:
        """The log prior of r, plus the log normalising constants of the cells' normals truncated at ±1."""
        within = ndtr((1 - np.abs(r)) / np.sqrt(v)) - ndtr((-1 - np.abs(r)) / np.sqrt(v))
        return np.where(within > 0, -len(self.count) * np.log(within) - r**2 / 4, -np.inf)

    def stretch_correlations(self) -> None:
        """A joint shift and scale move of r, v and all ρ. Where v is small, separate updates mix slowly."""
        fit = self._log_likelihood(self.mean, self.deviation, self.correlation).sum(axis=1)
        for pair, (r, v) in enumerate(zip(self.r, self.v, strict=True)):
            shift, log_stretch = self.rng.standard_normal((2, CHAINS, 1)) * 1.5 / np.sqrt(self.count.sum())
            stretch = np.exp(log_stretch * 3 * 6 ** self.rng.random())
            new_r, new_v, moved = r + shift, v * stretch**2, self.correlation.copy()
            moved[pair] = new_r + (moved[pair] - r) * stretch
            new_fit = self._log_likelihood(self.mean, self.deviation, moved).sum(axis=1)
            priors = self._log_truncation(new_r, new_v) - self._log_truncation(r, v) + 2 * np.log(stretch)
            accepted = self._accept(new_fit - fit + priors[:, 0]) & (new_v[:, 0] < 1)
            r[accepted], v[accepted], fit[accepted] = new_r[accepted], new_v[accepted], new_fit[accepted]
            self.correlation[pair, accepted] = moved[pair, accepted]

    def update_hyperparameters(self) -> None:
        cells = len(self.count)

        def total(values: Array) -> Array:
            return np.asarray(values.sum(axis=-1, keepdims=True))

        precision = cells * self.t + 1 / 10
        self.m = self.rng.normal(self.t * total(self.mean) / precision, 1 / np.sqrt(precision))
        spread = total((self.mean - self.m) ** 2)
        self.t = self._metropolis_step(self.t, 0, 1, lambda t: (cells * np.log(t) - t * spread) / 2)
        logs, sums = total(np.log(self.deviation)), total(self.deviation)
        self.a = self._metropolis_step(
            self.a, 0, 0.5, lambda a: cells * (a * np.log(self.b) - gammaln(a)) + a * logs
        )
        self.b = self._metropolis_step(self.b, 0, 1, lambda b: cells * self.a * np.log(b) - b * sums)
        first, second = total(self.correlation), total(self.correlation**2)

        def truncated_normal(r: Array, v: Array) -> Array:
            squares = second - 2 * r * first + cells * r**2
            return np.asarray(self._log_truncation(r, v) - squares / (2 * v) - cells * np.log(v) / 2)

        self.r = self._metropolis_step(self.r, -np.inf, np.inf, lambda r: truncated_normal(r, self.v))
        self.v = self._metropolis_step(self.v, 0, 1, lambda v: truncated_normal(self.r, v))


def sample_posterior(groups: Sequence[Array], draws: int, rng: np.random.Generator) -> Posterior:
    """About `draws` draws over all chains, for unit-sized groups of (subjects, landmarks, dim).

    Each group needs more subjects than dimensions. Cells are in the order of groups, then landmarks.
    """
    sampler = _Sampler(groups, rng)
    length = -(-draws // CHAINS)
    parts = (sampler.mean, sampler.deviation, sampler.correlation)
    kept = Posterior(*(np.empty((length, *part.shape), np.float32) for part in parts))
    # A proposal that rounds to |ρ| = 1 scores NaN, and is rejected.
    with np.errstate(divide="ignore", invalid="ignore"):
        for sweep in range(-max(_WARM_UP, length // 4), length):
            sampler.update_hyperparameters()
            sampler.stretch_correlations()
            sampler.update_cells()
            if sweep >= 0:
                kept.mean[sweep], kept.deviation[sweep] = sampler.mean, sampler.deviation
                kept.correlation[sweep] = sampler.correlation
    return kept
