"""A design for `permtest` from FSL's files, or from tables."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.statistics.regression import dependent_columns, partition, spans
from frugal_cli.io.formats.fsl_designs import DesignFile
from frugal_cli.io.stacks.design_tables import read_subjects, read_weights
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.permtest.design import EVERYONE, INTERCEPT, Contrast, Model, require_full_rank
from frugal_cli.workflows.shared.designs import Groups, rows_of


@dataclass(frozen=True, eq=False)
class FileDesign:
    """`tests` are each output key's name and rows of contrasts. A key that starts with f is an F test."""

    groups: Groups
    file: DesignFile
    tests: dict[str, tuple[str, Array]]
    demean: bool

    def model(self, groups: Groups) -> Model:
        matrix = self.file.matrix[rows_of(groups)]
        names = [f"column {k + 1}" for k in range(matrix.shape[1])]
        names = [f"{name} ({own})" for name, own in zip(names, self.file.columns, strict=False)] or names
        columns, constant = dict(zip(names, matrix.T, strict=True)), np.ones((len(matrix), 1))
        require_full_rank(columns, str(self.file.path))
        if not (has_constant := spans(matrix, constant, rounded=True)) and not self.demean:
            warn(
                "no-intercept",
                f"No columns of {self.file.path.name} add up to a constant, so the data are taken to have a "
                "mean of 0. Unless they do, add --demean.",
            )
        added = constant[:, : int(self.demean and not has_constant)]
        if added.size:
            require_full_rank(columns := columns | {INTERCEPT: constant[:, 0]}, str(self.file.path))
        contrasts = []
        for key, (name, weights) in self.tests.items():
            tested, nuisance = partition(matrix, weights)
            whole = np.hstack([tested, nuisance])
            if self.demean and spans(whole, constant) and not spans(nuisance, constant, rounded=True):
                raise InputError(f"{name} tests the mean, which --demean removes. Leave one of them out.")
            # Columns of 0 and ±1 mark groups, whether or not they have been centred.
            of_groups = all(len(np.unique(column)) <= 3 for column in matrix.T[weights.any(axis=0)])
            kind, own = "F" if key[0] == "f" else "contrast", key if len(self.tests) > 1 else ""
            contrasts.append(Contrast(name, kind, tested, np.hstack([added, nuisance]), of_groups, own))
        return Model(columns, contrasts)


def _f_tests(path: PathLike, contrasts: DesignFile, numbered: bool) -> dict[str, tuple[str, Array]]:
    file, tests = read_weights(path, contrasts.names, contrasts.path, numbered=numbered), {}
    if file.matrix.shape[1] != len(contrasts.matrix) or not np.isin(file.matrix, (0, 1)).all():
        raise InputError(
            f"{file.path} must have a 0 or a 1 for each of the {len(contrasts.matrix)} contrasts of "
            f"{contrasts.path.name}, in one row per F test. Write it again."
        )
    for number, row in enumerate(file.matrix, 1):
        members, weights = listing(np.flatnonzero(row) + 1), contrasts.matrix[row == 1]
        if not len(weights) or dependent_columns(weights.T):
            raise InputError(
                f"{file.path}: F test {number} needs contrasts that do not follow from each other, and has: "
                f"{members}. Correct that row."
            )
        tests[f"f{number}"] = f"F test of contrasts {members}", weights
    return tests


def file_design(
    stack: Stack, design: PathLike, contrast: PathLike, f_tests: PathLike | None, *, demean: bool
) -> FileDesign:
    file = read_subjects(design, stack)
    numbered = file.columns[:1] == ("0",)
    contrasts = read_weights(contrast, file.columns, file.path, numbered=numbered)
    if contrasts.matrix.shape[1] != file.matrix.shape[1]:
        raise InputError(
            f"{contrasts.path} has {contrasts.matrix.shape[1]} columns and {file.path} has "
            f"{file.matrix.shape[1]}. Give each contrast one weight per column of the design."
        )
    tests = {}
    for number, (name, weights) in enumerate(zip(contrasts.names, contrasts.matrix, strict=True), 1):
        if not weights.any():
            raise InputError(
                f"{contrasts.path}: contrast {number} is 0 in every column. Correct or remove it."
            )
        tests[f"t{number}"] = name or f"contrast {number}", weights[None]
    if f_tests is not None:
        tests |= _f_tests(f_tests, contrasts, numbered)
    return FileDesign({EVERYONE: list(range(len(stack)))}, file, tests, demean)
