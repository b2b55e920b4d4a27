"""Running means, variances and regressions, one subject at a time or by merging parts.

With δ the difference of two parts' means, their centred sums of products add, plus δδᵀ·mn/(m + n)
(Chan, Golub and LeVeque 1983). For a part of one subject that is Welford's (1962) update.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from frugal_cli.inference.statistics.t_statistics import squared_error
from frugal_cli.runtime.arrays import Array

_BLOCK_ELEMENTS = 2**14
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Moments:
    """Sufficient statistics of some subjects' values y (elements,) and covariates x (c,).

    The mean of y is `origin + offset`, where `origin` is the first value seen, so that a large mean
    loses no precision. `yy` (elements,), `xy` (c, elements) and `xx` (c, c, ·) are centred sums of products.
    `count` (·,), `x_mean` (c, ·) and `xx` have one entry for all elements until a value is missing.
    """

    count: Array
    origin: Array
    offset: Array
    yy: Array
    x_mean: Array
    xx: Array
    xy: Array

    @classmethod
    def empty(cls, elements: int, covariates: int) -> "Moments":
        c = covariates
        shapes = [(1,), (elements,), (elements,), (elements,), (c, 1), (c, c, 1), (c, elements)]
        return cls(*map(np.zeros, shapes))

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def mean(self) -> Array:
        return np.where(self.count > 0, self.origin + self.offset, np.nan)

    @property
    def variance(self) -> Array:
        return np.where(self.count > 1, self.yy / np.maximum(self.count - 1, 1), np.nan)

    def add(self, values: Array, covariates: Array) -> "Moments":
        """Welford's update with one subject; non-finite values are missing. It may overwrite our arrays."""
        present = np.isfinite(values)
        if not self.count.any() or not present.all():
            whole = bool(present.all())
            one = replace(
                Moments.empty(len(values), len(covariates)),
                count=np.ones(1) if whole else present * 1.0,
                origin=np.where(present, values, 0).astype(np.float64),
                x_mean=covariates[:, None],
            )
            return self.merge(one)
        count, x_step = self.count + 1, covariates[:, None] - self.x_mean
        if not self.count.all():
            np.copyto(self.origin, values, where=self.count == 0)
        for start in range(0, len(values), _BLOCK_ELEMENTS):
            block = slice(start, start + _BLOCK_ELEMENTS)
            own = block if len(count) > 1 else slice(None)
            step = values[block] - self.origin[block] - self.offset[block]
            self.offset[block] += step / count[own]
            weighted = step * (self.count[own] / count[own])
            self.yy[block] += weighted * step
            self.xy[:, block] += weighted * x_step[:, own]
        xx = self.xx + x_step[:, None] * x_step * (self.count / count)
        return replace(self, count=count, x_mean=self.x_mean + x_step / count, xx=xx)

    def minus(self, other: "Moments") -> Array:
        """The difference of the means. Origins are subtracted first, to avoid cancellation."""
        return np.asarray((self.origin - other.origin) + (self.offset - other.offset))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both parts' subjects."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        weight, started = self.count * share, self.count > 0
        step, x_step = other.minus(self), other.x_mean - self.x_mean
        return Moments(
            count,
            np.where(started, self.origin, other.origin),
            np.where(started, self.offset + share * step, other.offset),
            self.yy + other.yy + weight * step * step,
            self.x_mean + share * x_step,
            self.xx + other.xx + weight * x_step[:, None] * x_step,
            self.xy + other.xy + weight * step * x_step,
        )

    def take(self, elements: Array | slice) -> "Moments":
        """The moments of these elements, in that order."""
        return Moments(
            *(a if a.shape[-1] < len(self.origin) else a[..., elements] for a in self.arrays().values())
        )

    def gather(self, elements: Array) -> "Moments":
        """As `take`, but an index of -1 gives an element with no subjects."""
        taken, known = self.take(elements), elements >= 0
        return taken if known.all() else Moments(*(array * known for array in taken.arrays().values()))

    def widen(self, placement: Array) -> "Moments":
        """The moments of the covariates `placement` (new, c) @ x, as when a category gains a level."""
        xx = np.einsum("ai,bj,ijs->abs", placement, placement, self.xx)
        return replace(self, x_mean=placement @ self.x_mean, xx=xx, xy=placement @ self.xy)


@np.errstate(all="ignore")
def welch_t(first: Moments, second: Moments) -> Array:
    """Welch's t for the first group minus the second: 0 at a constant element, NaN for too few subjects."""
    error = squared_error(first.count, second.count, first.yy, second.yy, welch=True)
    difference = first.minus(second)
    t = np.where(difference == 0, 0, difference / np.sqrt(error))
    return np.where((first.count > 1) & (second.count > 1), t, np.nan)


def _inverse(xx: Array) -> Array:
    """(·, c, c) from (c, c, ·); NaN where the covariates are collinear."""
    matrices = xx.transpose(2, 0, 1)
    spread = np.sqrt(np.einsum("sii->si", matrices))
    scale = spread[:, :, None] * spread[:, None]
    correlation = np.nan_to_num(matrices / scale, posinf=0, neginf=0)
    regular = (np.linalg.eigvalsh(correlation) > _SINGULAR).all(axis=1)
    inverse = np.full(matrices.shape, np.nan)
    inverse[regular] = np.linalg.inv(correlation[regular]) / scale[regular]
    return inverse


def _regress_block(groups: Sequence[Moments]) -> Array:
    base = groups[-1]
    inverse = _inverse(sum((group.xx for group in groups[:-1]), base.xx))
    xy = sum((group.xy for group in groups[:-1]), base.xy)
    slopes = (inverse @ xy.T[..., None])[..., 0].T
    dof = sum(group.count for group in groups) - len(groups) - len(xy)
    rss = np.maximum(sum(group.yy for group in groups) - (slopes * xy).sum(axis=0), 0)
    # ANCOVA: each contrast of group means is adjusted for its difference in the covariates.
    contrasts = [(base.mean, base.x_mean, 1 / base.count)] + [
        (group.minus(base), group.x_mean - base.x_mean, 1 / group.count + 1 / base.count)
        for group in groups[:-1]
    ]
    terms = [
        (y - (slopes * x).sum(axis=0), share + ((inverse @ x.T[..., None])[..., 0] * x.T).sum(axis=1))
        for y, x, share in contrasts
    ] + [(slope, inverse[:, k, k]) for k, slope in enumerate(slopes)]
    beta = np.array([estimate for estimate, _ in terms])
    t = np.array([estimate / np.sqrt(factor * rss / dof) for estimate, factor in terms])
    usable = (dof > 0) & np.isfinite(sum(1 / group.count for group in groups))
    return np.where(usable, [beta, np.where(beta == 0, 0, t)], np.nan)


@np.errstate(all="ignore")
def regress(groups: Sequence[Moments]) -> tuple[Array, Array]:
    """Least-squares coefficients and their t, (terms, elements); NaN where they are not determined.

    The terms are the last group's intercept, each other group's difference from it, and the slopes.
    """
    elements = len(groups[0].origin)
    result = np.empty((2, len(groups) + len(groups[0].xy), elements))
    for start in range(0, elements, _BLOCK_ELEMENTS):
        block = slice(start, start + _BLOCK_ELEMENTS)
        result[..., block] = _regress_block([group.take(block) for group in groups])
    return result[0], result[1]
