"""Stacks of points on a sphere, or on one sphere per element: directions, axes, densities and ODFs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.io.formats.images import is_image
from frugal_cli.io.stacks.fields import describe_location, frame_changes, write_element_values
from frugal_cli.io.stacks.layouts import Layout, VolumeLayout
from frugal_cli.io.stacks.stack import Stack, open_stack
from frugal_cli.io.state.archive import open_state
from frugal_cli.io.study.cohorts import table_path
from frugal_cli.io.study.fingerprints import names_by_values
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.mri.dwi import odf_harmonics
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import SERIAL, Workers

EMBEDDING, EMBEDDING_FORMAT = "embedding", 1
# Ringing makes parts of an ODF negative, but by less than this share of its peaks.
_DEEPEST_DIP = 0.35


@dataclass(frozen=True, eq=False)
class PointStack:
    """`element_shape` is () when a subject is one point, as is an image with one value per voxel.

    Points with an `embedding` come from `embed`, as square roots already. `inside` marks elements that the
    stack's own masks keep. Reading fills `missing` and `clipped`, by row, with counts of elements and of
    negative values.
    """

    stack: Stack
    kind: str
    sh_basis: str | None
    embedding: dict[str, Any]
    rotations: dict[int, Array]
    inside: Array | None = None
    missing: dict[int, int] = field(default_factory=dict)
    clipped: dict[int, int] = field(default_factory=dict)

    @property
    def element_shape(self) -> tuple[int, ...]:
        return self.stack.shape[:-1]

    @property
    def elements(self) -> int:
        return math.prod(self.element_shape)

    @property
    def sh_order(self) -> int:
        return odf_harmonics.ORDER_OF_COUNT[self.stack.shape[-1]]

    @property
    def dimension(self) -> int:
        """The length of a point, which for harmonics is the number of directions they are sampled along."""
        return (
            len(odf_harmonics.sampling_directions(self.sh_order)) if self.sh_basis else self.stack.shape[-1]
        )

    @cached_property
    def identities(self) -> list[str]:
        """Each row's identifier in a saved state."""
        if self.stack.has_ids:
            return list(map(id_key, self.stack.ids))
        return list(names_by_values(values for _, values in self.stack.subjects()))

    def read(self, rows: Sequence[int], workers: Workers = SERIAL) -> Iterator[tuple[int, Array]]:
        """Each row and its unit vectors (elements, dimension), with zeros where they are missing."""
        for row, stored in self.stack.subjects(rows, dtype=None, workers=workers):
            yield row, self._as_points(row, stored)

    def _as_points(self, row: int, stored: Array) -> Array:
        values = np.array(stored, float, order="C")
        if self.inside is not None:
            values[~self.inside] = 0
        if self.stack.layout.grid and not self.element_shape:
            values[np.isnan(values)] = 0
        with np.errstate(invalid="ignore", over="ignore"):
            values = sphere.normalize(self._as_vectors(row, values.reshape(self.elements, -1)))
        self.missing[row] = self.elements - int(np.count_nonzero(sphere.dot(values, values)))
        return sphere.upright(values) if self.kind == "axis" else values

    def _as_vectors(self, row: int, values: Array) -> Array:
        rotation = self.rotations.get(row)
        if self.sh_basis:
            directions = odf_harmonics.sampling_directions(self.sh_order)
            directions = directions if rotation is None else directions @ rotation
            values = values @ odf_harmonics.basis_matrix(self.sh_basis, self.sh_order, directions).T
        elif rotation is not None:
            values = values @ rotation.T
        if self.kind != "density" or self.embedding:
            return values
        negative = values < 0
        self.clipped[row] = int(np.count_nonzero(negative))
        if self.clipped[row] and not self.sh_basis:
            self._require_density(row, values)
        return np.asarray(np.sqrt(np.where(negative & np.isfinite(values), 0, values)))

    def _require_density(self, row: int, values: Array) -> None:
        """Harmonic coefficients change sign freely, whereas a density dips below zero only a little."""
        finite = values[np.isfinite(values).all(axis=1)]
        could_be_harmonics = values.shape[1] in odf_harmonics.ORDER_OF_COUNT
        lowest, highest = finite.min(axis=1), finite.max(axis=1)
        coefficient_like = could_be_harmonics and (finite[:, 1:] < 0).sum() > 0.3 * np.count_nonzero(finite)
        if coefficient_like or -lowest.clip(max=0).sum() > _DEEPEST_DIP * highest.clip(min=0).sum():
            raise InputError(
                f"{self.stack.path}: {describe_location(self.stack, row, 0, ())} has values too negative "
                "for a density. If they are harmonic coefficients, name their basis with --sh-basis; "
                "otherwise use --kind direction."
            )

    def with_data(self, rows: Sequence[int]) -> list[int]:
        """Of rows that have been read, those with a vector at some element."""
        return [row for row in rows if self.missing[row] < self.elements]

    def report(self) -> None:
        """Warn of what reading has left out or changed."""
        if total := sum(self.missing.values()):
            names = listing(self.stack.ids[row] for row, count in self.missing.items() if count)
            warn(
                "missing-values",
                f"Counted as missing, being zero or not finite: {total:,} vectors, of subjects {names}.",
            )
        if total := sum(self.clipped.values()):
            warn("impossible-values", f"{total:,} negative values of the densities were set to 0.")

    def warn_of_spread(self, elements: int) -> None:
        axial = self.kind == "axis"
        advice = "" if axial else " If x and -x mean the same, use --kind axis."
        warn(
            "outside-hemisphere",
            f"At {elements:,} element(s) a vector is over {45 if axial else 90}° from the mean. Outside a "
            f"hemisphere the mean need not be unique, and may depend on the subjects' order.{advice}",
        )

    def antipodal(self, row: int, element: int) -> InputError:
        return InputError(
            f"{self.stack.path}: the vector of "
            f"{describe_location(self.stack, row, element, self.element_shape)} is "
            "antipodal (opposite) to the mean, so no one geodesic joins them. If x and -x mean the same, as "
            "for eigenvectors and quaternions, use --kind axis."
        )

    def as_stored(self, points: Array) -> Array:
        """Unit vectors (..., dimension) as the input held them, with NaN for zero vectors."""
        absent = np.where(sphere.dot(points, points) > 0, 0, np.nan)
        values = np.add(points, absent, dtype=np.float32 if self.stack.layout.grid else float)
        if self.kind == "density":
            values **= 2
        return odf_harmonics.fit_density(values, self.sh_basis, self.sh_order) if self.sh_basis else values

    def write(self, output: Callable[[str], Path], name: str, values: Array) -> None:
        """Write (elements, k), or several (r, elements, k): r is first in an array, last in other files."""
        layout, several = self.stack.layout, values.ndim == 3
        shaped = values.reshape(*values.shape[:-2], *self.element_shape, values.shape[-1])
        columns = self.stack.source.features if self.element_shape else [name]
        if layout.keys and values.shape[-1] != self.stack.shape[-1]:
            layout = Layout()
        if several and layout.lists_elements:
            shaped = np.moveaxis(shaped, 0, -1)
            columns = [f"{column}_{number + 1}" for column in columns for number in range(len(values))]
        layout.write(output, name, shaped, columns=columns)

    def write_elements(self, output: Callable[[str], Path], name: str, values: Array) -> None:
        write_element_values(output, name, values, self.stack.layout, self.element_shape)


