"""The controls behind a reference: who they are, and reading each of them once."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.scan import Measured, Participant, Scan
from frugal_cli.anomaly.structures.controls import MeasuredControls
from frugal_cli.anomaly.units import summarise
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

if TYPE_CHECKING:
    from frugal_cli.anomaly.spatial.controls import SampledControls

# From this many people, a fifth of them set a global mixture's threshold, within the bounds below.
ENOUGH_TO_HOLD_OUT = 10
_MIN_HELD_OUT, _MAX_HELD_OUT = 3, 32
_SAMPLING, _HOLDING_OUT = 0, 1


def _rng(purpose: int, key: str) -> np.random.Generator:
    """Seeded by the ID and not by --seed: fits that are equally good flag different voxels."""
    return np.random.default_rng((purpose, int.from_bytes(hashlib.sha256(key.encode()).digest()[:8])))


class ScanSource(Protocol):
    @property
    def participant(self) -> Participant: ...
    def read(self) -> Scan: ...


@dataclass(frozen=True)
class Control:
    """One scan. It only sets the threshold if it is `held_out`. Format 1 saved no `fingerprint`."""

    participant: Participant
    held_out: bool
    fingerprint: str = ""

    def rng(self) -> np.random.Generator:
        return _rng(_SAMPLING, self.participant.key)


@dataclass(frozen=True, eq=False)
class Controls:
    """What --update needs in place of the controls' images. Scoring needs none of it.

    `fitted` is a sample of the fitted controls' voxels. `left_out` is one of the held-out controls' or, for
    a spatial reference, of each person's scores against the others. Their owners are places in the `roster`.
    `null` has each person's statistics before the covariates scale them.
    """

    roster: Sequence[Control]
    fitted: Reservoir
    left_out: Reservoir
    null: NullDistribution

    @classmethod
    def empty(cls, options: ReferenceOptions) -> "Controls":
        features = len(options.features)
        left_out = Reservoir.empty(1 if options.spatial else features)
        return cls([], Reservoir.empty(features), left_out, NullDistribution.empty())

    @cached_property
    def first_scans(self) -> dict[str, int]:
        """The place of each person's first scan."""
        return {one.participant.person: place for place, one in reversed(list(enumerate(self.roster)))}

    @property
    def covariates(self) -> Array:
        return np.array([one.participant.covariates for one in self.roster], float)

    @property
    def people(self) -> int:
        return len(self.first_scans)


def _held_out_people(people: set[str], roster: Sequence[Control]) -> set[str]:
    """People are held out whole: a second scan of a fitted person would make the threshold too low."""
    known = {one.participant.person for one in roster}
    held = {one.participant.person for one in roster if one.held_out}
    new = sorted(people - known, key=lambda person: _rng(_HOLDING_OUT, person).random())
    total = len(new) + len(known)
    count = min(np.clip(total // 5, _MIN_HELD_OUT, _MAX_HELD_OUT) - len(held), (len(new) + 1) // 2)
    if total >= ENOUGH_TO_HOLD_OUT and count > 0 and len(held) + count >= _MIN_HELD_OUT:
        held.update(new[:count])
    return held


def warn_of_copy(copy: str, original: str, what: str) -> None:
    warn(
        "identical-subjects",
        f"{copy} has the same {what} as {original} and is left out, so that this control counts once. "
        "Check its row in the table.",
    )


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a worker keeps of a scan. `voxels` are all of them, if online EM is to see them."""

    control: Control
    sample: Reservoir
    summary: Scaling
    voxels: Array | None
    on_domain: Array | None
    measured: Measured


def _read(sampler: Callable[[Scan], Array] | None, task: tuple[ScanSource, bool, float]) -> _Reading | str:
    """The control's reading, or what is wrong with it."""
    source, held_out, ceiling = task
    try:
        scan = source.read()
    except InputError as error:
        return str(error)
    control, voxels = Control(scan.participant, held_out, scan.fingerprint()), scan.complete_cases
    return _Reading(
        control,
        Reservoir.draw(voxels, control.rng(), ceiling),
        summarise(scan),
        None if held_out or sampler else voxels,
        sampler(scan) if sampler else None,
        scan.measured,
    )


@dataclass(eq=False)
class ControlReader:
    """Adds the `sources` to `controls`, and to the `sampled` ones of a spatial reference.

    `on_failures` is told, by ID, what is wrong with those that cannot be read.
    """

    sources: Sequence[ScanSource]
    controls: Controls
    options: ReferenceOptions
    scratch: MutableMapping[str, Array]
    workers: Workers
    on_failures: Callable[[Mapping[str, str]], None]
    sampled: "SampledControls | None"

    def __post_init__(self) -> None:
        # The centre and spread of each new control's features, by ID.
        self.summaries: dict[str, Scaling] = {}
        # The structures of each new person's first scan.
        self.measured = MeasuredControls(self.options)

    def read(self) -> Iterator[Array]:
        """The voxels that online EM is to see, one control at a time, before `controls` counts that one."""
        # In order of person and ID, so that not even rounding depends on the order of the rows.
        sources = sorted(self.sources, key=lambda one: (one.participant.person, one.participant.key))
        people, roster = {one.participant.person for one in sources}, self.controls.roster
        held = set() if self.sampled else _held_out_people(people, roster)

        def task(source: ScanSource) -> tuple[ScanSource, bool, float]:
            held_out = source.participant.person in held
            return source, held_out, (self.controls.left_out if held_out else self.controls.fitted).ceiling

        readings = self.workers.map(
            partial(_read, self.sampled.sampler if self.sampled else None), map(task, sources)
        )
        errors, seen = {}, {one.fingerprint: one.participant.id for one in roster}
        for source, reading in zip(sources, track(readings, "Reading controls", len(sources)), strict=True):
            name = source.participant.id
            if isinstance(reading, str):
                errors[name] = reading
            elif seen.setdefault(reading.control.fingerprint, name) != name:
                warn_of_copy(name, seen[reading.control.fingerprint], "voxel values")
            else:
                if reading.voxels is not None:
                    yield reading.voxels
                self._add(reading)
        self.on_failures(errors)
        if not self.summaries:
            raise InputError("The model already counts every one of these controls. List only new ones.")

    def _add(self, reading: _Reading) -> None:
        participant, controls = reading.control.participant, self.controls
        number = len(controls.roster)
        owner = controls.first_scans.get(participant.person, number)
        if reading.control.held_out:
            controls = replace(controls, left_out=controls.left_out.merged(reading.sample, owner))
        else:
            controls = replace(controls, fitted=controls.fitted.merged(reading.sample, owner))
        self.controls = replace(controls, roster=[*controls.roster, reading.control])
        self.summaries[participant.id] = reading.summary
        if owner == number and reading.measured.values:
            self.measured.add(reading.measured)
        if self.sampled and reading.on_domain is not None:
            self.sampled.add(number, participant.person, reading.on_domain)
