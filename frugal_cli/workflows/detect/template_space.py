"""`detect --template-space`: each subject's maps on one grid, their table, and the frequency of findings."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Scan
from frugal_cli.io.formats.images import is_image, open_image, write_image
from frugal_cli.io.formats.tables import as_columns, column_key, write_table
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.carried_images import carry_image
from frugal_cli.io.study.cohorts import TEMPLATE_TABLE, Cohort, with_own_columns
from frugal_cli.io.study.derivatives import FILE_COLUMNS
from frugal_cli.io.study.groups import group_key
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.io.study.template_tissues import TEMPLATE_NAME
from frugal_cli.mri.registration.carrying import carried
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid, bounding_box, to_volume, voxel_positions
from frugal_cli.workflows.shared.run import Run

_FROM_SUMMARY = ("findings", "findings_mm3")


@dataclass(frozen=True)
class SubjectInTemplate:
    """A subject with no `warp` is on the common `grid` already. `images` are its further ones, by column."""

    grid: Grid
    warp: Path | None
    images: dict[str, Path]

    @property
    def paths(self) -> list[Path]:
        return [*filter(None, [self.warp]), *self.images.values()]

    def write(self, scan: Scan, result: Result, prefix: Path) -> dict[str, str]:
        """Returns the name of each column's file. They start with the `prefix`."""
        grid, files, space = self.grid, {}, TEMPLATE_NAME if self.warp else "cohort"
        if self.warp:
            points = read_coordinate_map(self.warp).coordinates.reshape(-1, 3)
        else:
            points = voxel_positions(grid)
        box = bounding_box(to_volume(result.scored, scan.indices, scan.grid), 4)

        def volume(values: Array) -> Volume:
            return Volume(to_volume(values, scan.indices, scan.grid), scan.grid).cropped(box)

        def path(column: str) -> Path:
            files[column] = f"{prefix.name}_space-{space}_{safe_name(column)}.nii.gz"
            return prefix.with_name(files[column])

        masks = {name: result.maps[name] for name in ("focal", "anomaly") if name in result.maps}
        for name, mask in (masks | {"mask": result.scored}).items():
            write_image(path(name), volume(mask).at(points, order=0).reshape(grid.shape), grid)
        for channel, examined in result.examined.items():
            if (name := f"z_{channel}") in result.maps:
                z = carried(volume(result.maps[name]), points, grid.spacing.min(), volume(examined).data)
                write_image(path(name), z.reshape(grid.shape), grid)
        for column, source in self.images.items():
            name = f"source_{column}" if column_key(column) in map(column_key, files) else column
            if not carry_image(source, path(name), grid, points):
                del files[name]
        return files


def _other_columns(cohort: Cohort, *, images: bool) -> list[str]:
    """Those of the user's own images, or of their other values."""
    table = cohort.table
    return [
        name
        for name in table.columns
        if name != table.id_column
        and column_key(name) not in map(column_key, FILE_COLUMNS)
        and images == any(cell and is_image(cell) for cell in table.text(name))
    ]


def in_template(cohort: Cohort, channels: Sequence[str]) -> dict[str, SubjectInTemplate]:
    """By subject. The grid is that of the warps, or else of the subjects' own images."""
    warps, grids = cohort.optional_files("from_template"), {}
    for name, *paths in zip(cohort.ids, warps, *map(cohort.optional_files, channels), strict=True):
        # A file that cannot be read fails its subject later.
        with suppress(InputError, StopIteration):
            grids[name] = open_image(next(filter(None, paths))).grid
    first, grid = next(iter(grids.items()))
    if other := next((name for name, one in grids.items() if not one.matches(grid)), None):
        raise InputError(
            f"--template-space needs each subject's from_template, or one grid for all, but {other} and "
            f"{first} of {cohort.path} are on different grids. Put them through `frugal preprocess`."
        )
    examined = set(map(column_key, channels))
    further = [name for name in _other_columns(cohort, images=True) if column_key(name) not in examined]
    files = {name: cohort.files(name) for name in further}
    return {
        name: SubjectInTemplate(
            grids.get(name, grid),
            warps[row],
            {column: path for column, paths in files.items() if (path := paths[row])},
        )
        for row, name in enumerate(cohort.ids)
    }


def _write_frequencies(run: Run, findings: Sequence[Path], groups: Sequence[str | None]) -> None:
    grid = open_image(findings[0]).grid
    members: dict[str, list[Path]] = {"frequency": list(findings)}
    for path, group in zip(findings, groups, strict=True):
        if group:
            members.setdefault(f"frequency_{safe_name(group_key(group))}", []).append(path)
    for name, paths in members.items():
        counts = np.zeros(grid.shape, np.float32, order="F")
        for path in paths:
            counts += open_image(path).read(None, onto=grid)
        write_image(run.output(f"{name}.nii.gz"), counts / len(paths), grid)


def write_template_table(run: Run, cohort: Cohort, results: Mapping[str, Any], group_by: str) -> None:
    """`results` has the checkpoint of each of the cohort's subjects."""
    table, rows = cohort.table, []
    own = {name: table.carried(name) for name in _other_columns(cohort, images=False)}
    for place, name in enumerate(cohort.ids):
        files, summary = results[name]["template"], results[name]["row"]
        row = {"participant_id": name} | {key: f"{safe_name(name)}/{file}" for key, file in files.items()}
        row |= {key: summary[key] for key in _FROM_SUMMARY if key in summary}
        rows.append(with_own_columns(row, {key: cells[place] for key, cells in own.items()}))
    write_table(run.output(TEMPLATE_TABLE), as_columns(rows))
    if rows and "focal" in rows[0]:
        groups = table.text(group_by) if table.find(group_by) else [None] * len(cohort)
        _write_frequencies(run, [run.out / row["focal"] for row in rows], groups)
