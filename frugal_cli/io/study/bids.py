"""Finding each subject's raw scans, in a BIDS folder or through a table."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.images import IMAGE_SUFFIXES, is_image
from frugal_cli.io.formats.opening import read_text
from frugal_cli.io.formats.tables import Table, read_table
from frugal_cli.io.study.cohorts import COHORT_TABLE, Cohort, table_path
from frugal_cli.io.study.identifiers import id_key, labelled, require_distinct
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn

# The other anatomical scans: each one's column, and its suffix in BIDS.
CONTRASTS = {"flair": "FLAIR", "t2w": "T2w"}
_SCAN_COLUMNS = ("t1w", "dwi", "bval", "bvec", "mask")
_SESSION_COLUMNS = ("session_id", "session", "ses")


@dataclass(frozen=True)
class DiffusionRun:
    """`bval` and `bvec` name the files expected beside the image when none was found."""

    dwi: Path
    bval: Path
    bvec: Path
    sidecars: tuple[Path, ...] = ()

    def metadata(self) -> dict[str, Any]:
        """The sidecars' content, with nearer files overriding inherited ones."""
        merged: dict[str, Any] = {}
        for path in self.sidecars:
            text = read_text(path)
            try:
                merged |= json.loads(text)
            except (ValueError, TypeError, RecursionError) as error:
                raise InputError(f"{path} is not a JSON object ({error}). Correct or remove it.") from None
        return merged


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
        diffusion = [path for run in self.runs for path in (run.dwi, run.bval, run.bvec, *run.sidecars)]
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


def _stem(path: Path) -> str:
    suffix = next((end for end in IMAGE_SUFFIXES if path.name.lower().endswith(end)), path.suffix)
    return path.name[: len(path.name) - len(suffix)]


def run_beside(dwi: Path, bval: Path | None = None, bvec: Path | None = None) -> DiffusionRun:
    """A run whose gradient files, where not given, have the image's name."""
    stem = _stem(dwi)
    return DiffusionRun(dwi, bval or dwi.with_name(f"{stem}.bval"), bvec or dwi.with_name(f"{stem}.bvec"))


def _entities(path: Path) -> set[str]:
    return set(_stem(path).split("_")[:-1])


def _inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The files that apply to an image by BIDS's inheritance principle, the nearest last."""
    found = []
    for folder in reversed([place for place in image.parents if place.is_relative_to(root)]):
        named = [*folder.glob(f"dwi{extension}"), *folder.glob(f"[!.]*_dwi{extension}")]
        applying = [path for path in named if _entities(path) <= _entities(image)]
        found += sorted(applying, key=lambda path: (len(_entities(path)), path.name))
    return found


def _images(folder: Path, suffix: str) -> list[Path]:
    """Magnitude images. One stored both compressed and not counts once."""
    paths = [*sorted(folder.glob(f"sub-*_{suffix}.nii")), *sorted(folder.glob(f"sub-*_{suffix}.nii.gz"))]
    once = {_stem(path): path for path in paths}
    parts = {"part-phase", "part-real", "part-imag"}
    return [path for _, path in sorted(once.items()) if not parts & _entities(path)]


def _bids_run(dwi: Path, root: Path) -> DiffusionRun:
    bval, bvec = (next(reversed(_inherited(dwi, root, ending)), None) for ending in (".bval", ".bvec"))
    run = run_beside(dwi, bval, bvec)
    return DiffusionRun(dwi, run.bval, run.bvec, tuple(_inherited(dwi, root, ".json")))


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
    places = [folder, *sorted(place for place in folder.glob("ses-*") if place.is_dir())]
    t1ws = {place: _images(place / "anat", "T1w") for place in places}
    dwis = {place: _images(place / "dwi", "dwi") for place in places}
    scanned = [place for place in places[1:] if t1ws[place] or dwis[place]] or [folder]
    by_session = _rows_by_id(folder / f"{folder.name}_sessions.tsv", tables, sessions=True)
    subjects = []
    for place in scanned:
        session = None if place == folder else place.name
        name = f"{folder.name}_{session}" if len(scanned) > 1 else folder.name
        choices = t1ws[place] or [path for paths in t1ws.values() for path in paths]
        notes = []
        if len(t1ws[place]) > 1:
            notes.append(f"{name} has {len(choices)} T1w scans; the first, {choices[0].name}, is used.")
        elif choices and not t1ws[place]:
            notes.append(f"{name} has no T1w scan in {session}; {choices[0].name} is used.")
        runs = tuple(_bids_run(dwi, folder.parent) for dwi in dwis[place])
        for path in dict.fromkeys(path for run in runs for path in (run.bval, run.bvec)):
            if path.parent != place / "dwi":
                notes.append(f"{name} inherits its gradients from {path}.")
        own = columns | by_session.get(id_key(session or ""), {})
        t1w = choices[0] if choices else None
        contrasts = {}
        for column, suffix in CONTRASTS.items():
            if found := _images(place / "anat", suffix):
                contrasts[column] = found[0]
            if len(found) > 1:
                notes.append(f"{name} has {len(found)} {suffix} scans; the first, {found[0].name}, is used.")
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
    t1w, dwi, bval, bvec, mask = (cohort.optional_files(name) for name in _SCAN_COLUMNS)
    used = [table.id_column, session_column, *map(table.find, (*_SCAN_COLUMNS, *CONTRASTS))]
    scans = {name: cohort.optional_files(name) for name in CONTRASTS}
    subjects, others = [], _other_columns(table, used)
    for row, image in enumerate(dwi):
        # Paths must keep their meaning in a table that lies elsewhere.
        columns = {
            name: str(files[name][row]) if cell and is_image(cell) else cell
            for name, cell in others[row].items()
        }
        runs = () if image is None else (run_beside(image, bval[row], bvec[row]),)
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
