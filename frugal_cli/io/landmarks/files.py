"""From the paths that a user gives to named specimens: folders, cohorts, and each file's format."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from frugal_cli.io.formats.opening import read_text
from frugal_cli.io.formats.tables import Table, read_table
from frugal_cli.io.landmarks.arrays import read_landmark_array
from frugal_cli.io.landmarks.fcsv import read_fcsv
from frugal_cli.io.landmarks.markups import read_markups
from frugal_cli.io.landmarks.morphologika import read_morphologika
from frugal_cli.io.landmarks.nts import read_nts
from frugal_cli.io.landmarks.specimen import Specimen
from frugal_cli.io.landmarks.table import read_landmark_table
from frugal_cli.io.landmarks.tps import read_tps
from frugal_cli.io.study.cohorts import COHORT_TABLE, Cohort
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

_READERS = {".tps": read_tps, ".nts": read_nts, ".dta": read_nts, ".fcsv": read_fcsv, ".json": read_markups}
_READERS |= {".npy": read_landmark_array, ".mat": read_landmark_array}
_OWN_SUFFIXES = (".tps", ".nts", ".dta", ".fcsv", ".mrk.json")
_GENERAL_SUFFIXES = (".csv", ".tsv", ".xlsx", ".txt", ".json")
_SIGNATURES = (
    (r"\A\s*LM3?\s*=", read_tps),
    (r"^\[(individuals|rawpoints)\]", read_morphologika),
    (r"\A#\s*Markups fiducial", read_fcsv),
)
_NOT_LANDMARKS = re.compile(r"(participants|dataset_description|readme|licen[cs]e)\.\w+", re.IGNORECASE)


def _in_folder(folder: Path, set_aside: Sequence[Path]) -> list[Path]:
    """Its cohort table; else its files of a landmark format; else its tables. Subfolders count."""
    if (folder / COHORT_TABLE).exists():
        return [folder / COHORT_TABLE]
    found: list[Path] = []
    for place, folders, names in os.walk(folder):
        # Results of an earlier run hold an average shape, which is not a subject.
        if ".frugal" not in folders:
            found += [
                Path(place, name) for name in names if name[0] != "." and not _NOT_LANDMARKS.fullmatch(name)
            ]
        folders[:] = [name for name in folders if name[0] != "."]
    found = sorted(set(found) - set(set_aside))
    for suffixes in (_OWN_SUFFIXES, _GENERAL_SUFFIXES):
        if chosen := [path for path in found if path.name.lower().endswith(suffixes)]:
            others = [
                path.name for path in found if path.suffix.lower() in _GENERAL_SUFFIXES and path not in chosen
            ]
            if others:
                warn("files-ignored", f"Not read as landmarks, in {folder.name}: {listing(others)}.")
            return chosen
    raise InputError(
        f"{folder} holds no landmark files ({listing(_OWN_SUFFIXES + _GENERAL_SUFFIXES)}). Give some."
    )


def _file_column(table: Table) -> str | None:
    """The column of a cohort that holds the paths of landmark files."""
    if not table.id_column or table.find("x", "x1"):
        return None
    suffixes = (*_OWN_SUFFIXES, *_GENERAL_SUFFIXES, *_READERS)
    columns = [
        name for name in table.columns if any(cell.lower().endswith(suffixes) for cell in table.cells(name))
    ]
    if len(columns) > 1 and not table.find("landmarks"):
        raise InputError(f"{table.path} has files in the columns {listing(columns)}. Name one `landmarks`.")
    return table.find("landmarks", *columns) if columns else None


def _read_cohort(table: Table, column: str) -> list[Specimen]:
    cohort = Cohort(table, table.ids()).having([column])
    specimens = []
    for name, path, row in zip(cohort.ids, cohort.files(column), cohort.table.rows, strict=True):
        assert path is not None
        found = read_file(path, cohorts=False)
        if len(found) != 1:
            raise InputError(
                f"{path} holds {len(found)} subjects, but {table.path} lists it for one. Split it."
            )
        specimens.append(replace(found[0], name=name, attributes=dict(zip(table.columns, row, strict=True))))
    return specimens


def read_file(path: Path, *, cohorts: bool = True) -> list[Specimen]:
    """The specimens of one file, whose format is told by its suffix or else by its content."""
    if reader := _READERS.get(path.suffix.lower()):
        return reader(path)
    if path.suffix.lower() not in (".xlsx", ".xls"):
        start = read_text(path)[:100_000]
        for signature, reader in _SIGNATURES:
            if re.search(signature, start, re.IGNORECASE | re.MULTILINE):
                return reader(path)
    table = read_table(path)
    column = _file_column(table) if cohorts else None
    return _read_cohort(table, column) if column else read_landmark_table(table)


def file_stem(path: Path) -> str:
    return re.sub(r"\.mrk$", "", path.stem, flags=re.IGNORECASE)


def _named(by_file: dict[Path, list[Specimen]]) -> list[Specimen]:
    """Specimens without a name of their own take their file's, with its folder if files share names."""
    stems = Counter(map(file_stem, by_file))
    names = Counter(name for found in by_file.values() for name in {specimen.name for specimen in found})
    # tpsDig numbers the specimens of every file from 0.
    counters = any(
        path.suffix.lower() == ".tps" and (specimen.name or "").isdecimal() and names[specimen.name] > 1
        for path, found in by_file.items()
        for specimen in found
    )
    specimens = []
    for path, found in by_file.items():
        stem = file_stem(path) if stems[file_stem(path)] == 1 else f"{path.parent.name}_{file_stem(path)}"
        numbering = {str(number) for number in range(len(found) + 1)}
        only_numbered = path.suffix.lower() == ".tps" and {one.name for one in found} <= numbering
        for number, specimen in enumerate(found, 1):
            name = specimen.name or str(number)
            if counters or (not specimen.name and (len(by_file) > 1 or len(found) == 1)):
                name = stem if len(found) == 1 else f"{stem}-{name}"
            name_is_index = name.isdecimal() and len(found) > 1 and (not specimen.name or only_numbered)
            specimens.append(replace(specimen, name=name, name_is_index=name_is_index))
    return specimens


def read_specimens(
    paths: Sequence[Path], set_aside: Sequence[Path] = ()
) -> tuple[list[Specimen], list[Path]]:
    """Every specimen, each with a name, and the files that were read."""
    files = [
        file
        for path in paths
        for file in (_in_folder(path, set_aside) if os.path.isdir(path) else [path])  # noqa: PTH112
    ]
    by_file = {file: read_file(file) for file in dict.fromkeys(files)}
    if empty := [file for file, found in by_file.items() if not found]:
        raise InputError(f"There are no landmarks in {listing(empty)}. Give files that hold some.")
    specimens = _named(by_file)
    return specimens, list(dict.fromkeys([*files, *(specimen.path for specimen in specimens)]))
