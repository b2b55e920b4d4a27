"""Passes over the controls, one person at a time. Their arrays wait in scratch space between passes.

The person is the unit: sessions are averaged, so each person adds 1 to every count and is left out whole.
"""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.spatial.baseline import Means, Variances, zero_filled
from frugal_cli.anomaly.spatial.domain import Interpolator
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

T = TypeVar("T")
# The name of a person's values, which each pass of the baseline turns further into residuals.
VALUES = "values"
# About the error of a registration.
_DISPLACEMENT_MM = np.array([2.0, 2.0, 2.0])


def average(sessions: Sequence[Array] | Array) -> Array:
    """The mean of the sessions that have a value at each voxel, or NaN."""
    if len(sessions) == 1:
        return np.asarray(sessions[0])
    counts = np.sum(~np.isnan(sessions), axis=0, dtype=np.float32)
    return np.asarray(np.nansum(sessions, axis=0) / np.where(counts > 0, counts, np.float32(np.nan)))


def add_known(total: Array, own: Array) -> Array:
    """Add what is not NaN to `total`, and return where that was."""
    known = ~np.isnan(own)
    np.add(total, own, out=total, where=known)
    return np.asarray(known)


@dataclass(frozen=True, eq=False)
class Person:
    """`number` is the place of the first session among the controls. `covariates` has a row per session."""

    number: int
    covariates: Array
    age: float | None = None


@dataclass(frozen=True, eq=False)
class PersonArrays:
    """Named arrays (sessions, rows, voxels) of each person. Without `workers`, a pass shows no progress."""

    people: Sequence[Person]
    scratch: MutableMapping[str, Array]
    workers: Workers | None = None

    def get(self, person: Person, name: str = VALUES) -> Array:
        return self.scratch[f"{name} {person.number}"]

    def put(self, person: Person, array: Array, name: str = VALUES) -> None:
        self.scratch[f"{name} {person.number}"] = array

    def map(self, step: Callable[..., T], description: str, names: Sequence[str] = (VALUES,)) -> Iterator[T]:
        """`step` is given each person, and that person's arrays of these names."""
        tasks: Iterator[Any] = ((one, *(self.get(one, name) for name in names)) for one in self.people)
        if self.workers is None:
            return (step(*task) for task in tasks)
        results = self.workers.map(lambda task: step(*task), tasks, where="here")
        return track(results, description, len(self.people))

    def store(
        self, step: Callable[[Person, Array], Array], description: str, name: str = VALUES
    ) -> Iterator[Array]:
        """Keep what `step` makes of each person's values under `name`, and yield it."""
        for person, array in zip(self.people, self.map(step, description), strict=True):
            self.put(person, array, name)
            yield array


def from_others(means: Means, sessions: Array, *, lone: bool = False) -> Array:
    """The residual of each of a control's sessions from the other people's mean.

    A `lone` control has no others, so the residual is that of a displaced copy.
    """
    if lone:
        domain = means.domain
        displace = Interpolator(domain.grid, domain.positions + _DISPLACEMENT_MM)
        moved, cover = displace(means.mean, domain.indices)
        return means.residual(np.where(cover > 0.5, moved, np.float32(np.nan)))[None]
    member = average(sessions)
    return np.array([means.residual(values, member) for values in sessions])


def learn_variances(means: Means, residuals: Iterator[Array], prior: Variances | None = None) -> Variances:
    """From each person's `residuals`, and the sums of the `prior`."""
    counts, squares = np.zeros(means.mean.shape, np.float32), np.zeros(means.mean.shape)
    if prior:
        counts += prior.counts
        squares += prior.squares
    for sessions in residuals:
        counts += add_known(squares, average(means.clipped(sessions) ** 2))
    return Variances(means, counts, squares.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What spatial evidence learns from: `arrays` has each control's residuals under `variances`.

    `images` has each person's values, by number, if they are few enough for a refit without each.
    """

    options: ReferenceOptions
    variances: Variances
    arrays: PersonArrays
    images: Mapping[int, Array]

    def precision_without(self, sessions: Array) -> Array:
        return self.variances.precision_without(average(self.variances.means.clipped(sessions) ** 2))

    def refitted_without(self, person: Person) -> tuple["Residuals", Array]:
        """The other people's residuals under a baseline of their own, and this person's first under it."""
        others = PersonArrays([one for one in self.arrays.people if one is not person], {})
        averages = np.array([average(self.images[one.number]) for one in others.people])
        counts, whole = np.count_nonzero(~np.isnan(averages), axis=0).astype("f4"), self.variances.means
        mean = np.where(counts > 0, zero_filled(averages).sum(axis=0) / np.maximum(counts, 1), whole.mean)
        means = replace(whole, counts=counts, mean=mean)
        for one in others.people:
            others.put(one, from_others(means, self.images[one.number], lone=len(others.people) == 1))
        variances = learn_variances(means, map(others.get, others.people))
        return Residuals(self.options, variances, others, {}), means.residual(self.images[person.number][0])
