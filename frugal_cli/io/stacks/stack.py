"""A stack: one array per subject, streamed, with the table that describes the subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import DTypeLike

from frugal_cli.io.formats.tables import Table, read_table
from frugal_cli.io.stacks import sources, subject_files, table_sources
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.io.study.cohorts import Cohort, table_path
from frugal_cli.io.study.groups import select_groups
from frugal_cli.io.study.identifiers import as_listed, id_key, match_ids, require_distinct
from frugal_cli.io.study.masks import voxels_with_data
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import log, warn
from frugal_cli.runtime.workers import SERIAL, Workers


@dataclass(frozen=True, eq=False)
class Stack:
    """A subject's array has `shape`:

    - .npy, and a cohort of .npy or text files: as stored
    - images: (voxels in the mask, *further axes of the file); surfaces: (vertices, ...)
    - a wide table: (columns,); a long table: (elements,)

    Several features of a cohort or a long table add a last axis. `tables` have one row per subject,
    in the stack's order. Without `has_ids`, `ids` are row numbers from 1.
    """

    path: Path
    ids: list[str]
    has_ids: bool
    shape: tuple[int, ...]
    layout: Layout
    tables: list[Table]
    files: list[Path]
    source: sources.Source
    masks: list[Path]

    def __len__(self) -> int:
        return len(self.ids)

    def subjects(
        self,
        rows: Sequence[int] | None = None,
        *,
        dtype: DTypeLike | None = np.float64,
        workers: Workers = SERIAL,
    ) -> Iterator[tuple[int, Array]]:
        """Each row and its array, one at a time and in the stack's order, whatever the order of `rows`."""
        ascending = list(range(len(self))) if rows is None else sorted(set(rows))
        arrays = self.source.read(ascending, self.layout, workers)
        return ((row, np.asarray(array, dtype)) for row, array in zip(ascending, arrays, strict=True))

    def table_with(self, column: str) -> Table:
        """The table that holds a column: --participants first, then the stack's own."""
        for table in self.tables:
            if table.find(column):
                return table
        found = listing((name for table in self.tables for name in table.columns), 30)
        raise InputError(
            f"There is no column {column!r} for the subjects of {self.path}. The columns found are: {found}. "
            "Name one of those, or give a table that has it with --participants."
        )

    def groups(
        self, column: str, names: Sequence[str] | None, *, count: int | None = None, least: int = 1
    ) -> dict[str, list[int]]:
        return select_groups(self.table_with(column), column, names, count=count, least=least)

    def rows_among(self, ids: Sequence[str], file: Path) -> list[int]:
        """Where each subject is among the `ids` of another file: by name, if the stack has names."""
        table = Table(file, ["participant_id"], [[name] for name in ids], list(range(1, len(ids) + 1)))
        own = next((one.cells(one.id_column) for one in self.tables if one.id_column), [])
        # Several visits of a person repeat an ID, and can be matched only if the order is the same.
        if list(map(id_key, own)) == list(map(id_key, ids)):
            return list(range(len(ids)))
        source = (
            replace(self.source, ids=self.ids)
            if self.has_ids
            else _with_listed_names(self.source, table, self.path)
        )
        return [line - 1 for line in _align(table, source, self.path).lines]

    def restrict(self, keep: Array) -> "Stack":
        """The same data on fewer voxels or vertices."""
        if not keep.any():
            raise InputError(
                f"No {self.layout.element} of {self.path} is left to use. Check the data and their masks."
            )
        return replace(self, layout=self.layout.restrict(keep), shape=(int(keep.sum()), *self.shape[1:]))

    @property
    def lacks_mask(self) -> bool:
        """Whether these are images whose background has not been masked out."""
        return self.layout.grid is not None and not self.masks

    def without_background(self, workers: Workers, *, complete: bool = False) -> "Stack":
        """Images that have no mask, cut to `voxels_with_data`. It takes a pass over them."""
        if not self.lacks_mask:
            return self
        arrays = (array for _, array in self.subjects(dtype=None, workers=workers))
        keep = voxels_with_data((a.reshape(len(a), -1, order="A").T for a in arrays), complete=complete)
        rule = "in every subject and not always zero" if complete else "and not zero in some subject"
        stack = self.restrict(keep)
        warn("no-mask", f"No mask: using the {keep.sum():,} voxels that are finite {rule}.")
        return stack


