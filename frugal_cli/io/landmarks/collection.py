"""A set of subjects with the same landmarks in the same order, and the tables that describe them."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from frugal_cli.io.formats.tables import Table, column_key, read_table
from frugal_cli.io.landmarks.files import file_stem, read_specimens
from frugal_cli.io.landmarks.specimen import Specimen, is_coded
from frugal_cli.io.study.groups import select_groups
from frugal_cli.io.study.identifiers import as_listed, id_key, match_ids, require_distinct
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn

_LARGEST_COORDINATE = 1e30


@dataclass(frozen=True, eq=False)
class LandmarkSet:
    """`shapes` is (subjects, landmarks, dim). `tables` have one row per subject, --participants first."""

    source: str
    ids: list[str]
    labels: list[str]
    shapes: Array
    tables: list[Table]
    files: list[Path]

    def take(self, rows: Sequence[int]) -> "LandmarkSet":
        tables = [table.take(rows) for table in self.tables]
        return replace(
            self, ids=[self.ids[row] for row in rows], shapes=self.shapes[list(rows)], tables=tables
        )

    def group_table(self, column: str) -> tuple[Table, str]:
        """The table and column of the groups. With no `group` column, files or folders may stand for them."""
        for table in self.tables:
            if table.find(column):
                return table, column
        for place in ("file", "folder") if column == "group" else ():
            if 1 < len(set(self.tables[-1].cells(place))) <= len(self.ids) / 2:
                warn("groups-from-files", f"There is no group column, so each {place} is taken as a group.")
                return self.tables[-1], place
        found = listing((name for table in self.tables for name in table.columns), 30)
        raise InputError(
            f"The subjects of {self.source} have no {column!r}, only: {found}. "
            "Name one of those with --group-by, or give a table that has it with --participants."
        )

    def groups(
        self, column: str, names: Sequence[str] | None, *, count: int | None = None, least: int = 1
    ) -> dict[str, list[int]]:
        return select_groups(*self.group_table(column), names, count=count, least=least)


def _require_one_shape(specimens: list[Specimen]) -> None:
    count, dim = Counter(specimen.points.shape for specimen in specimens).most_common(1)[0][0]
    limits.require_within(specimens[0].path, count, limits.LANDMARKS, "landmarks")
    if odd := [specimen for specimen in specimens if specimen.points.shape != (count, dim)]:
        sizes = listing(
            f"{one.name} in {one.path} has {len(one.points)} in {one.points.shape[1]}-D" for one in odd
        )
        raise InputError(
            f"Most subjects have {count} landmarks in {dim}-D, but {sizes}. Give them all the same ones."
        )
    if count < 3:
        raise InputError(
            f"{specimens[0].path} has {count} landmark(s) per subject. A shape needs at least 3."
        )
    for specimen in specimens:
        if (np.abs(specimen.points) > _LARGEST_COORDINATE).any():
            raise InputError(
                f"{specimen.path}: {specimen.name} has an infinite or absurd coordinate. Correct it."
            )


def _is_numbering(labels: Sequence[str]) -> bool:
    """Whether labels such as F-1, F-2 only count the points."""
    return len({re.sub(r"\d+$", "", label) for label in labels}) == 1


def _match_labels(specimens: list[Specimen]) -> tuple[list[Array], list[str]]:
    """Points in one order: by label among subjects with the same labels, and else by position in the file."""
    orders: dict[frozenset[str], Specimen] = {}
    shapes, moved = [], []
    for specimen in specimens:
        keys = [label.casefold() for label in specimen.labels or []]
        if len(set(keys)) < len(specimen.points):
            shapes.append(specimen.points)
            continue
        positions = {key: position for position, key in enumerate(keys)}
        order = [
            positions[label.casefold()] for label in orders.setdefault(frozenset(keys), specimen).labels or []
        ]
        shapes.append(specimen.points[order])
        moved += [specimen.name] if order != sorted(order) else []
    if moved:
        warn(
            "matched-by-name",
            f"Landmarks are matched by name, since their order differs in: {listing(moved)}.",
        )
    if len(orders) > 1:
        _check_namings(list(orders.values()))
    labels = next(iter(orders.values())).labels if len(orders) == 1 else None
    return shapes, labels or [str(number + 1) for number in range(len(shapes[0]))]


def _check_namings(examples: list[Specimen]) -> None:
    """Different names can only be matched by position, which must not contradict the names."""
    seen: dict[str, tuple[int, Specimen]] = {}
    by_file: dict[Path, Specimen] = {}
    for example in examples:
        labels = example.labels or []
        if (other := by_file.setdefault(example.path, example)) is not example:
            raise InputError(
                f"{example.path}: {example.name} and {other.name} differ in the landmarks "
                f"{listing(sorted(set(labels) ^ set(other.labels or [])))}. Give every subject the same ones."
            )
        for position, label in enumerate([] if _is_numbering(labels) else labels):
            known, other = seen.setdefault(label.casefold(), (position, example))
            if known != position:
                raise InputError(
                    f"{label!r} is landmark {position + 1} in {example.path} but {known + 1} in "
                    f"{other.path}, and their other names differ. Give every subject the same names."
                )
    if seen:
        namings = listing(
            (f"{one.path.name} ({', '.join((one.labels or [])[:3])}, ...)" for one in examples), 3
        )
        warn(
            "matched-by-order",
            f"The files name their landmarks differently, so they are matched by order: {namings}.",
        )


def _own_table(specimens: list[Specimen], ids: list[str], paths: list[Path]) -> Table:
    records = [
        {"file": file_stem(one.path), "folder": one.path.parent.name}
        | {column_key(key): value for key, value in one.attributes.items()}
        for one in specimens
    ]
    columns = list(dict.fromkeys(key for record in records for key in record if key != "participantid"))
    rows = [
        [name, *(record.get(key, "") for key in columns)] for name, record in zip(ids, records, strict=True)
    ]
    path = paths[0] if len(paths) == 1 else Path(os.path.commonpath(paths))
    return Table(path, ["participant_id", *columns], rows, list(range(1, len(ids) + 1)))


def _ids_by_image(specimens: list[Specimen], table: Table) -> list[str] | None:
    """The table's IDs for specimens that it knows by their images, in its ID column or in another."""
    images = [specimen.image for specimen in specimens if specimen.image]
    if len(set(images)) < len(specimens) or table.id_column is None:
        return None
    ids = table.ids()
    for column in dict.fromkeys([table.id_column, *table.columns]):
        cells = [PureWindowsPath(cell).name for cell in table.cells(column)]
        if column != table.id_column and (len(set(cells)) < len(cells) or table.is_numeric(column)):
            continue
        if any(owners := as_listed(images, cells)):
            id_of = dict(zip(cells, ids, strict=True))
            return [id_of[owner] if owner else image for owner, image in zip(owners, images, strict=True)]
    return None