def _embedding(source: PathLike) -> dict[str, Any]:
    """How the points were made, if the source is a cohort that `embed` wrote."""
    folder = table_path(source).parent
    if not (folder / f"{EMBEDDING}.json").is_file():
        return {}
    with open_state(folder, EMBEDDING, kind=EMBEDDING, newest_format=EMBEDDING_FORMAT) as state:
        made = {name: state.content.get(name) for name in ("tau", "order", "b_values")}
        return made | {"representation": str(state.content["representation"])}


def _check_shape(stack: Stack, chose_columns: bool, sh_basis: str | None) -> None:
    table = stack.source.table
    if stack.layout.keys and table is not None and not chose_columns:
        for column in table.columns:
            if (cell := table.cells(column)[0]).lower().endswith((".npy", ".gii")) or is_image(cell):
                raise InputError(f"{stack.path} lists files. Name their column, as in --feature {column}.")
        warn(
            "columns-assumed",
            f"With no --feature, these columns make up each vector: {listing(stack.source.features)}.",
        )
    if not stack.shape or stack.shape[-1] < 2:
        raise InputError(
            f"{stack.path} has values of shape {stack.shape} for each subject, which are not vectors. "
            "Give subjects × [elements ×] k values, with k at least 2."
        )
    if stack.layout.lists_elements and len(stack.shape) > 2:
        raise InputError(
            f"{stack.path} has {stack.shape[1:]} values per element. Give one vector per element."
        )
    if sh_basis and stack.shape[-1] not in odf_harmonics.ORDER_OF_COUNT:
        raise InputError(
            f"{stack.path} has {stack.shape[-1]:,} values per element, but even harmonics come in counts of "
            f"{listing(odf_harmonics.ORDER_OF_COUNT)}. Check the files, or leave --sh-basis out."
        )
    if is_image(stack.path):
        warn(
            "layout-assumed",
            f"Each of the {len(stack)} volumes of {stack.path.name} is read as one subject and one point.",
        )