def _open_source(
    path: Path,
    features: Sequence[str],
    default_features: Sequence[Sequence[str]],
    set_aside: Sequence[str],
    repeated_ids: bool,
    visits: str | None,
    expected: int | None,
) -> sources.Source:
    if source := sources.from_file(path, features, expected):
        return source
    table, features = table_sources.with_measures(read_table(table_path(path)).by_visit(visits), features)
    features = features or next((names for names in default_features if all(map(table.find, names))), [])
    columns = [table.require(name) for name in features]
    if columns and not any(map(table.is_numeric, columns)):
        return subject_files.from_cohort(Cohort(table, table.ids()), columns)
    if keys := table_sources.element_columns(table, [*columns, *set_aside], repeated_ids):
        return table_sources.from_long_table(table, keys, columns, set_aside)
    return table_sources.from_wide_table(table, columns, set_aside, repeated_ids)


def _with_listed_names(source: sources.Source, table: Table, path: Path) -> sources.Source:
    """A file's maps are known by their names, if the table lists subjects by any of those."""
    if not source.names or table.id_column is None or len(set(source.names)) < len(source.names):
        return source
    names = [PureWindowsPath(name).name for name in source.names]
    if not any(owners := as_listed(names, table.ids())):
        warn(
            "matched-by-order",
            f"The names in {path.name} ({listing(names, 3)}) are not IDs of {table.path.name}, so the two "
            "are taken to be in the same order.",
        )
        return source
    ids = [owner or name for owner, name in zip(owners, names, strict=True)]
    require_distinct(ids, path)
    return replace(source, ids=ids)


def _align(table: Table, source: sources.Source, path: Path) -> Table:
    if source.ids is None or table.id_column is None:
        if len(table) != source.count:
            raise InputError(
                f"{table.path} has {len(table)} rows and {path} has {source.count} subjects. "
                "With no IDs to match they go by row order, so the counts must agree."
            )
        if source.table is not None:
            table.require_same_order(source.table)
            lacking = table.path if table.id_column is None else path
            warn(
                "matched-by-order",
                f"{lacking.name} has no participant_id to match, so the rows of {table.path.name} and "
                f"{path.name} are taken to be in the same order.",
            )
        else:
            log.info("The subjects of %s are taken to be in the order of %s", path.name, table.path.name)
        return table
    listed = table.ids()
    rows = match_ids(source.ids, listed, wanted_in=path, source=table.path)
    present = set(map(id_key, source.ids))
    if absent := [name for name in listed if id_key(name) not in present]:
        warn(
            "subjects-left-out",
            f"Left out, in {table.path.name} but with no data in {path.name}: {listing(absent)}.",
        )
    return table.take(rows)


def open_stack(
    stack: PathLike,
    *,
    features: Sequence[str] | None = None,
    default_features: Sequence[Sequence[str]] = (),
    participants: PathLike | None = None,
    mask: PathLike | None = None,
    set_aside: Sequence[str] = (),
    repeated_ids: bool = False,
    visits: str | None = None,
    infer_mask: bool = True,
    workers: Workers = SERIAL,
) -> Stack:
    """Check a stack's tables and headers, ready to stream it.

    With no `features`, a table gives the first set of `default_features` that it has in full. With
    `repeated_ids`, a wide table may have several rows for a subject, each a sample of its own.
    With `visits`, it may have a row for each value of that column, and IDs are like "sub-01 pre".
    `set_aside` names columns that are not measures, such as the group and covariates. Images are
    cut to `mask`, else to the voxels that all the cohort's masks share, else to those with data;
    that last takes a pass over the images, which `infer_mask=False` skips by keeping every voxel.
    """
    path = absolute(stack)
    listed = read_table(participants).by_visit(visits) if participants else None
    expected = len(listed) if listed else None
    source = _open_source(path, features or [], default_features, set_aside, repeated_ids, visits, expected)
    source = _with_listed_names(source, listed, path) if listed else source
    tables = [_align(listed, source, path)] if listed else []
    ids = source.ids
    if ids is None and tables and tables[0].id_column:
        ids = tables[0].ids()
    masks = [absolute(mask)] if mask else source.masks
    opened = Stack(
        path,
        ids or [str(row + 1) for row in range(source.count)],
        ids is not None,
        source.shape,
        source.layout,
        tables + ([source.table] if source.table else []),
        [*source.files, *(table.path for table in tables), *masks],
        source,
        masks,
    )
    for file in masks:
        opened = opened.restrict(
            opened.layout.read_mask(file, source.images[0].path if source.images else path)
        )
    return opened.without_background(workers, complete=True) if infer_mask else opened
