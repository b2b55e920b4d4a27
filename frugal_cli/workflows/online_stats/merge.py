"""Joining two states of `online-stats`: the same elements, groups and covariates, and no subject twice."""

import math
from dataclasses import replace

import numpy as np

from frugal_cli.io.formats.tables import column_key
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.io.state.online_stats import RunningState
from frugal_cli.io.study.groups import group_key
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.designs import Term
from frugal_cli.workflows.shared.updates import refuse_counted


def _refuse_copies(state: RunningState, part: RunningState, source: object) -> None:
    """Refuse subjects whose values duplicate a counted subject's.

    Values that could match by chance count as duplicates only if all of them recur and IDs are missing.
    """
    digests = {old.digest for old in state.members}
    anonymous = any(each.id is None for each in (*state.members, *part.members))
    all_recur = anonymous and all(new.digest in digests for new in part.members)
    if copies := [
        new.id or f"number {position}"
        for position, new in enumerate(part.members, 1)
        if new.digest in digests and (new.telling or all_recur)
    ]:
        raise InputError(
            f"{source}: these subjects have the very values of ones already counted: {listing(copies)}. "
            "Give each subject once."
        )


def _element_positions(state: RunningState, part: RunningState, source: object) -> Array | None:
    """Where each of the state's elements is in the part, or -1; None if the two are laid out alike."""
    positions = state.layout.match(part.layout, (state.shape[0], part.shape[0]), source)
    if positions is None or state.shape[1:] != part.shape[1:]:
        raise InputError(
            f"{source} holds {part.layout.describe(part.shape)}, and the saved state "
            f"{state.layout.describe(state.shape)}. Give data of the same kind."
        )
    alike = state.shape == part.shape and np.array_equal(positions, np.arange(part.shape[0]))
    return None if alike else positions


def _at_elements(state: RunningState, positions: Array, layout: Layout) -> RunningState:
    each = math.prod(state.shape[1:])
    flat = np.where(positions[:, None] < 0, -1, positions[:, None] * each + np.arange(each)).ravel()
    moments = [group.gather(flat) for group in state.moments]
    return replace(state, layout=layout, shape=(len(positions), *state.shape[1:]), moments=moments)


def _same_elements(
    state: RunningState, part: RunningState, source: object
) -> tuple[RunningState, RunningState]:
    """Images keep the voxels in both masks, as a single run would; a table's gaps count as missing."""
    positions = _element_positions(state, part, source)
    if positions is None:
        return state, part
    if lacking := int((positions < 0).sum()):
        if not state.layout.is_spatial:
            warn(
                "missing-values",
                f"{source} lacks {lacking:,} of the saved state's elements; they count as missing.",
            )
        elif lacking == len(positions):
            raise InputError(f"The mask of {source} shares no voxel with the saved state's. Check the masks.")
        else:
            warn(
                "voxels-left-out",
                f"{lacking:,} voxels of the saved state are outside the mask of {source}, and are dropped.",
            )
            state = _at_elements(state, np.flatnonzero(positions >= 0), state.layout.restrict(positions >= 0))
            positions = positions[positions >= 0]
    return state, _at_elements(part, positions, state.layout)


def _design(state: RunningState) -> tuple[list[str], set[tuple[str, bool]]]:
    covariates = {(column_key(name), level is None) for name, level in state.terms}
    return list(map(group_key, state.groups)), covariates


def _describe_design(state: RunningState) -> str:
    covariates = dict.fromkeys(
        name + ("" if level is None else " (categories)") for name, level in state.terms
    )
    return f"the groups {listing(state.groups)} and the covariates {listing(covariates)}"


def _all_terms(state: RunningState, part: RunningState) -> list[Term]:
    """The state's covariates, with the categories of both in order."""
    names = {column_key(name): name for name, _ in state.terms}
    terms = {(names[column_key(name)], level) for name, level in (*state.terms, *part.terms)}
    return sorted(terms, key=lambda term: (list(names.values()).index(term[0]), term[1] or ""))


def _with_terms(state: RunningState, terms: list[Term]) -> RunningState:
    if terms == state.terms:
        return state
    wider, own = ([(column_key(name), level) for name, level in each] for each in (terms, state.terms))
    placement = np.array([[float(term == other) for other in own] for term in wider])
    return replace(state, terms=terms, moments=[group.widen(placement) for group in state.moments])


def require_alike(state: RunningState, part: RunningState, source: object) -> None:
    """Refuse a part that cannot join the state. It need not hold any subject yet."""
    if _design(state) != _design(part):
        raise InputError(
            f"{source} has {_describe_design(part)}, and the saved state {_describe_design(state)}. "
            "Use the same ones, or start again with all the subjects."
        )
    ours, theirs = (list(map(column_key, each.features)) for each in (state, part))
    is_wide_table = "feature" in state.layout.keys
    if ours and theirs and ours != theirs and not is_wide_table:
        raise InputError(
            f"{source} gives {listing(part.features)}, and the saved state holds {listing(state.features)}. "
            "Name the same --feature."
        )
    _element_positions(state, part, source)


def merge_states(state: RunningState, part: RunningState, source: object) -> RunningState:
    require_alike(state, part, source)
    refuse_counted(part.ids, state.ids, source, "the saved state")
    _refuse_copies(state, part, source)
    terms = _all_terms(state, part)
    if new := [f"{name} {level}" for name, level in terms if (name, level) not in state.terms]:
        known = listing(f"{name} {level}" for name, level in state.terms if level)
        warn(
            "new-categories",
            f"{source} brings new categories: {listing(new)}. Check that they are not other "
            f"spellings of: {known}.",
        )
    state, part = (_with_terms(each, terms) for each in _same_elements(state, part, source))
    return replace(
        state,
        members=state.members + part.members,
        moments=[ours.merge(theirs) for ours, theirs in zip(state.moments, part.moments, strict=True)],
        double=state.double or part.double,
    )
