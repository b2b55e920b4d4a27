"""Coding covariates, such as age and sex, as the columns of a design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True)
class Covariate:
    """A number, with the `centre` and `scale` that standardise it; or a category, with its `levels`."""

    name: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0
    scale: float = 1.0

    def encode(self, values: Array) -> Array:
        """(subjects, columns): the number, or a 0/1 indicator of each level. NaN if missing or unknown."""
        if not self.levels:
            return values[:, None]
        indicators = values[:, None] == np.array(self.levels)
        return np.where(indicators.any(axis=1, keepdims=True), indicators, np.nan)

    def standardise(self, values: Array) -> Array:
        """The z-score, or dummy coding with the first level as the baseline."""
        columns = self.encode(values)
        # Twice an indicator has about the spread of a z-score.
        return 2 * columns[:, 1:] if self.levels else (columns - self.centre) / self.scale


def known_means(rows: Array) -> Array:
    """Each column's mean over the subjects that have a value, or 0 if none has."""
    return np.asarray(np.nansum(rows, axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1))


def by_column(covariates: Sequence[Covariate]) -> list[Covariate]:
    """The covariate of each standardised column."""
    return [one for one in covariates for _ in one.levels[1:] or [None]]
