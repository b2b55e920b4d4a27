"""Finding each subject's scans, in a BIDS folder, another pipeline's folder, or a table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.gradients import read_gradients
from frugal_cli.io.formats.images import ImageFile, is_image
from frugal_cli.io.formats.tables import Table, read_table
from frugal_cli.io.study import other_pipelines
from frugal_cli.io.study.bids_files import (
    BidsFolder,
    entities,
    has_contrast_agent,
    images_of,
    is_ignored,
    magnitude_images,
    read_sidecars,
    sidecar_beside,
    stem,
    suffix_of,
)
from frugal_cli.io.study.cohorts import COHORT_TABLE, Cohort, table_path
from frugal_cli.io.study.identifiers import id_key, labelled, person_of, require_distinct, session_of
from frugal_cli.io.study.other_pipelines import in_own_space, pipeline_of
from frugal_cli.mri.dwi.gradients import B0_THRESHOLD, Gradients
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
# The scans that can show the opposite phase direction.
_SPIN_ECHO_SUFFIXES = ("epi", "sbref", "dwi")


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

    def gradients(self, image: ImageFile, b0_threshold: float = B0_THRESHOLD) -> Gradients:
        """QSIPrep's .bvec does not follow FSL's convention."""
        voxel_axes = pipeline_of(self.dwi) == other_pipelines.QSIPREP
        return read_gradients(image, self.bval, self.bvec, b0_threshold=b0_threshold, voxel_axes=voxel_axes)

    @property
    def files(self) -> list[Path]:
        linked = [path for epi in self.field_maps for path in (epi.dwi, *epi.sidecars)]
        return [self.dwi, self.bval, self.bvec, *self.sidecars, *linked]


@dataclass(frozen=True)
class Subject:
    """One person in one session. `id` names the session only for those who have several.

    `labels` are the user's own structures. `unread` are scans in the folder that frugal has no use for.
    """

    id: str
    participant: str
    session: str | None
    t1w: Path | None
    runs: tuple[DiffusionRun, ...] = ()
    mask: Path | None = None
    columns: dict[str, str | None] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    contrasts: dict[str, Path] = field(default_factory=dict)
    labels: Path | None = None
    unread: tuple[Path, ...] = ()

    @property
    def files(self) -> list[Path]:
        diffusion = [path for run in self.runs for path in run.files]
        return list(filter(None, (self.t1w, self.mask, *self.contrasts.values(), *diffusion, self.labels)))

    @property
    def pipelines(self) -> dict[str, str]:
        """The other pipeline that made the `t1w` or the `dwi`, for each that is not raw."""
        scans = {"t1w": self.t1w, "dwi": self.runs[0].dwi if self.runs else None}
        return {kind: name for kind, path in scans.items() if (name := pipeline_of(path))}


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
    own_bval, own_bvec, in_world = (dwi.with_name(f"{stem(dwi)}.{end}") for end in ("bval", "bvec", "b"))
    if bvec in (None, own_bvec) and pipeline_of(dwi) == other_pipelines.QSIPREP and in_world.exists():
        bvec = in_world
    return DiffusionRun(dwi, bval or own_bval, bvec or own_bvec, sidecar_beside(dwi))


def _agent_notes(name: str, scan: Path | None, sidecars: Sequence[Path]) -> list[str]:
    if scan is None or not has_contrast_agent(scan, sidecars):
        return []
    return [f"{name}: {scan.name} is marked as having a contrast agent, so it is unlike plain scans."]


class _Session:
    """Chooses among the scans of one session. `notes` say why, and `named` are the scans they account for."""

    def __init__(self, bids: BidsFolder, place: Path) -> None:
        self.bids, self.place = bids, place
        self.notes: list[str] = []
        self.named: list[Path] = []
        self.t1ws = self._anatomical("T1w", "UNIT1")
        self.contrasts = {name: found for name, end in CONTRASTS.items() if (found := self._anatomical(end))}
        self.dwis = in_own_space(magnitude_images(place / "dwi", "dwi"))

    def _anatomical(self, *suffixes: str) -> list[Path]:
        found = [path for suffix in suffixes for path in magnitude_images(self.place / "anat", suffix)]
        return in_own_space(found)

    def _drawbacks(self, scan: Path) -> dict[str, bool]:
        """The worst first."""
        return {
            "is in .bidsignore": is_ignored(scan, self.bids.root),
            "has a contrast agent": has_contrast_agent(scan, self.bids.inherited(scan)),
            "is named as after a contrast agent": entities(scan).get("acq", "").casefold() == "post",
            "is MP2RAGE's UNIT1": suffix_of(scan) == "UNIT1",
        }

    def _best(self, scans: list[Path]) -> Path:
        return min(scans, key=lambda scan: list(self._drawbacks(scan).values())) if scans[1:] else scans[0]

    def _choose(self, name: str, scans: list[Path]) -> Path:
        best = self._best(scans)
        for other in (scan for scan in scans if scan != best):
            own = self._drawbacks(best)
            reasons = [text for text, has in self._drawbacks(other).items() if has > own[text]]
            reason = f"which {reasons[0]}" if reasons else "since the first by name is taken"
            self.notes.append(f"{name}: {best.name} is used, and not {other.name}, {reason}.")
        self.named += scans
        return best

    def _run(self, image: Path) -> DiffusionRun:
        bval, bvec = (next(reversed(self.bids.inherited(image, end)), None) for end in (".bval", ".bvec"))
        return replace(run_beside(image, bval, bvec), sidecars=tuple(self.bids.inherited(image)))

    def _leave_out(self, name: str, scan: Path, reason: str) -> None:
        if scan not in self.named:
            self.notes.append(f"{name}: {scan.name} is left out, as {reason}.")
            self.named.append(scan)

    def _field_maps(self, name: str, dwi: Path) -> tuple[DiffusionRun, ...]:
        usable = []
        for scan in self.bids.field_maps_for(dwi):
            magnitude = scan in magnitude_images(scan.parent, suffix_of(scan))
            if magnitude and suffix_of(scan) in _SPIN_ECHO_SUFFIXES and scan.parent.name in ("fmap", "dwi"):
                usable.append(self._run(scan))
            else:
                self._leave_out(
                    name, scan, "only a b0 of the opposite phase direction can correct distortion"
                )
        return tuple(usable)

    def _runs(self, name: str) -> tuple[DiffusionRun, ...]:
        runs = []
        for image in self.dwis:
            if is_ignored(image, self.bids.root):
                self._leave_out(name, image, ".bidsignore lists it")
            elif self.bids.is_scanner_map(image):
                self._leave_out(name, image, "it is a map that the scanner computed")
            elif pipeline_of(image) and not all(map(pipeline_of, self.dwis)):
                self._leave_out(name, image, "it is corrected already, and there are raw runs")
            else:
                runs.append(replace(self._run(image), field_maps=self._field_maps(name, image)))
        linked = [epi.dwi for run in runs for epi in run.field_maps]
        for epi in magnitude_images(self.place / "fmap", "epi") if runs else ():
            if epi not in linked:
                self._leave_out(name, epi, "no IntendedFor or B0FieldSource links it to the diffusion scan")
        for path in dict.fromkeys(path for run in runs for path in (run.bval, run.bvec)):
            if path.parent != self.place / "dwi":
                self.notes.append(f"{name} inherits its gradients from {path}.")
        return tuple(runs)

    def subject(self, name: str, person: Path, every_t1w: list[Path]) -> Subject:
        session, t1w = None if self.place == person else self.place.name, None
        if self.t1ws:
            t1w = self._choose(name, self.t1ws)
        elif every_t1w:
            t1w = self._best(every_t1w)
            self.notes.append(f"{name} has no T1w scan in {session}; {t1w.name} is used.")
        contrasts = {column: self._choose(name, found) for column, found in self.contrasts.items()}
        for scan in filter(None, (t1w, *contrasts.values())):
            self.notes += _agent_notes(name, scan, self.bids.inherited(scan))
        runs, mask = self._runs(name), other_pipelines.brain_mask_of(t1w)
        return Subject(name, person.name, session, t1w, runs, mask, {}, tuple(self.notes), contrasts)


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


def _bids_subjects(bids: BidsFolder, person: Path, tables: list[Path]) -> list[Subject]:
    top = _Session(bids, person)
    sessions = [_Session(bids, place) for place in sorted(person.glob("ses-*")) if place.is_dir()]
    every_t1w = [path for one in (top, *sessions) for path in one.t1ws]
    scanned = [one for one in sessions if one.t1ws or one.dwis or one.contrasts] or [top]
    by_session = _rows_by_id(person / f"{person.name}_sessions.tsv", tables, sessions=True)
    subjects = []
    for one in scanned:
        name = f"{person.name}_{one.place.name}" if len(scanned) > 1 else person.name
        subject = one.subject(name, person, every_t1w)
        subjects.append(replace(subject, columns=by_session.get(id_key(subject.session or ""), {})))
    # Most files of another pipeline are its own results, and no scans.
    if not subjects[0].pipelines:
        known = {path for one in scanned for path in one.named}.union(*(one.files for one in subjects))
        unread = tuple(path for path in images_of(person) if path not in known)
        subjects[0] = replace(subjects[0], unread=unread)
    return subjects


def _freesurfer_subject(folder: Path) -> Subject:
    name, session = folder.name, session_of(folder.name)
    orig, aseg = (folder / "mri" / file for file in (other_pipelines.ORIG, other_pipelines.ASEG))
    t1w, labels = (path if os.path.lexists(path) else None for path in (orig, aseg))
    return Subject(name, person_of(name), session and f"ses-{session}", t1w, labels=labels)


def _with_participants(root: Path, subjects: list[Subject], tables: list[Path]) -> RawDataset:
    table = other_pipelines.participants_table(root)
    people = dict.fromkeys(one.participant for one in subjects)
    listed = _rows_by_id(table, tables, sessions=False)
    if table in tables and (absent := [name for name in people if id_key(name) not in listed]):
        warn("not-in-participants", f"Not in {table}, so its columns are n/a for them: {listing(absent)}.")
    if unscanned := listed.keys() - set(map(id_key, people)):
        warn("subjects-left-out", f"Listed in {table}, but with no folder: {listing(sorted(unscanned))}.")
    subjects = [
        replace(one, columns=listed.get(id_key(one.participant), {}) | one.columns) for one in subjects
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
    labels = [path if path and is_image(path) else None for path in cohort.optional_files("labels")]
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
        own = filter(None, (t1w[row], *contrasts.values()))
        notes = tuple(note for scan in own for note in _agent_notes(ids[row], scan, sidecar_beside(scan)))
        who = ids[row], people[row], sessions[row]
        subjects.append(Subject(*who, t1w[row], runs, mask[row], columns, notes, contrasts, labels[row]))
    return RawDataset(path, subjects, [path])


def read_study(source: PathLike) -> RawDataset:
    """The subjects of a BIDS folder, of another pipeline's, or of a table with a column `t1w`."""
    root = absolute(source)
    if os.path.isdir(root):  # noqa: PTH112 (Path's own raises on an overlong name)
        folders = sorted(place for place in root.glob("sub-*") if place.is_dir())
        if any(any(folder.glob(pattern)) for folder in folders for pattern in ("anat", "dwi", "ses-*")):
            bids, tables = BidsFolder(root), list[Path]()
            subjects = [one for folder in folders for one in _bids_subjects(bids, folder, tables)]
            return _with_participants(root, subjects, tables)
        if folders := other_pipelines.freesurfer_folders(root):
            return _with_participants(root, list(map(_freesurfer_subject, folders)), [])
        if not (root / COHORT_TABLE).exists():
            raise InputError(
                f"{root} has no sub-*/anat, no */mri/orig.mgz and no {COHORT_TABLE}. Give the top of a BIDS "
                "folder or of a pipeline's results, or a table with the columns participant_id and t1w."
            )
    return _read_listed(table_path(root))
