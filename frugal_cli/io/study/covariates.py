"""Covariates from a table: a column of numbers is a slope, and a column of text is a category."""

from collections.abc import Callable, Sequence

import numpy as np

from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.io.formats.tables import Table
from frugal_cli.io.study.category_codes import warn_of_codes
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.groups import group_key
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

# Each column takes as much memory as the controls' mean image.
_MAX_COLUMNS = 12


def _values(table: Table, name: str, numeric: bool, spelling: Callable[[str], str] = group_key) -> Array:
    """Numbers, with NaN for the missing; or text, with "" for the missing."""
    if not table.find(name):
        return np.full(len(table.rows), np.nan if numeric else "")
    if numeric:
        numbers = table.numbers(name)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    return np.array([spelling(cell) if cell else "" for cell in table.text(name)])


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


def design_rows(cohort: Cohort, covariates: Sequence[Covariate]) -> dict[str, Array]:
    """Each subject's row, with NaN for a value that is missing or unknown; those subjects are named."""
    columns = [np.empty((len(cohort), 0))]
    for one in covariates:
        columns.append(one.standardise(_values(cohort.table, one.name, numeric=not one.levels)))
        if lacking := [cohort.ids[row] for row in np.flatnonzero(np.isnan(columns[-1]).any(axis=1))]:
            known = f" that the reference knows ({listing(one.levels)})" if one.levels else ""
            warn(
                "covariate-missing",
                f"No {one.name}{known} in {cohort.path.name}, so taken as the average control in that "
                f"respect: {listing(lacking)}.",
            )
    return dict(zip(cohort.ids, np.hstack(columns), strict=True))
