"""The subjects of `embed`: their files, their gradients and their structures."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import ImageFile, is_image, open_image
from frugal_cli.io.study.bids import DiffusionRun, read_study, run_beside
from frugal_cli.io.study.cohorts import COHORT_TABLE, Cohort, read_cohort
from frugal_cli.mri.dwi.gradients import SHELL_GAP, Gradients, join_gradients
from frugal_cli.mri.dwi.odf import richest_shell, supported_order
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.grid import bounding_box
from frugal_cli.runtime.messages import warn

_IMAGE_COLUMNS = ("t1w", "mask", "labels", "tensor", "from_template")


@dataclass(frozen=True)
class SubjectFiles:
    """`files` are those of `_IMAGE_COLUMNS` that the subject has; `columns` the cells that name no file."""

    id: str
    runs: tuple[DiffusionRun, ...]
    files: dict[str, Path]
    columns: dict[str, str | None]

    @property
    def paths(self) -> list[Path]:
        return [*self.files.values(), *(path for run in self.runs for path in (run.dwi, run.bval, run.bvec))]

    def field_of_view(self) -> Volume:
        """The voxels that hold data in the first volume of the diffusion scan, or else of the tensors."""
        image = open_image(self.runs[0].dwi if self.runs else self.files["tensor"])
        return Volume(np.nan_to_num(next(image.volumes())) != 0, image.grid)

    def structure(self, labels: Sequence[int]) -> Volume:
        """The box around the voxels with these labels or, with none named, around those of the mask."""
        image = open_image(self.files["labels" if labels else "mask"])
        inside = np.isin(image.read_labels(), labels) if labels else image.read_mask()
        if not inside.any():
            what = f"voxel labelled {listing(labels)}" if labels else "voxel above 0"
            raise InputError(f"{image.path} has no {what}. Check the image, or leave this subject out.")
        return Volume(inside, image.grid).cropped(bounding_box(inside, 1))


@dataclass(frozen=True)
class Inputs:
    source: Path
    subjects: list[SubjectFiles]
    tables: list[Path]
    structures: dict[int, str]

    def having(self, needs: Sequence[str]) -> list[SubjectFiles]:
        """Those with `dwi` or another kind of file. The rest are named in a warning."""
        subjects = self.subjects
        for need in needs:
            kept = [one for one in subjects if (one.runs if need == "dwi" else need in one.files)]
            if not kept:
                raise InputError(
                    f"No subject of {self.source} has a `{need}` file. Give a table with that column, such "
                    "as `frugal preprocess` writes."
                )
            if lacking := [one.id for one in subjects if one not in kept]:
                warn(
                    "subjects-left-out",
                    f"Left out, with no {need} in {self.source.name}: {listing(lacking)}.",
                )
            subjects = kept
        return subjects

    def labels_of(self, regions: Sequence[str]) -> list[int]:
        """A region is a label's number or name; a name without _L or _R stands for both sides."""
        labels = set()
        for region in regions:
            names = [region.casefold() + side for side in ("", "_l", "_r")]
            found = {label for label, name in self.structures.items() if name.casefold() in names}
            if not found and not region.isdecimal():
                raise InputError(
                    f"There is no region {region!r} for {self.source}. The labels.tsv beside a cohort names "
                    f"them, and has: {listing(self.structures.values(), 40)}. "
                    "Give a name or a label's number."
                )
            labels |= found or {int(region)}
        return sorted(labels)


def _is_file_name(cell: str | None) -> bool:
    return cell is not None and (is_image(cell) or cell.lower().endswith((".bval", ".bvec", ".json")))


def _cohort_subjects(cohort: Cohort) -> list[SubjectFiles]:
    table = cohort.table
    files = {name: cohort.optional_files(name) for name in (*_IMAGE_COLUMNS, "dwi", "bval", "bvec")}
    used = {table.id_column, *map(table.find, files)}
    cells = {name: table.carried(name) for name in table.columns if name not in used}
    cells = {name: column for name, column in cells.items() if not any(map(_is_file_name, column))}
    return [
        SubjectFiles(
            name,
            (run_beside(dwi, files["bval"][row], files["bvec"][row]),) if (dwi := files["dwi"][row]) else (),
            {column: path for column in _IMAGE_COLUMNS if (path := files[column][row])},
            {column: values[row] for column, values in cells.items()},
        )
        for row, name in enumerate(cohort.ids)
    ]


def read_inputs(source: PathLike) -> Inputs:
    """From a cohort, or from a BIDS folder."""
    path = absolute(source)
    if os.path.isdir(path) and not (path / COHORT_TABLE).exists():  # noqa: PTH112 (Path's own can raise)
        dataset = read_study(path)
        for note in (note for one in dataset.subjects for note in one.notes):
            warn("bids-note", note)
        subjects = [
            SubjectFiles(one.id, one.runs, {"t1w": one.t1w} if one.t1w else {}, one.columns)
            for one in dataset.subjects
        ]
        return Inputs(path, subjects, dataset.tables, {})
    cohort = read_cohort(path)
    tables = [cohort.path, *([cohort.label_table] if cohort.label_table else [])]
    return Inputs(cohort.path, _cohort_subjects(cohort), tables, cohort.structure_names())


@dataclass(frozen=True, eq=False)
class SelectedRun:
    """A run, and which of its weighted volumes to use."""

    image: ImageFile
    gradients: Gradients
    used: Array


@dataclass(frozen=True)
class Protocol:
    """A subject's runs in use, with their b-values and the order of harmonics that their directions allow."""

    runs: list[SelectedRun]
    shells: list[float]
    order: int


def read_protocol(subject: SubjectFiles, *, one_shell: bool, shell: float | None) -> Protocol:
    """Check a subject's headers and gradients, and choose the volumes: one shell or all of them."""
    runs = []
    for run in subject.runs:
        image = open_image(run.dwi)
        gradients = run.gradients(image)
        if gradients.b0.any() and gradients.weighted.any():
            runs.append((image, gradients))
        elif len(subject.runs) > 1:
            warn("runs-left-out", f"{run.dwi} is left out: a run needs both a b0 and weighted volumes.")
    if not runs:
        raise InputError(
            f"{subject.runs[0].bval} needs both a b0 (b under 50) and weighted volumes. Check it."
        )
    joined = join_gradients([gradients for _, gradients in runs])
    used, found = joined.weighted, np.unique(joined.shells[joined.weighted])
    if shell is not None or one_shell:
        wanted = richest_shell(joined) if shell is None else shell
        if np.abs(found - wanted).min() > SHELL_GAP:
            raise InputError(
                f"{subject.runs[0].bval} has no shell at b = {wanted:g}. Give --shell one of: "
                f"{listing(found.astype(int))}."
            )
        used = used & (joined.shells == found[np.abs(found - wanted).argmin()])
    if (order := supported_order(joined.directions[used])) < 2:
        raise InputError(
            f"{subject.runs[0].bvec} has under 6 different directions in use. Give a fuller scan."
        )
    parts = np.split(used, np.cumsum([len(gradients) for _, gradients in runs])[:-1])
    chosen = [SelectedRun(*run, part) for run, part in zip(runs, parts, strict=True) if part.any()]
    return Protocol(chosen, np.unique(joined.shells[used]).tolist(), order)
