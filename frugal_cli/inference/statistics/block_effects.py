"""An intercept for each block of rows, such as a person or a family, without a column for each."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.statistics.sums import squares
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class BlockEffects:
    """Random intercepts that give the rows of a block this `correlation`; or, at 1, fixed intercepts."""

    blocks: Blocks
    correlation: float = 1.0

    @property
    def fixed(self) -> bool:
        return self.correlation == 1

    def whiten(self, values: Array, present: Array) -> Array:
        """Take out so much of each block's mean that least squares becomes generalised least squares.

        `values` (rows, elements) are 0 where not `present`. Random intercepts keep the errors' variance.
        """
        means, unshared = self.blocks.means(values, present), 1 - self.correlation
        if self.fixed:
            return np.asarray(values - means)
        kept = np.sqrt(unshared / (unshared + self.correlation * self.blocks.totals(present)))
        means *= kept[self.blocks.labels] - 1
        means += values
        return np.asarray(np.divide(means, unshared**0.5, out=means))

    def leverage(self, present: Array) -> Array:
        """What fixed intercepts add to each row's leverage."""
        return np.asarray(present / np.maximum(self.blocks.totals(present), 1)[self.blocks.labels])


def within_block_variance(blocks: Blocks, residuals: Array, present: Array) -> tuple[float, float]:
    """The sum of squares within blocks, in units of each element's variance, and its degrees of freedom."""
    present, total = np.broadcast_to(present, residuals.shape), squares(residuals)
    counts, varies = blocks.totals(present), total > 0
    within = total - (blocks.totals(residuals) ** 2 / np.maximum(counts, 1)).sum(axis=0)
    scaled = within[varies] / total[varies] * (counts.sum(axis=0)[varies] - 1)
    return float(np.maximum(scaled, 0).sum()), float(np.maximum(counts - 1, 0)[:, varies].sum())