def _participants(table: Table, ids: list[str], has_ids: bool, source: str) -> tuple[Table, list[str]]:
    """The table in the subjects' order, and the subjects' IDs as it has them."""
    if table.id_column is None or not has_ids:
        if len(table) != len(ids):
            raise InputError(
                f"{table.path} has {len(table)} rows for the {len(ids)} subjects of {source}. Without IDs on "
                "both sides, rows are matched in order: give it one for each."
            )
        if table.id_column:
            warn(
                "matched-by-order",
                f"The subjects of {source} have no IDs, so they take those of {table.path.name}, in order.",
            )
        return table, table.ids() if table.id_column else ids
    listed = table.ids()
    ids = [owner or name for owner, name in zip(as_listed(ids, listed), ids, strict=True)]
    require_distinct(ids, source)
    rows = match_ids(ids, listed, wanted_in=source, source=table.path)
    if absent := sorted(set(range(len(listed))) - set(rows)):
        warn(
            "subjects-left-out",
            f"Left out, in {table.path.name} with no landmarks: {listing(listed[row] for row in absent)}.",
        )
    return table.take(rows), ids


def _complete(found: LandmarkSet) -> LandmarkSet:
    missing = np.isnan(found.shapes).any(axis=2) | is_coded(found.shapes)
    gaps = [
        f"{found.ids[row]} (landmark {listing((found.labels[i] for i in np.flatnonzero(missing[row])), 4)})"
        for row in np.flatnonzero(missing.any(axis=1))
    ]
    if len(gaps) == len(found.ids):
        raise InputError(
            f"Every subject of {found.source} lacks a landmark: {listing(gaps)}. Remove those landmarks."
        )
    if gaps:
        warn("subjects-left-out", f"Left out, with missing coordinates: {listing(gaps, 50)}.")
    return found.take(np.flatnonzero(~missing.any(axis=1)).tolist())


def read_landmarks(files: PathLike | Sequence[PathLike], participants: PathLike | None = None) -> LandmarkSet:
    """Files, folders or a cohort as one set. Subjects with a missing landmark are named and left out."""
    paths = [absolute(path) for path in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise InputError("No landmark files were given. Give at least one.")
    source = str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    set_aside = [absolute(participants)] if participants else []
    specimens, read = read_specimens(paths, set_aside)
    ids = [specimen.name or "" for specimen in specimens]
    require_distinct(ids, source)
    _require_one_shape(specimens)
    shapes, labels = _match_labels(specimens)
    tables = []
    if participants:
        table = read_table(participants)
        # Specimens that are only numbered have no IDs to match, unless the table uses those numbers.
        listed = set(map(id_key, table.ids())) if table.id_column else set()
        indexed, all_listed = all(one.name_is_index for one in specimens), set(map(id_key, ids)) <= listed
        by_image = _ids_by_image(specimens, table) if indexed or not all_listed else None
        if by_image and not (all_listed and set(map(id_key, by_image)) - listed):
            ids, indexed = by_image, False
        has_ids = not indexed or all_listed
        table, ids = _participants(table, ids, has_ids, source)
        tables.append(table)
    tables.append(_own_table(specimens, ids, paths))
    return _complete(LandmarkSet(source, ids, labels, np.array(shapes), tables, read + set_aside))
