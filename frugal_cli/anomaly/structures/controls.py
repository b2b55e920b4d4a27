"""The controls' measures, gathered as each scan is read. They take 8 bytes each."""

from collections.abc import Iterable, Sequence

import numpy as np

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.scan import Measured
from frugal_cli.inference.covariates import known_means
from frugal_cli.mri.anat.measures import VOLUME, Key
from frugal_cli.mri.anat.nomenclature import split_side
from frugal_cli.runtime.arrays import Array


class MeasuredControls:
    def __init__(self, options: ReferenceOptions, people: Iterable[Measured] = ()) -> None:
        self.options = options
        self._columns: dict[Key, int] = {}
        self._rows: list[Array] = []
        self._covariates: list[Array] = []
        for person in people:
            self.add(person)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, person: Measured) -> None:
        for key in person.values:
            self._columns.setdefault(key, len(self._columns))
        self._rows.append(person.at(self._columns))
        self._covariates.append(person.covariates)

    def values(self, keys: Sequence[Key]) -> Array:
        """(people, keys), with NaN for what a person lacks."""
        table = np.full((len(self), len(self._columns) + 1), np.nan)
        for row, own in zip(table, self._rows, strict=True):
            row[: len(own)] = own
        return table[:, [self._columns.get(key, -1) for key in keys]]

    @property
    def covariates(self) -> Array:
        """(people, columns), with the mean for any that is missing."""
        rows = np.array(self._covariates, float)
        return np.where(np.isnan(rows), known_means(rows), rows)

    def usable_keys(self, min_volume_mm3: float) -> list[Key]:
        """The measures that half of the controls have and that vary, of structures that are large enough."""
        keys = list(self._columns)
        columns = {key: own[~np.isnan(own)] for key, own in zip(keys, self.values(keys).T, strict=True)}
        tiny = {
            key[0] for key, own in columns.items() if key[1] == VOLUME and np.median(own) < min_volume_mm3
        }
        tiny |= {split_side(name)[0] for name in tiny}
        return [
            key
            for key, own in columns.items()
            if 2 * len(own) >= len(self) and np.ptp(own) and key[0] not in tiny
        ]
