"""The covariates of a spatial reference, read from a cohort's table."""

from collections.abc import Sequence

import numpy as np

from frugal_cli.anomaly.spatial.covariates import Cell, Covariate, design_row
from frugal_cli.io.formats.numbers import NUMBER
from frugal_cli.io.study.category_codes import warn_of_codes
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.groups import group_key
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

# Each column takes as much memory as the controls' mean image.
_MAX_COLUMNS = 12


def _cells(cohort: Cohort, name: str, *, numeric: bool) -> list[Cell]:
    if not cohort.table.find(name):
        return [None] * len(cohort)
    if numeric:
        return [float(value) if np.isfinite(value) else None for value in cohort.table.numbers(name)]
    return [cell and group_key(cell) for cell in cohort.table.text(name)]


def _define(cohort: Cohort, name: str) -> Covariate:
    filled = [cell for cell in cohort.table.text(cohort.table.require(name)) if cell]
    # One typing slip must not turn a column of ages into categories: `numbers` names it.
    numeric = 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) > len(filled)
    known = [cell for cell in _cells(cohort, name, numeric=numeric) if cell is not None]
    if len(set(known)) < 2:
        raise InputError(
            f"{cohort.path}: {name} does not vary among the controls. Leave it out of --covariates."
        )
    if not numeric:
        return Covariate(name, tuple(sorted(map(str, set(known)))))
    values = np.array(known, float)
    warn_of_codes(name, values)
    return Covariate(name, (), float(values.mean()), float(values.std()))


def define_covariates(cohort: Cohort, names: Sequence[str]) -> tuple[Covariate, ...]:
    """Columns of numbers are slopes, and columns of text are categories."""
    covariates = tuple(_define(cohort, name) for name in dict.fromkeys(names))
    if (columns := len(design_row(covariates, {}))) > _MAX_COLUMNS:
        raise InputError(
            f"--covariates {','.join(names)} makes {columns} columns, and the limit is {_MAX_COLUMNS}. "
            "Name fewer, or join rare categories."
        )
    return covariates


def design_rows(cohort: Cohort, covariates: Sequence[Covariate]) -> dict[str, Array]:
    """Each subject's row, with NaN for a value that is missing or unknown; those subjects are named."""
    cells = {one.name: _cells(cohort, one.name, numeric=not one.levels) for one in covariates}
    for one in covariates:
        pairs = zip(cohort.ids, cells[one.name], strict=True)
        if lacking := [name for name, cell in pairs if np.isnan(one.columns(cell)).any()]:
            known = f" that the reference knows ({listing(one.levels)})" if one.levels else ""
            warn(
                "covariate-missing",
                f"No {one.name}{known} in {cohort.path.name}, so taken as the average control in that "
                f"respect: {listing(lacking)}.",
            )
    return {
        name: design_row(covariates, {column: values[row] for column, values in cells.items()})
        for row, name in enumerate(cohort.ids)
    }
