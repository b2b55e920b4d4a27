"""The exchangeability blocks of `permtest`, from a column or from FSL's design.grp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import Values
from frugal_cli.inference.permutation.levels import MIN_WHOLE_BLOCKS, choose_level, lies_between
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.io.stacks.design_tables import read_subjects
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.io.study.groups import group_key, warn_of_slips
from frugal_cli.io.study.identifiers import person_key, person_of
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import absolute


def is_file(blocks: str | Path | None) -> bool:
    """Whether --blocks names a file and not a column."""
    if isinstance(blocks, str):
        return blocks.lower().endswith((".grp", ".txt", ".csv", ".tsv", ".xlsx", ".npy"))
    return blocks is not None


@dataclass(frozen=True, eq=False)
class BlockLabels:
    """The block of each subject of the stack, from the column or file `name`."""

    name: str
    labels: list[str | None]
    mode: str

    def require_complete(self, stack: Stack, rows: Sequence[int]) -> None:
        """Each of the `rows` needs a block, which is that of the same person's other rows."""
        if lacking := [stack.ids[row] for row in rows if self.labels[row] is None]:
            raise InputError(
                f"These subjects have no {self.name}: {listing(lacking)}. Give each one a block."
            )
        seen: dict[str, str | None] = {}
        labels = self.labels
        if split := [row for row in rows if seen.setdefault(_person(stack, row), labels[row]) != labels[row]]:
            raise InputError(
                f"The scans of {listing(dict.fromkeys(person_of(stack.ids[row]) for row in split))} are in "
                f"several blocks of {self.name}, and would count as independent people. Give each person "
                "one block."
            )

    def of(self, rows: Sequence[int]) -> Blocks:
        numbers: dict[str | None, int] = {}
        return Blocks(np.array([numbers.setdefault(self.labels[row], len(numbers)) for row in rows]))

    def for_test(
        self, name: str, model: LinearModel, rows: Sequence[int], values: Values | None
    ) -> tuple[LinearModel, Blocks | None]:
        """The model and the blocks as `choose_level` has them, unless --block-mode names the level."""
        blocks = self.of(rows)
        if len(blocks.sizes) == 1:
            return model, None
        if self.mode == "auto":
            model, blocks = choose_level(model, blocks, values)
        elif self.mode == "whole":
            blocks = replace(blocks, whole=True)
        elif lies_between(model, blocks) and np.ptp(model.tested, axis=0).any():
            raise InputError(
                f"{name} is the same throughout each block of {self.name}, so no permutation "
                "within blocks can test it. Use --block-mode whole."
            )
        if blocks.whole and len(blocks.sizes) < MIN_WHOLE_BLOCKS:
            raise InputError(
                f"{name} would be tested by exchanging whole blocks, and {self.name} has only "
                f"{len(blocks.sizes)}. If they are FEAT's variance groups or scanners, leave --blocks out."
            )
        return model, blocks


def _from_file(stack: Stack, path: Path) -> list[str | None]:
    matrix = read_subjects(path, stack).matrix
    if matrix.shape[1] != 1 or (matrix % 1).any():
        raise InputError(
            f"{path} must hold one whole number for each of the {len(stack)} subjects of {stack.path}. "
            "Nested blocks are not supported."
        )
    return list(map(str, matrix.ravel()))


def read_blocks(stack: Stack, blocks: str | Path, mode: str) -> BlockLabels:
    if is_file(blocks):
        labels = _from_file(stack, absolute(blocks))
    else:
        table = stack.table_with(str(blocks))
        warn_of_slips(table, str(blocks), of_names=True)
        cells = table.text(str(blocks))
        labels = [cell and group_key(person_key(cell)) for cell in cells]
    return BlockLabels(Path(blocks).name, labels, mode)


def _person(stack: Stack, row: int) -> str:
    table = next((table for table in stack.tables if table.id_column), None)
    if table is None or table.id_column is None:
        return person_key(stack.ids[row])
    return person_key(table.rows[row][table.columns.index(table.id_column)])
