"""Finding each subject's raw scans, in a BIDS folder or through a table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.images import is_image
from frugal_cli.io.formats.tables import Table, read_table
from frugal_cli.io.study.bids_files import (
    entities,
    field_maps_for,
    inherited,
    is_ignored,
    is_scanner_map,
    magnitude_images,
    read_sidecars,
    stem,
)
from frugal_cli.io.study.cohorts import COHORT_TABLE, Cohort, table_path
from frugal_cli.io.study.identifiers import id_key, labelled, require_distinct
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn

# The other anatomical scans: each one's column, and its suffix in BIDS.
CONTRASTS = {"flair": "FLAIR", "t2w": "T2w"}
_DIFFUSION_COLUMNS = ("dwi", "bval", "bvec", "dwi_reverse", "bval_reverse", "bvec_reverse")
_SCAN_COLUMNS = ("t1w", "mask", *CONTRASTS, *_DIFFUSION_COLUMNS)
# As a sidecar names them. Columns match whatever their case and underscores.
_ACQUISITION_COLUMNS = ("PhaseEncodingDirection", "TotalReadoutTime")
_SESSION_COLUMNS = ("session_id", "session", "ses")


@dataclass(frozen=True)
class DiffusionRun:
    """`bval` and `bvec` name the files expected beside the image when none was found.

    `stated` holds what a table says in place of a sidecar. `opposite` marks the table's dwi_reverse,
    whose phase direction is that of its dwi, reversed.
    """

    dwi: Path
    bval: Path
    bvec: Path
    sidecars: tuple[Path, ...] = ()
    field_maps: tuple["DiffusionRun", ...] = ()
    stated: tuple[tuple[str, Any], ...] = ()
    opposite: bool = False

    def metadata(self) -> dict[str, Any]:
        """The sidecars' content, with nearer files overriding inherited ones."""
        return read_sidecars(self.sidecars) | dict(self.stated)

    @property
    def files(self) -> list[Path]:
        linked = [path for epi in self.field_maps for path in (epi.dwi, *epi.sidecars)]
        return [self.dwi, self.bval, self.bvec, *self.sidecars, *linked]


@dataclass(frozen=True)
class Subject:
    """One person in one session. `id` names the session only for those who have several."""

    id: str
    participant: str
    session: str | None
    t1w: Path | None
    runs: tuple[DiffusionRun, ...] = ()
    mask: Path | None = None
    columns: dict[str, str | None] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    contrasts: dict[str, Path] = field(default_factory=dict)

    @property
    def files(self) -> list[Path]:
        diffusion = [path for run in self.runs for path in run.files]
        return [
            path for path in (self.t1w, self.mask, *self.contrasts.values(), *diffusion) if path is not None
        ]


@dataclass(frozen=True)
class RawDataset:
    """`tables` are the files that the subjects' `columns` came from."""

    source: Path
    subjects: list[Subject]
    tables: list[Path]

    def with_labels(self, labels: Sequence[str] | None) -> list[Subject]:
        """The subjects named by --participant-label, with all their sessions, or everyone."""
        if not labels:
            return self.subjects
        return [
            self.subjects[row] for row in labelled(labels, [one.id for one in self.subjects], self.source)
        ]


def run_beside(dwi: Path, bval: Path | None = None, bvec: Path | None = None) -> DiffusionRun:
    """A run whose gradient files, where not given, and sidecar have the image's name."""
    own_bval, own_bvec, sidecar = (
        dwi.with_name(f"{stem(dwi)}.{ending}") for ending in ("bval", "bvec", "json")
    )
    return DiffusionRun(dwi, bval or own_bval, bvec or own_bvec, (sidecar,) * os.path.lexists(sidecar))


def _bids_run(image: Path, root: Path) -> DiffusionRun:
    bval, bvec = (next(reversed(inherited(image, root, ending)), None) for ending in (".bval", ".bvec"))
    return replace(run_beside(image, bval, bvec), sidecars=tuple(inherited(image, root, ".json")))


