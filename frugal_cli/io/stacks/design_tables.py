"""Matching a design's rows to a stack's subjects, and the weights of contrasts to the design's columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.fsl_designs import DesignFile, read_design_file
from frugal_cli.io.formats.headers import column_key
from frugal_cli.io.formats.numbers import are_row_numbers
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import log, warn

# What R and pandas call a column of row numbers that they have read back, and columns that have no names.
_INDEX = re.compile(r"X|index|level_0|[Rr]ow")
_PLACEHOLDER = re.compile(r"^(V|X|Var|column_)")


def _counts_rows(file: DesignFile) -> bool:
    """Whether the first of several columns is 0, 1, 2, ... or 1, 2, 3, ..."""
    return file.matrix.shape[1] > 1 and are_row_numbers([f"{value:.15g}" for value in file.matrix[:, 0]])


def _without_index(file: DesignFile, wanted: Sequence[str] = ()) -> DesignFile:
    first = "".join(file.columns[:1])
    if _INDEX.fullmatch(first) and first not in wanted and _counts_rows(file):
        return replace(file, matrix=file.matrix[:, 1:], columns=file.columns[1:])
    return file


def read_subjects(path: PathLike, stack: Stack) -> DesignFile:
    """A design or its blocks, with a row for each subject in the stack's order."""
    file = _without_index(read_design_file(absolute(path), of_subjects=True))
    if file.matrix.shape == (1, len(stack)):
        return DesignFile(file.path, file.matrix.T, [""] * len(stack))
    if file.may_be_numbered and len(file.matrix) == len(stack) + 1:
        file = file.numbered()
    if file.columns and _counts_rows(file):
        warn(
            "row-numbers",
            f"{file.path.name}: {file.columns[0]} counts the rows, yet is fitted as a regressor.",
        )
    if all(file.names):
        return replace(file, matrix=file.matrix[stack.rows_among(file.names, file.path)], names=stack.ids)
    if len(file.matrix) != len(stack):
        raise InputError(
            f"{file.path} has {len(file.matrix)} rows and {stack.path} has {len(stack)} subjects. "
            "Give one row per subject, in the stack's order."
        )
    if file.bare and _counts_rows(file):
        raise InputError(
            f"The first column of {file.path} counts its rows. Remove it; or if it is a regressor, give the "
            "columns names."
        )
    log.info("The rows of %s are taken to be in the order of %s", file.path.name, stack.path.name)
    return file


def _are_named(columns: Sequence[str]) -> bool:
    return all(columns) and not are_row_numbers([_PLACEHOLDER.sub("", name) for name in columns])


def read_weights(path: PathLike, wanted: Sequence[str], owner: Path, *, numbered: bool) -> DesignFile:
    """Contrasts or F tests, with their columns in the order of the names `wanted` by the file `owner`.

    If the design was `numbered` by pandas, a first row of 0 and 1 is a header here too.
    """
    file = _without_index(read_design_file(absolute(path)), wanted)
    if file.may_be_numbered and (numbered or file.matrix.shape[1] > 2):
        file = file.numbered()
        if not numbered:
            warn("layout-assumed", f"The first row of {file.path.name} is taken for the columns' numbers.")
    for key in (str, column_key):
        ours, theirs = list(map(key, file.columns)), list(map(key, wanted))
        if ours and len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
            return replace(file, matrix=np.take(file.matrix, list(map(ours.index, theirs)), axis=1))
    if _are_named(file.columns) and _are_named(wanted):
        raise InputError(
            f"{file.path} has the columns {listing(file.columns, 20)}, and {owner} has "
            f"{listing(wanted, 20)}. Give both the same names, with a weight of 0 where there is none."
        )
    if _are_named(file.columns):
        warn(
            "matched-by-order",
            f"{owner.name} has no names to match, so it is taken to be in the order {listing(file.columns)}.",
        )
    elif _are_named(wanted):
        log.info("The columns of %s are taken to be in the order %s", file.path.name, listing(wanted))
    return file
