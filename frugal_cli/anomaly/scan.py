"""A scan: one participant's named channels at the voxels of a mask."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frugal_cli.mri.anat.measures import Key, Measures
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

_DIGESTED_VOXELS = 8_192


@dataclass(frozen=True)
class Participant:
    """One row of a cohort. `key` and `person` are spelled for comparing, and `id` as in the table.

    `covariates` is the design row under the reference's coding, with NaN for a missing value.
    """

    id: str
    key: str
    person: str
    session: str | None = None
    covariates: tuple[float, ...] = ()
    age: float | None = None


@dataclass(frozen=True)
class Channels:
    """The names of an array's rows, by role.

    `features` are compared with the controls. `contrasts`, such as FLAIR, are images that the controls
    lack. `anatomy` is derived from the warp to the template.
    """

    features: tuple[str, ...]
    contrasts: tuple[str, ...] = ()
    anatomy: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.features, *self.contrasts, *self.anatomy)

    @property
    def feature_rows(self) -> slice:
        return slice(len(self.features))

    @property
    def structural(self) -> str:
        """The feature that stands for the brain's structure: the first, which is the T1w by default."""
        return self.features[0]


@dataclass(frozen=True, eq=False)
class Measured:
    """The `values` of a scan's structures, and its design row under the coding of their norms."""

    values: Measures = field(default_factory=dict)
    covariates: Array = field(default_factory=lambda: np.empty(0))

    def at(self, keys: Iterable[Key]) -> Array:
        return np.array([self.values.get(key, np.nan) for key in keys])


def covered_parts(values: Array, indices: Array) -> Iterator[tuple[list[int], Array, Array]]:
    """Groups of rows that cover the same voxels, each with its values and `indices` there."""
    covered = ~np.isnan(values)
    if covered.all():
        yield list(range(len(values))), values, indices
        return
    left = np.flatnonzero(covered.any(axis=1)).tolist()
    while left:
        mask = covered[left[0]]
        rows = [row for row in left if np.array_equal(covered[row], mask)]
        left = [row for row in left if row not in rows]
        yield rows, values[rows].compress(mask, axis=1), indices[mask]


@dataclass(frozen=True, eq=False)
class Scan:
    """`values` (channels, voxels) lie at the rising flat `indices` (Fortran order) of `grid`.

    A value is NaN where its channel does not cover the voxel, and a missing image is a row of NaN.
    `labels` number the structures. A scan in its own space has the warps to and from the template.
    """

    participant: Participant
    channels: Channels
    grid: Grid
    indices: Array
    values: Array
    labels: Array | None = None
    to_template: CoordinateMap | None = None
    from_template: CoordinateMap | None = None
    measured: Measured = field(default_factory=Measured)

    def __getitem__(self, channel: str) -> Array:
        return np.asarray(self.values[self.channels.names.index(channel)])

    @property
    def features(self) -> Array:
        return self.values[self.channels.feature_rows]

    @cached_property
    def coverage(self) -> dict[str, Array]:
        """The mask of each channel that has any values."""
        masks = zip(self.channels.names, ~np.isnan(self.values), strict=True)
        return {name: mask for name, mask in masks if mask.any()}

    @cached_property
    def complete_cases(self) -> Array:
        """The features at the voxels that have them all."""
        incomplete = np.isnan(self.features).any(axis=0)
        return self.features.compress(~incomplete, axis=1) if incomplete.any() else self.features

    def fingerprint(self) -> str:
        """A digest of some voxels and of a checksum of all, which is five times quicker than one of all."""
        values = self.complete_cases
        if not values.size:
            values = np.nan_to_num(self.features)
        bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
        some = values[:, :: values.shape[1] // _DIGESTED_VOXELS | 1]
        return hashlib.sha256(bits.sum(axis=1, dtype=np.uint32).tobytes() + some.tobytes()).hexdigest()[:16]