def _bids_runs(name: str, images: list[Path], root: Path, notes: list[str]) -> tuple[DiffusionRun, ...]:
    runs = []
    for image in images:
        if is_ignored(image, root):
            notes.append(f"{name}: {image.name} is left out, as .bidsignore lists it.")
        elif is_scanner_map(image, root):
            notes.append(f"{name}: {image.name} is left out, as it is a map that the scanner computed.")
        else:
            field_maps = tuple(_bids_run(epi, root) for epi in field_maps_for(image, root))
            runs.append(replace(_bids_run(image, root), field_maps=field_maps))
    for path in dict.fromkeys(
        path for run in runs for path in (run.bval, run.bvec) if path.parent != run.dwi.parent
    ):
        notes.append(f"{name} inherits its gradients from {path}.")
    return tuple(runs)


def _anatomical(folder: Path, root: Path, *suffixes: str) -> list[Path]:
    """The best first: not in .bidsignore, without a contrast agent, and of the earlier suffix."""
    found = [path for suffix in suffixes for path in magnitude_images(folder / "anat", suffix)]
    return sorted(found, key=lambda path: (is_ignored(path, root), "ce" in entities(path)))


def _other_columns(table: Table, used: Sequence[str | None]) -> list[dict[str, str | None]]:
    columns = {name: table.carried(name) for name in table.columns if name not in used}
    return [{name: cells[row] for name, cells in columns.items()} for row in range(len(table))]


def _rows_by_id(path: Path, tables: list[Path], *, sessions: bool) -> dict[str, dict[str, str | None]]:
    if not os.path.lexists(path):
        return {}
    tables.append(path)
    table = read_table(path)
    ids = table.cells(table.require(*_SESSION_COLUMNS)) if sessions else table.ids()
    used = [table.id_column, table.find(*_SESSION_COLUMNS) if sessions else None]
    return dict(zip(map(id_key, ids), _other_columns(table, used), strict=True))


def _bids_sessions(folder: Path, columns: dict[str, str | None], tables: list[Path]) -> list[Subject]:
    root, places = folder.parent, [folder, *sorted(place for place in folder.glob("ses-*") if place.is_dir())]
    t1ws = {place: _anatomical(place, root, "T1w", "UNIT1") for place in places}
    dwis = {place: magnitude_images(place / "dwi", "dwi") for place in places}
    scanned = [place for place in places[1:] if t1ws[place] or dwis[place]] or [folder]
    by_session = _rows_by_id(folder / f"{folder.name}_sessions.tsv", tables, sessions=True)
    subjects = []
    for place in scanned:
        session = None if place == folder else place.name
        name = f"{folder.name}_{session}" if len(scanned) > 1 else folder.name
        choices = t1ws[place] or [path for paths in t1ws.values() for path in paths]
        t1w, notes, contrasts = choices[0] if choices else None, [], {}
        if len(t1ws[place]) > 1:
            notes.append(f"{name} has {len(choices)} T1w scans; the first, {choices[0].name}, is used.")
        elif choices and not t1ws[place]:
            notes.append(f"{name} has no T1w scan in {session}; {choices[0].name} is used.")
        if t1w and "ce" in entities(t1w):
            notes.append(
                f"{name}: {t1w.name} has a contrast agent, so it cannot be compared with plain T1w scans."
            )
        for column, suffix in CONTRASTS.items():
            if found := _anatomical(place, root, suffix):
                contrasts[column] = found[0]
            if len(found) > 1:
                notes.append(f"{name} has {len(found)} {suffix} scans; the first, {found[0].name}, is used.")
        runs = _bids_runs(name, dwis[place], root, notes)
        own = columns | by_session.get(id_key(session or ""), {})
        subjects.append(Subject(name, folder.name, session, t1w, runs, None, own, tuple(notes), contrasts))
    return subjects


