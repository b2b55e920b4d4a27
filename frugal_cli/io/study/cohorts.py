"""A cohort: a table with one row per subject and columns of file paths."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.tables import Table, column_key, read_table
from frugal_cli.io.study.groups import select_groups
from frugal_cli.io.study.identifiers import labelled, person_of, session_of
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn

COHORT_TABLE, TEMPLATE_TABLE = "cohort.tsv", "cohort_template.tsv"
LABEL_TABLE = "labels.tsv"
ATLAS_IMAGE = "desc-atlas_dseg.nii.gz"


@dataclass(frozen=True)
class Cohort:
    table: Table
    ids: list[str]

    @property
    def path(self) -> Path:
        return self.table.path

    def __len__(self) -> int:
        return len(self.ids)

    def _cells(self, column: str) -> list[str | None]:
        return self.table.text(column) if self.table.find(column) else [None] * len(self)

    @property
    def people(self) -> list[str]:
        """Whose scan each row is: its `person`, or else its ID less any BIDS session."""
        return [cell or person_of(name) for cell, name in zip(self._cells("person"), self.ids, strict=True)]

    @property
    def sessions(self) -> list[str | None]:
        return [cell or session_of(name) for cell, name in zip(self._cells("session"), self.ids, strict=True)]

    def files(self, column: str) -> list[Path | None]:
        """Each subject's file in a column that must exist; None where the cell is missing."""
        return [None if cell is None else self._locate(cell) for cell in self.table.text(column)]

    def optional_files(self, column: str) -> list[Path | None]:
        return self.files(column) if self.table.find(column) else [None] * len(self)

    def _locate(self, cell: str) -> Path:
        path = self.path.parent / os.path.expanduser(cell)  # noqa: PTH111 (Path's own raises on "~nobody")
        if "\\" in cell and not os.path.lexists(path):
            return self.path.parent / cell.replace("\\", "/")
        return path

    def take(self, rows: Iterable[int]) -> "Cohort":
        chosen = list(rows)
        return Cohort(self.table.take(chosen), [self.ids[row] for row in chosen])

    def with_labels(self, labels: Sequence[str] | None) -> "Cohort":
        """The subjects named by --participant-label, with all their sessions, or everyone."""
        return self.take(labelled(labels, self.ids, self.path, people=self.people)) if labels else self

    def in_group(self, name: str | None, column: str = "group") -> "Cohort":
        return self if name is None else self.take(select_groups(self.table, column, [name])[name])

    def having(self, columns: Sequence[str]) -> "Cohort":
        """The subjects with a value in each of these columns. The others are named in a warning."""
        complete = set(range(len(self)))
        for column in columns:
            if lacking := [row for row, cell in enumerate(self.table.text(column)) if cell is None]:
                names = listing(self.ids[row] for row in lacking)
                warn("subjects-left-out", f"Left out, with no {column} in {self.path.name}: {names}.")
                complete -= set(lacking)
        if not complete:
            raise InputError(
                f"No subject of {self.path} has all of: {listing(columns)}. Fill those columns in."
            )
        return self.take(sorted(complete))

    def having_any(self, columns: Sequence[str]) -> "Cohort":
        """The subjects with a value in at least one of these columns. The others are named in a warning."""
        self.table.require(*columns)
        has = [any(cells) for cells in zip(*map(self._cells, columns), strict=True)]
        if not any(has):
            raise InputError(
                f"No subject of {self.path} has any of: {listing(columns)}. Fill those columns in."
            )
        if lacking := [name for name, kept in zip(self.ids, has, strict=True) if not kept]:
            names = " or ".join(columns)
            warn("subjects-left-out", f"Left out, with no {names} in {self.path.name}: {listing(lacking)}.")
        return self.take(row for row, kept in enumerate(has) if kept)

    @property
    def label_table(self) -> Path | None:
        """The labels.tsv beside the table, or else the table that `preprocess` leaves beside the images."""
        image = next(filter(None, self.optional_files("labels")), None)
        places = [self.path.with_name(LABEL_TABLE)]
        if image and image.name.endswith(ATLAS_IMAGE):
            places.append(image.with_name(image.name.replace(".nii.gz", ".tsv")))
        return next(filter(os.path.lexists, places), None)

    def structure_names(self) -> dict[int, str]:
        return {} if self.label_table is None else read_structure_names(self.label_table)


def with_own_columns(
    row: Mapping[str, Any], own: Mapping[str, Any], taken: Iterable[str] = ()
) -> dict[str, Any]:
    """A row of a table of ours, and then the user's `own` cells, renamed if their column's name is taken."""
    ours = set(map(column_key, (*row, *taken)))
    return {**row, **{f"source_{key}" if column_key(key) in ours else key: cell for key, cell in own.items()}}


def read_structure_names(path: Path) -> dict[int, str]:
    table = read_table(path)
    indices = table.parse("index")
    if not all(index.is_integer() for index in indices) or len(set(indices)) < len(indices):
        raise InputError(f"{table.path}: each index must be a different whole number. Correct the column.")
    return dict(zip(map(int, indices), table.cells("name"), strict=True))


def table_path(source: PathLike) -> Path:
    """A folder stands for its cohort.tsv."""
    path = absolute(source)
    if not os.path.isdir(path):  # noqa: PTH112 (Path's own raises on an overlong name)
        return path
    if not (path / COHORT_TABLE).exists():
        raise InputError(
            f"{path} is a folder with no {COHORT_TABLE}. Give a table, or run `frugal preprocess`."
        )
    return path / COHORT_TABLE


def read_cohort(source: PathLike) -> Cohort:
    table = read_table(table_path(source))
    return Cohort(table, table.ids())
