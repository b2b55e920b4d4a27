"""Running means, variances, t and regression over a stack, one subject at a time."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from frugal_cli.inference.moments import Moments, regress, welch_t
from frugal_cli.io.stacks.stack import Stack, open_stack
from frugal_cli.io.state.online_stats import Member, RunningState, load_running_state, save_running_state
from frugal_cli.io.study.fingerprints import fingerprint
from frugal_cli.io.study.groups import group_key, read_groups
from frugal_cli.io.study.identifiers import safe_name, scanned_again
from frugal_cli.io.study.plausibility import screened
from frugal_cli.options.online_stats import OnlineStatsOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.online_stats.merge import merge_states, require_alike
from frugal_cli.workflows.shared import designs
from frugal_cli.workflows.shared.designs import Covariates, Groups
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.updates import Update, refuse_counted
from frugal_cli.workflows.shared.workflow import workflow


@workflow(OnlineStatsOptions)
def online_stats(run: Run, options: OnlineStatsOptions) -> Report:
    """The result covers the subjects of the states in `update` and `merge`, and those of `stack`, which may
    then be None. The options that shaped a saved state are taken from it, and cannot change.
    """
    saved, update = _saved_states(run, [*filter(None, [options.update]), *(options.merge or [])])
    options = update.inherit(options, "groups", "group_by")
    options = update.inherit(options, "covariates", ordered=False)
    # Checked but not inherited: a later table may lack some of the saved columns.
    update.option("feature", options.feature, ordered=False)
    state = saved if options.stack is None else _add_stack(run, options.stack, saved, update, options)
    if state is None:
        raise InputError("There is nothing to compute. Give a STACK, or saved states with --merge.")
    _check_outputs(state)
    if (state.groups or state.terms) and (again := scanned_again(state.ids)):
        warn(
            "repeated-people",
            f"The t maps take each session of {listing(again)} for another person, and so are not valid.",
        )

    run.start()
    shown = _write_maps(run, state)
    sizes = Counter(member.group for member in state.members)
    run.metrics |= {
        "subjects": len(state.members),
        "added": len(state.members) - (len(saved.members) if saved else 0),
        "groups": {name: sizes[position] for position, name in enumerate(state.groups)},
        "terms": _terms(state)[0],
        "sites": math.prod(state.shape),
    }
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.online_stats import online_stats_page

        page = online_stats_page(run.metrics, shown, state.layout)
    save_running_state(run.output, state)
    return run.finish(page)


def _saved_states(run: Run, sources: list[PathLike]) -> tuple[RunningState | None, Update]:
    """The saved states as one, and the options that shaped it."""
    state, files = None, []
    for source in sources:
        part, its_files = load_running_state(source)
        state = merge_states(state, part, source) if state else part
        files += its_files
    if state is None:
        return None, Update(run)
    options: dict[str, object] = {
        "groups": state.groups or None,
        "covariates": list(dict.fromkeys(name for name, _ in state.terms)) or None,
    }
    if_used = {"group_by": state.groups and state.group_by, "feature": state.features, "mask": state.masked}
    update = Update(run, files, options | {name: value for name, value in if_used.items() if value})
    update.recall("mask")
    return state, update


def _groups(stack: Stack, group_by: str, names: Sequence[str] | None, partial: bool) -> Groups:
    if not names:
        return {"": list(range(len(stack)))}
    if partial and len(set(map(group_key, names))) == len(names) == 2:
        found = read_groups(stack.table_with(group_by), group_by)
        rows = {group_key(name): members for name, members in found.items()}
        groups = {name: rows.get(group_key(name), []) for name in names}
        if any(groups.values()):
            if others := [name for name, members in found.items() if members not in groups.values()]:
                warn(
                    "subjects-left-out",
                    f"Left out, being neither {' nor '.join(names)}: the groups {listing(others)}.",
                )
            return groups
    return stack.groups(group_by, names, count=2, least=2)


def _add_stack(
    run: Run, path: PathLike, saved: RunningState | None, update: Update, options: OnlineStatsOptions
) -> RunningState:
    stack = open_stack(
        path,
        features=options.feature,
        default_features=[saved.features] if saved and saved.features else [],
        participants=options.participants,
        mask=options.mask,
        set_aside=[options.group_by or "group", *(options.covariates or [])],
        infer_mask=False,
        workers=run.workers,
    )
    run.add_inputs(stack.files)
    if saved is None:
        return replace(_read_part(run, stack, None, options), masked=bool(options.mask))
    part = _read_part(run, update.mask(stack, saved.layout, saved.shape[0], options.mask), saved, options)
    return merge_states(replace(saved, masked=update.has_mask), part, path)


def _read_part(
    run: Run, stack: Stack, saved: RunningState | None, options: OnlineStatsOptions
) -> RunningState:
    """The state of this stack's subjects alone. The design is checked before any of them is read."""
    names, group_by = options.groups, options.group_by or "group"
    if options.group_by and not names:
        names = list(stack.groups(group_by, None, count=2))
    partial, covariate_names = options.partial or saved is not None, options.covariates or []
    covariates = designs.read_covariates(stack, covariate_names, group_by if names else None)
    groups = designs.with_covariates(stack, _groups(stack, group_by, names, partial), covariates)
    rows = designs.rows_of(groups)
    if not rows:
        raise InputError(f"No subject of {stack.path} has all of: {listing(covariate_names)}. Fill them in.")
    if names and not partial:
        designs.require_sizes(stack, groups, 2)
    shape, labels = stack.shape or (1,), list(groups) if names else []
    part = RunningState(
        stack.layout, shape, stack.source.features, group_by, labels, covariates.terms, [], [], False
    )
    if saved is not None:
        require_alike(saved, part, stack.path)
        ids = [stack.ids[row] for row in rows if stack.has_ids]
        refuse_counted(ids, saved.ids, stack.path, "the saved state")
    elif stack.lacks_mask:
        warn("no-mask", "No mask: every voxel is kept, each with the subjects that are finite there.")
    return _accumulate(run, stack, groups, covariates, part)