def _read_bids(root: Path, folders: list[Path]) -> RawDataset:
    tables: list[Path] = []
    listed = _rows_by_id(root / "participants.tsv", tables, sessions=False)
    if tables and (absent := [folder.name for folder in folders if id_key(folder.name) not in listed]):
        warn(
            "not-in-participants", f"Not in {tables[0]}, so its columns are n/a for them: {listing(absent)}."
        )
    if unscanned := listed.keys() - {id_key(folder.name) for folder in folders}:
        warn("subjects-left-out", f"Listed in {tables[0]}, but with no folder: {listing(sorted(unscanned))}.")
    subjects = [
        subject
        for folder in folders
        for subject in _bids_sessions(folder, listed.get(id_key(folder.name), {}), tables)
    ]
    return RawDataset(root, subjects, tables)


def _listed_runs(cohort: Cohort) -> list[tuple[DiffusionRun, ...]]:
    table = cohort.table
    stated = {
        key: table.numbers(key).tolist() if key == "TotalReadoutTime" else table.text(key)
        for key in _ACQUISITION_COLUMNS
        if table.find(key)
    }
    files, listed = {name: cohort.optional_files(name) for name in _DIFFUSION_COLUMNS}, []
    for row in range(len(table)):
        dwi, bval, bvec, reverse, reverse_bval, reverse_bvec = (
            files[name][row] for name in _DIFFUSION_COLUMNS
        )
        said = tuple((key, cells[row]) for key, cells in stated.items() if table.text(key)[row] is not None)
        runs = [replace(run_beside(dwi, bval, bvec), stated=said)] if dwi else []
        if runs and reverse:
            other = run_beside(reverse, reverse_bval, reverse_bvec)
            runs.append(replace(other, stated=said, opposite=True))
        listed.append(tuple(runs))
    return listed


def _read_listed(path: Path) -> RawDataset:
    table = read_table(path)
    table.require("t1w")
    people = table.ids(distinct=False)
    session_column = table.find(*_SESSION_COLUMNS)
    cells = table.text(session_column) if session_column else [None] * len(table)
    sessions = [cell and f"ses-{cell.removeprefix('ses-')}" for cell in cells]
    keys = list(map(id_key, people))
    ids = [
        f"{person}_{session}" if session and keys.count(key) > 1 else person
        for person, session, key in zip(people, sessions, keys, strict=True)
    ]
    require_distinct(ids, path)
    cohort = Cohort(table, ids)
    files = {name: cohort.optional_files(name) for name in table.columns}
    t1w, mask = map(cohort.optional_files, ("t1w", "mask"))
    used = [table.id_column, session_column, *map(table.find, _SCAN_COLUMNS)]
    scans = {name: cohort.optional_files(name) for name in CONTRASTS}
    subjects, others = [], _other_columns(table, used)
    for row, runs in enumerate(_listed_runs(cohort)):
        # Paths must keep their meaning in a table that lies elsewhere.
        columns = {
            name: str(files[name][row]) if cell and is_image(cell) else cell
            for name, cell in others[row].items()
        }
        contrasts = {name: file for name in CONTRASTS if (file := scans[name][row])}
        subjects.append(
            Subject(ids[row], people[row], sessions[row], t1w[row], runs, mask[row], columns, (), contrasts)
        )
    return RawDataset(path, subjects, [path])


def read_study(source: PathLike) -> RawDataset:
    """The subjects of a BIDS folder, or of a table with a column `t1w` and optionally other scans."""
    root = absolute(source)
    if os.path.isdir(root):  # noqa: PTH112 (Path's own raises on an overlong name)
        folders = sorted(place for place in root.glob("sub-*") if place.is_dir())
        if any(any(folder.glob(pattern)) for folder in folders for pattern in ("anat", "dwi", "ses-*")):
            return _read_bids(root, folders)
        if not (root / COHORT_TABLE).exists():
            raise InputError(
                f"{root} has no sub-*/anat folders and no {COHORT_TABLE}. Give the top of a BIDS folder, "
                "or a table with the columns participant_id and t1w."
            )
    return _read_listed(table_path(root))
