"""The exchangeability blocks of `permtest`, from a column or from FSL's design.grp."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.statistics.regression import fit
from frugal_cli.io.formats.fsl_designs import read_design_file
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.io.study.groups import group_key
from frugal_cli.io.study.identifiers import person_key, person_of
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import absolute
from frugal_cli.workflows.permtest.design import Contrast

_MIN_WHOLE_BLOCKS = 4


def is_file(blocks: str | Path | None) -> bool:
    """Whether --blocks names a file and not a column."""
    if isinstance(blocks, str):
        return blocks.lower().endswith((".grp", ".txt", ".csv", ".tsv", ".npy"))
    return blocks is not None


@dataclass(frozen=True, eq=False)
class BlockLabels:
    """The block of each subject of the stack, from the column or file `name`."""

    name: str
    labels: list[str | None]
    mode: str

    def for_contrast(self, contrast: Contrast, rows: Sequence[int]) -> Blocks | None:
        """Rows move within blocks, unless what is tested is the same throughout each block."""
        numbers: dict[str | None, int] = {}
        within = Blocks(np.array([numbers.setdefault(self.labels[row], len(numbers)) for row in rows]))
        if len(numbers) == 1:
            return None
        present = np.ones((len(rows), 1), bool)
        adjusted = fit(contrast.nuisance, contrast.tested, present, robust=False)
        between = any(
            np.allclose(within.means(columns, present), columns, rtol=0, atol=1e-6 * np.abs(columns).max())
            for columns in (contrast.tested, adjusted.basis[-adjusted.rank :, :, 0].T)
        )
        if self.mode == "within":
            if between and np.ptp(contrast.tested, axis=0).any():
                raise InputError(
                    f"{contrast.name} is the same throughout each block of {self.name}, so no permutation "
                    "within blocks can test it. Use --block-mode whole."
                )
            return within
        if not between and self.mode == "auto":
            return within
        if len(numbers) < _MIN_WHOLE_BLOCKS:
            raise InputError(
                f"{contrast.name} would be tested by exchanging whole blocks, and {self.name} has only "
                f"{len(numbers)}. If they are FEAT's variance groups or scanners, leave --blocks out."
            )
        return Blocks(within.labels, whole=True)


def _from_file(stack: Stack, path: Path) -> list[str | None]:
    matrix: Array = read_design_file(path).matrix
    if matrix.size != len(stack) or 1 not in matrix.shape or (matrix % 1).any():
        raise InputError(
            f"{path} must hold one whole number for each of the {len(stack)} subjects of {stack.path}. "
            "Nested blocks are not supported."
        )
    return list(map(str, matrix.ravel()))


def read_blocks(stack: Stack, blocks: str | Path, mode: str, rows: Sequence[int]) -> BlockLabels:
    if is_file(blocks):
        labels = _from_file(stack, absolute(blocks))
    else:
        cells = stack.table_with(str(blocks)).text(str(blocks))
        labels = [cell and group_key(person_key(cell)) for cell in cells]
    if lacking := [stack.ids[row] for row in rows if labels[row] is None]:
        raise InputError(f"These subjects have no {blocks}: {listing(lacking)}. Give each one a block.")
    seen: dict[str, str | None] = {}
    if split := [row for row in rows if seen.setdefault(_person(stack, row), labels[row]) != labels[row]]:
        raise InputError(
            f"The scans of {listing(dict.fromkeys(person_of(stack.ids[row]) for row in split))} are in "
            f"several blocks of {blocks}, and would count as independent people. Give each person one block."
        )
    return BlockLabels(Path(blocks).name, labels, mode)


def _person(stack: Stack, row: int) -> str:
    table = next((table for table in stack.tables if table.id_column), None)
    if table is None or table.id_column is None:
        return person_key(stack.ids[row])
    return person_key(table.rows[row][table.columns.index(table.id_column)])
