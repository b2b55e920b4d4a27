"""Handing a cohort's controls to the fit, for `fit-reference` and for each fold of `evaluate`."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial

import numpy as np

from frugal_cli.anomaly.fitting import (
    ENOUGH_TO_HOLD_OUT,
    Control,
    Fitted,
    Source,
    learn_reference,
    warn_of_copy,
)
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference, Samples
from frugal_cli.anomaly.spatial.fitting import SpatialLearner
from frugal_cli.io.state.scratch_arrays import ScratchArrays
from frugal_cli.io.study.identifiers import id_key, person_key, scanned_again
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.run import Run

# A fifth of the controls are held out, within these bounds.
MIN_HELD_OUT, MAX_HELD_OUT = 3, 32
_SAMPLING, _HOLDING_OUT = 0, 1


def _subject_seed(purpose: int, subject: str) -> tuple[int, int]:
    """From the ID and not from --seed: fits that are equally good flag different voxels."""
    return purpose, int.from_bytes(hashlib.sha256(id_key(subject).encode()).digest()[:8])


def _without_repeated_files(sources: list[Source]) -> list[Source]:
    """Before any are held out, so that the reference is the one that a clean table gives."""
    first: dict[object, Source] = {}
    for source in sources:
        key: object = source.id
        if isinstance(source, ScanFiles):
            key = tuple(path and path.resolve() for path in (*source.features.values(), source.mask))
        if first.setdefault(key, source) is not source:
            warn_of_copy(source.id, first[key].id, "files")
    return list(first.values())


def _choose_held_out(ids: list[str], earlier: Reference | None) -> set[str]:
    """People are held out whole: a second scan of a fitted person would make the threshold too low."""
    known = set(map(person_key, earlier.controls if earlier else []))
    held = set(map(person_key, earlier.held_out if earlier else []))
    new = sorted(
        set(map(person_key, ids)) - known,
        key=lambda name: np.random.default_rng(_subject_seed(_HOLDING_OUT, name)).random(),
    )
    total = len(new) + len(known)
    count = min(np.clip(total // 5, MIN_HELD_OUT, MAX_HELD_OUT) - len(held), (len(new) + 1) // 2)
    if total >= ENOUGH_TO_HOLD_OUT and count > 0 and len(held) + count >= MIN_HELD_OUT:
        held.update(new[:count])
    return {name for name in ids if person_key(name) in held}


def fit_controls(
    run: Run,
    sources: Sequence[Source],
    options: ReferenceOptions,
    *,
    grid: Grid | None,
    design: Mapping[str, Array],
    earlier: tuple[Reference, Samples] | None = None,
    distant: Reference | None = None,
) -> Fitted:
    """A spatial reference needs the `grid` that the controls share, and their rows of covariates.

    It can be added to an `earlier` reference, or adapted from a `distant` one. Unreadable controls are
    recorded.
    """
    before = earlier[0] if earlier else None
    # In order of ID, so that not even rounding depends on the order of the rows.
    sources = _without_repeated_files(sorted(sources, key=lambda source: id_key(source.id)))
    ids = [source.id for source in sources]
    held = set() if options.spatial else _choose_held_out(ids, before)
    if options.spatial and scanned_again([*ids, *(before.controls if before else [])]):
        warn(
            "repeated-people",
            "Some controls have several sessions, and --spatial leaves out one scan at a time, so "
            "its threshold and p-values are too kind. Keep one session for each control.",
        )
    with closing(ScratchArrays(run.out)) as scratch:
        learner = None
        if options.spatial and grid:
            learner = SpatialLearner(
                grid,
                options,
                scratch,
                design=design,
                earlier=before.spatial if before else None,
                distant=distant,
            )
        return learn_reference(
            [Control(source, _subject_seed(_SAMPLING, source.id), source.id in held) for source in sources],
            options,
            scratch=scratch,
            workers=run.workers,
            on_failures=partial(run.record_failures, subjects=len(sources)),
            learner=learner,
            earlier=earlier,
        )