def _on_layout(stack: Stack, layout: VolumeLayout) -> tuple[Stack, Array]:
    """The stack on the voxels of an earlier run, and which of them its own masks keep."""
    stack.source.images[0].require_grid(layout.grid, "the saved results")
    positions = layout.match(stack.layout, (len(layout.indices), stack.shape[0]), stack.path)
    inside = np.asarray(positions) >= 0
    if beyond := stack.shape[0] - np.count_nonzero(inside):
        warn(
            "voxels-left-out",
            f"{beyond:,} voxels of {stack.path.name} lie outside those of the saved results, and "
            "are not used.",
        )
    return replace(stack, layout=layout, shape=(len(inside), *stack.shape[1:])), inside


def open_points(
    source: PathLike,
    *,
    kind: str | None,
    sh_basis: str | None = None,
    frame: str | None = None,
    features: Sequence[str] | None = None,
    participants: PathLike | None = None,
    mask: PathLike | None = None,
    set_aside: Sequence[str] = (),
    repeated_ids: bool = False,
    voxels: VolumeLayout | None = None,
    workers: Workers = SERIAL,
) -> PointStack:
    """Check that a stack holds [elements ×] k values per subject. Images are read on `voxels`, if given."""
    kind = kind or ("density" if sh_basis else "direction")
    if sh_basis and kind != "density":
        raise InputError(f"--sh-basis is for ODFs, which are densities. Leave --kind {kind} out.")
    embedding = _embedding(absolute(source))
    embedded = embedding.get("representation")
    stack = open_stack(
        source,
        features=features,
        default_features=[[embedded]] if embedded else [],
        participants=participants,
        mask=mask,
        set_aside=set_aside,
        repeated_ids=repeated_ids,
        infer_mask=False,
    )
    _check_shape(stack, bool(features), sh_basis)
    rooted, inside = stack.source.features == [embedded], None
    stack = stack.without_background(workers)
    if stack.layout.grid and voxels is not None:
        stack, inside = _on_layout(stack, voxels)
    rotations = frame_changes(stack, frame or ("world" if rooted or sh_basis == "mrtrix" else None))
    if rotations and not sh_basis and (kind == "density" or stack.shape[-1] != 3):
        raise InputError(
            f"{stack.path}: the images differ in their axis order, and only 3-D vectors and harmonics can be "
            "rotated to match. Store them in one order, or use --frame world if the values need no rotation."
        )
    is_field = stack.layout.grid and len(stack.shape) > 1
    if is_field and kind != "density" and not rooted and stack.shape[-1] > 4:
        warn(
            "layout-assumed",
            f"Each voxel's {stack.shape[-1]} values are taken as one {kind}. If they are several peaks, "
            "keep the first three volumes; for ODFs, use --kind density or --sh-basis.",
        )
    return PointStack(stack, kind, sh_basis, embedding if rooted else {}, rotations, inside)
