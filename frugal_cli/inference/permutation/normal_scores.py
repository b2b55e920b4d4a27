"""Enhancing the z that has an F's tail area, in place of the F itself."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from frugal_cli.inference.permutation.engine import Enhancer
from frugal_cli.runtime.arrays import Array

_KNOTS_PER_UNIT = 200
# Tail areas underflow at about this z.
_LARGEST_Z = 37


@dataclass(frozen=True, eq=False)
class OfNormalScores:
    """For F(`rank`, `dof`). A negative z counts as 0.

    z is nearly linear in √(dof × log(1 + rank × F / dof)), so it is interpolated from a table of that.
    """

    enhancer: Enhancer
    rank: int
    dof: float

    @cached_property
    def _table(self) -> Array:
        from scipy.special import fdtrc, ndtri

        knots = np.arange(0, _LARGEST_Z + self.rank**0.5, 1 / _KNOTS_PER_UNIT)
        with np.errstate(over="ignore"):
            z = -ndtri(fdtrc(self.rank, self.dof, np.expm1(knots**2 / self.dof) * self.dof / self.rank))
        return np.asarray(np.maximum(z[z < _LARGEST_Z], 0))

    def on(self, kept: Array) -> Self:
        return replace(self, enhancer=self.enhancer.on(kept))

    def __call__(self, maps: Array, alternative: str) -> Array:
        table, slopes = self._table, np.diff(self._table)
        for f in maps:
            place = np.sqrt(np.log1p(np.fmax(f, 0) * (self.rank / self.dof)) * self.dof) * _KNOTS_PER_UNIT
            knot = np.minimum(place, len(slopes) - 1).astype(np.intp)
            f[:] = table[knot] + slopes[knot] * (place - knot)
        return self.enhancer(maps, alternative)
