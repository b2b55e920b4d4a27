"""Covariates from a table: a column of numbers is a slope, and a column of text is a category."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.io.formats.numbers import NUMBER
from frugal_cli.io.formats.tables import Table
from frugal_cli.io.study.category_codes import warn_of_codes
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.groups import group_key, warn_of_slips
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

# Each column takes as much memory as the controls' mean image.
_MAX_COLUMNS = 12
_MAX_SEXES = 3
_SEXES = (("f", "female"), ("m", "male"))


def _values(table: Table, name: str, numeric: bool, spelling: Callable[[str], str] = group_key) -> Array:
    """Numbers, with NaN for the missing; or text, with "" for the missing."""
    if not table.find(name):
        return np.full(len(table.rows), np.nan if numeric else "")
    if numeric:
        numbers = table.numbers(name)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    return np.array([spelling(cell) if cell else "" for cell in table.text(name)])


def numbers_or_nan(table: Table, name: str) -> Array:
    """For a column that the user did not ask for, so that a cell such as "adult" is missing and no error."""
    if (column := table.find(name)) and table.is_numeric(column):
        place = table.columns.index(column)
        cells = zip(table.cells(column), table.with_ages_uncapped(column), strict=True)
        kept = [cell if NUMBER.fullmatch(read or "") else "n/a" for cell, read in cells]
        rows = [[*row[:place], cell, *row[place + 1 :]] for row, cell in zip(table.rows, kept, strict=True)]
        with suppress(InputError):
            return _values(replace(table, rows=rows), name, numeric=True)
    return np.full(len(table), np.nan)


def read_covariate(
    table: Table,
    name: str,
    *,
    categorical: bool = False,
    spelling: Callable[[str], str] = group_key,
    remedy: str = "",
) -> tuple[Covariate, Array]:
    """A column's coding and its values. `remedy` is another way to say that its numbers are categories."""
    numeric = table.is_numeric(name) and not categorical
    values = _values(table, name, numeric, spelling)
    if numeric:
        warn_of_codes(name, values, remedy)
        return Covariate(name), values
    if not (levels := set(values.tolist()) - {""}):
        raise InputError(f"{table.path}: column {name!r} is empty. Fill it in, or leave it out.")
    warn_of_slips(table, name)
    return Covariate(name, tuple(sorted(levels))), values


def _define(cohort: Cohort, name: str) -> Covariate:
    covariate, values = read_covariate(cohort.table, name)
    known = np.array(covariate.levels) if covariate.levels else values[~np.isnan(values)]
    if len(set(known)) < 2:
        raise InputError(
            f"{cohort.path}: {name} does not vary among the controls. Leave it out of --covariates."
        )
    return covariate if covariate.levels else Covariate(name, (), float(known.mean()), float(known.std()))


def define_covariates(cohort: Cohort, names: Sequence[str]) -> tuple[Covariate, ...]:
    """The coding of a reference's covariates, from its controls."""
    covariates = tuple(_define(cohort, name) for name in dict.fromkeys(names))
    if (columns := len(by_column(covariates))) > _MAX_COLUMNS:
        raise InputError(
            f"--covariates {','.join(names)} makes {columns} columns, and the limit is {_MAX_COLUMNS}. "
            "Name fewer, or join rare categories."
        )
    return covariates


def with_demographics(cohort: Cohort, covariates: Sequence[Covariate]) -> tuple[Covariate, ...]:
    """The `covariates`, and age and sex if most of the controls have those and they vary."""
    found, ages = {}, numbers_or_nan(cohort.table, "age")
    if 2 * np.isfinite(ages).sum() > len(ages) and np.nanstd(ages) > 0:
        found["age"] = Covariate("age", (), float(np.nanmean(ages)), float(np.nanstd(ages)))
    sexes = _values(cohort.table, "sex", numeric=False)
    if cohort.table.find("sex"):
        warn_of_slips(cohort.table, "sex")
    if (
        2 * np.count_nonzero(sexes) > len(sexes)
        and 1 < len(levels := set(sexes.tolist()) - {""}) <= _MAX_SEXES
    ):
        found["sex"] = Covariate("sex", tuple(sorted(levels)))
    return tuple((found | {one.name: one for one in covariates}).values())


def _as_level(covariate: Covariate, cell: str) -> str:
    """One study's F is another's female, as BIDS allows."""
    key = group_key(cell)
    spellings = next((both for both in _SEXES if key in both and covariate.name == "sex"), ())
    return next((level for level in (key, *spellings) if level in covariate.levels), key)


def design_rows(
    cohort: Cohort, covariates: Sequence[Covariate], *, lenient: bool = False
) -> dict[str, Array]:
    """Each subject's row, with NaN for a value that is missing or unknown; those subjects are named.

    `lenient` is for the norms, whose age and sex the user need not have asked for.
    """
    columns = [np.empty((len(cohort), 0))]
    for one in covariates:
        if lenient and not one.levels:
            values = numbers_or_nan(cohort.table, one.name)
        else:
            values = _values(cohort.table, one.name, not one.levels, partial(_as_level, one))
        columns.append(one.standardise(values))
        if lacking := [cohort.ids[row] for row in np.flatnonzero(np.isnan(columns[-1]).any(axis=1))]:
            known = f" that the reference knows ({listing(one.levels)})" if one.levels else ""
            warn(
                "covariate-missing",
                f"No {one.name}{known} in {cohort.path.name}, so compared with the controls of any "
                f"{one.name}: {listing(lacking)}.",
            )
    return dict(zip(cohort.ids, np.hstack(columns), strict=True))
