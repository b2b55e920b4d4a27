"""The design of a group study, from a stack's tables: covariates, groups and pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frugal_cli.io.formats.tables import column_key
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.io.study.covariates import read_covariate
from frugal_cli.io.study.identifiers import id_key, person_of, repeated_among, scanned_again
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

Groups: TypeAlias = dict[str, list[int]]
# A covariate's name, and the category that it marks; None if it is a number.
Term: TypeAlias = tuple[str, str | None]


def rows_of(groups: Groups) -> list[int]:
    return [row for rows in groups.values() for row in rows]


@dataclass(frozen=True, eq=False)
class Covariates:
    """`values` (subjects of the stack, terms), with a 0/1 column for every category and NaN if missing."""

    terms: list[Term]
    values: Array


def require_width(source: str, rows: int, columns: int) -> None:
    """Refuse a design before it is built: its cost grows as the rows times the square of the columns."""
    if columns > (most := min(limits.DESIGN_COLUMNS, limits.DESIGN_VALUES // rows)):
        raise InputError(
            f"{source} makes a design of {columns:,} columns, and the limit for {rows:,} rows is {most:,}. "
            "Join rare categories. People or families have no limit if they are also permtest's --blocks."
        )


def read_covariates(
    stack: Stack,
    names: Sequence[str],
    group_by: str | None,
    *,
    categorical: Sequence[str] = (),
    max_categories: int = limits.FEATURES,
) -> Covariates:
    """Columns of numbers are slopes, unless they are named as `categorical`."""
    keys = [column_key(name) for name in (*names, group_by or "")]
    if len(set(keys)) < len(keys):
        raise InputError(
            f"--covariates {','.join(names)} repeats a column or names the group's. Take it out."
        )
    terms: list[Term] = []
    columns = [np.empty((len(stack), 0))]
    for name in names:
        table = stack.table_with(name)
        covariate, values = read_covariate(
            table,
            name,
            categorical=column_key(name) in map(column_key, categorical),
            # As saved states and the names of outputs have it.
            spelling=str.casefold,
            remedy=f", or give permtest --categorical {name}",
        )
        where = f"{table.path}, column {name!r}"
        terms += [(name, level) for level in covariate.levels or [None]]
        require_width(f"{where},", len(stack), len(terms))
        limits.require_within(where, len(covariate.levels), max_categories, "categories")
        columns.append(covariate.encode(values))
    return Covariates(terms, np.hstack(columns))


def regressors(terms: Sequence[Term], used: Array) -> list[int]:
    """The terms to fit: the numbers, and each category in use but its covariate's first, the baseline."""
    chosen, baselines = [], set()
    for position, (name, level) in enumerate(terms):
        if level is None or (used[position] and name in baselines):
            chosen.append(position)
        elif used[position]:
            baselines.add(name)
    return chosen


def with_covariates(stack: Stack, groups: Groups, covariates: Covariates) -> Groups:
    """The groups without the subjects that lack a covariate, who are named in a warning."""
    lacking = np.isnan(covariates.values)
    for name, column in dict(zip((name for name, _ in covariates.terms), lacking.T, strict=True)).items():
        if names := [stack.ids[row] for row in rows_of(groups) if column[row]]:
            warn("subjects-left-out", f"Left out, with no {name}: {listing(names)}.")
    return {name: [row for row in rows if not lacking[row].any()] for name, rows in groups.items()}


def require_sizes(stack: Stack, groups: Groups, least: int) -> None:
    if min(map(len, groups.values())) < least:
        sizes = listing(f"{name} ({len(rows)})" for name, rows in groups.items())
        raise InputError(
            f"Each group needs at least {least} subjects with data, and {stack.path} leaves: {sizes}. "
            "Fill in what is missing."
        )


def _pair_names(stack: Stack, pair_by: str | None) -> list[str | None] | None:
    if pair_by or any(table.find("pair") for table in stack.tables):
        return stack.table_with(pair_by or "pair").text(pair_by or "pair")
    for table in stack.tables:
        if table.id_column and repeated_among(ids := table.cells(table.id_column)):
            return list(ids)
    return list(map(person_of, stack.ids)) if scanned_again(stack.ids) else None


def in_pairs(stack: Stack, groups: Groups, pair_by: str | None) -> Groups:
    """The two groups reordered so that partners have the same place in each."""
    names = _pair_names(stack, pair_by)
    (first, rows_a), (second, rows_b) = groups.items()
    if names is None:
        if len(rows_a) != len(rows_b):
            raise InputError(
                f"--paired needs groups of one size, and {stack.path} has: {first} ({len(rows_a)}), "
                f"{second} ({len(rows_b)}). Name the column that identifies the pairs with --pair-by."
            )
        warn(
            "matched-by-order",
            f"Paired by order within each group: {stack.ids[rows_a[0]]} with {stack.ids[rows_b[0]]}, and so "
            "on. If that is wrong, name the column that identifies the pairs with --pair-by.",
        )
        return groups
    members: list[dict[str, int]] = [{}, {}]
    for found, (group, rows) in zip(members, groups.items(), strict=True):
        for row in rows:
            if (name := names[row]) is not None and found.setdefault(id_key(name), row) != row:
                raise InputError(f"{stack.path}: the pair {name!r} is twice in group {group}. Keep one.")
    shared = [key for key in members[0] if key in members[1]]
    pairs = {first: [members[0][key] for key in shared], second: [members[1][key] for key in shared]}
    if alone := sorted({*rows_a, *rows_b} - {*pairs[first], *pairs[second]}):
        warn(
            "subjects-left-out",
            f"Left out, with no partner in the other group: {listing(stack.ids[row] for row in alone)}.",
        )
    return pairs


def subset(groups: Groups, kept: set[int], *, paired: bool) -> Groups:
    """The groups with only the `kept` rows; a pair goes if either member does."""
    if paired:
        kept = {row for pair in zip(*groups.values(), strict=True) if kept.issuperset(pair) for row in pair}
    return {name: [row for row in rows if row in kept] for name, rows in groups.items()}