def _accumulate(
    run: Run, stack: Stack, groups: Groups, covariates: Covariates, part: RunningState
) -> RunningState:
    group_of = {row: position for position, rows in enumerate(groups.values()) for row in rows}
    moments = [Moments.empty(math.prod(part.shape), len(part.terms)) for _ in groups]
    members, double = [], False
    subjects = stack.subjects(list(group_of), dtype=None, workers=run.workers)
    for row, array in track(screened(subjects, stack.ids, stack.source.features), "Reading", len(group_of)):
        values, position = np.ascontiguousarray(array, np.float64).ravel(), group_of[row]
        moments[position] = moments[position].add(values, covariates.values[row])
        members.append(Member(stack.ids[row] if stack.has_ids else None, position, *fingerprint(values)))
        double |= array.dtype == np.float64
    times = Counter(member.digest for member in members if member.telling)
    if copies := [
        stack.ids[row] for row, each in zip(sorted(group_of), members, strict=True) if times[each.digest] > 1
    ]:
        warn(
            "identical-subjects",
            f"These subjects share their very values with another, and are each counted: {listing(copies)}.",
        )
    return replace(part, members=members, moments=moments, double=double)


def _terms(state: RunningState) -> tuple[list[str], list[int]]:
    """The regression's terms as they are named in files, and which of the state's covariates it uses."""
    if not state.terms:
        return [], []
    used = np.any([(group.x_mean * group.count).any(axis=1) for group in state.moments], axis=0)
    chosen = designs.regressors(state.terms, used)
    names = ["_".join(filter(None, state.terms[position])) for position in chosen]
    fixed = ["intercept", state.group_by] if state.groups else ["intercept"]
    return list(map(safe_name, fixed + names)), chosen


def _check_outputs(state: RunningState) -> None:
    terms = [name.casefold() for name in (*_terms(state)[0], "welch")]
    if repeated := {name for name in terms if terms.count(name) > 1}:
        raise InputError(f"Two results would both be named t_{listing(repeated)}. Rename that covariate.")


def _maps(state: RunningState) -> Iterator[tuple[str, Array]]:
    """Each result's name and flat values, made one after another to keep memory down."""
    whole = functools.reduce(Moments.merge, state.moments)
    yield from (("mean", whole.mean), ("variance", whole.variance))
    if (whole.count < len(state.members)).any():
        yield "count", whole.count.astype(np.int32) + np.zeros(len(whole.origin), np.int32)
    del whole
    for name, group in zip(state.groups, state.moments, strict=False):
        yield f"mean_{safe_name(name)}", group.mean
        yield f"variance_{safe_name(name)}", group.variance
    if state.groups:
        yield "t_welch" if state.terms else "t", welch_t(*state.moments)
    if state.terms:
        names, chosen = _terms(state)
        selection = np.eye(len(state.terms))[chosen]
        beta, t = regress([group.widen(selection) for group in state.moments])
        yield from ((f"beta_{name}", values) for name, values in zip(names, beta, strict=True))
        yield from ((f"t_{name}", values) for name, values in zip(names, t, strict=True))
        if state.groups:
            yield "t", t[1]


def _write_maps(run: Run, state: RunningState) -> dict[str, Array]:
    """Write the results, and return those for the page."""
    shown, undefined = {}, []
    columns = state.features if state.shape[1:] == (len(state.features),) else None
    for name, flat in _maps(state):
        values = flat.reshape(state.shape)
        if np.isnan(values).all():
            undefined.append(name)
        if run.settings.html and (flat.size == 1 or name in ("mean", "variance", "t") or name[:2] == "t_"):
            shown[name] = values
        state.layout.write(run.output, name, values, columns=columns, double=state.double)
    if undefined:
        warn(
            "not-determined",
            f"Not determined, for too few subjects or for collinear covariates: {listing(undefined)}.",
        )
    return shown
