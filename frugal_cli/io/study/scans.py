"""Reading the co-registered maps of a cohort's subjects."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from frugal_cli.anomaly.scan import Channels, Measured, Participant, Scan
from frugal_cli.inference.covariates import Covariate
from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.covariates import design_rows, numbers_or_nan
from frugal_cli.io.study.derivatives import COVERED_MASK, HEAD_SIZE_COLUMN, SCALARS
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.io.study.plausibility import warn_of_impossible, warn_of_zeros
from frugal_cli.mri.anat.measures import LABEL_IMAGES, Voxels, measure_brain
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import Notice, collect_warnings, pass_on, warn
from frugal_cli.runtime.spare_cores import each, soon

TRANSFORM_COLUMNS = ("to_template", "from_template")
_NORMALIZING_VOXELS = 200_000


class _MaskIndices:
    """A mask's flat indices, decompressed by the first subject that asks for them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._indices: Array | None = None
        self._notices: list[Notice] = []

    def read(self, mask: ImageFile, grid: Grid) -> Array:
        with self._lock:
            if self._indices is None:
                with collect_warnings() as self._notices:
                    self._indices = np.flatnonzero(mask.read_mask(onto=grid).ravel(order="F"))
        for notice in self._notices:
            pass_on(notice)
        return self._indices


@lru_cache(maxsize=1)
def _latest_mask(*identity: object) -> _MaskIndices:
    return _MaskIndices()


def _mask_indices(mask: ImageFile, grid: Grid) -> Array:
    """Registered cohorts often share one mask, so the latest is kept."""
    state, (order, flips) = mask.path.stat(), mask.grid.axes_onto(grid) or ((), ())
    return _latest_mask(mask.path, state.st_ctime_ns, state.st_size, *order, *flips).read(mask, grid)


@dataclass(frozen=True)
class StructureFiles:
    """A subject's `images` of labels, by column, with the `names` of those in the column labels.

    Without a `head_size_mm3`, the mask's volume stands in. `covariates` is the design row for the norms.
    The `unnormed` maps are measured too, though the reference lacks them.
    """

    images: Mapping[str, Path] = field(default_factory=dict)
    names: Mapping[int, str] = field(default_factory=dict)
    head_size_mm3: float | None = None
    covariates: tuple[float, ...] = ()
    unnormed: Mapping[str, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class ScanFiles:
    """One subject's files. `images` has those of the `channels` that it has, features first.

    The features named in `normalize` are divided by their median. Those of diffusion are read only within
    the `diffusion_mask`, if there is one.
    """

    participant: Participant
    channels: Channels
    images: dict[str, Path]
    normalize: tuple[str, ...] = ()
    mask: Path | None = None
    diffusion_mask: Path | None = None
    structures: StructureFiles = StructureFiles()
    truth: Path | None = None
    transforms: tuple[Path, ...] = ()

    @property
    def id(self) -> str:
        return self.participant.id

    @property
    def _on_own_grid(self) -> list[Path]:
        return [
            *self.images.values(),
            *filter(None, (self.mask, self.diffusion_mask, self.truth)),
            *self.structures.images.values(),
            *self.structures.unnormed.values(),
        ]

    @property
    def paths(self) -> list[Path]:
        return [*self._on_own_grid, *self.transforms]

    @cached_property
    def _headers(self) -> dict[Path, ImageFile]:
        """Kept from the check for the read: parsing a header costs a twentieth of reading a 1 mm image."""
        first, *others = self._on_own_grid
        image = open_image(first).require_3d()
        return {first: image} | {
            path: open_image(path).require_3d().require_grid(image.grid, first)
            for path in others
            if path != first
        }

    @property
    def _grid(self) -> Grid:
        return next(iter(self._headers.values())).grid

    def check(self) -> Grid:
        """Check every header.

        Returns the grid that the subject shares with others: its own, or the template's.
        """
        return [self._grid, *(open_image(path).grid for path in self.transforms)][-1]

    def _read_at(self, path: Path, indices: Array, out: Array | None = None) -> Array:
        return self._headers[path].read_at(indices, self._grid, out=out)

    def _mask_at(self, path: Path, indices: Array) -> Array:
        return np.asarray(self._headers[path].read_mask(onto=self._grid).ravel(order="F")[indices])

    def _read_channels(self) -> tuple[Array, Array]:
        """The indices of the mask, and each channel's values there, as they are in the files."""
        features = [name for name in self.channels.features if name in self.images]
        volumes = {}
        if self.mask:
            indices = _mask_indices(self._headers[self.mask], self._grid)
        else:
            warn(
                "no-mask",
                "No mask for some subjects: using the voxels where a feature is finite and not zero.",
            )
            volumes = {
                name: self._headers[self.images[name]].read(onto=self._grid).ravel(order="F")
                for name in features
            }
            indices = np.flatnonzero(
                np.any([np.isfinite(one) & (one != 0) for one in volumes.values()], axis=0)
            )
        values = np.empty((len(self.channels.names), len(indices)), np.float32)
        for name, row in zip(self.channels.names, values, strict=True):
            if name in volumes:
                row[:] = volumes[name][indices]
            elif name in self.images:
                self._read_at(self.images[name], indices, out=row)
            else:
                row[:] = np.nan
        return indices, values

    def _mark_coverage(self, indices: Array, values: Array) -> None:
        """Write NaN wherever a channel has no value. In a contrast, zero means that too."""
        beyond = ~self._mask_at(self.diffusion_mask, indices) if self.diffusion_mask else None
        damaged = np.zeros(len(indices), bool)
        for name, row in zip(self.channels.names, values, strict=True):
            missing = ~np.isfinite(row)
            if name in self.channels.contrasts:
                missing |= row == 0
                if name in self.images and missing.all():
                    raise InputError(
                        f"{self.images[name]} has no data in the mask. Check it, or leave its cell empty."
                    )
            elif name in self.images and beyond is not None and name in SCALARS:
                damaged |= missing & ~beyond
                missing |= beyond
            elif name in self.images:
                damaged |= missing
            row[missing] = np.nan
        if self.mask and damaged.any():
            warn(
                "voxels-left-out",
                f"{self.id}: {damaged.sum():,} voxels lack a feature, which is NaN or infinite there.",
            )

    def _prepare(self, name: str, row: Array) -> None:
        """Check a feature's values, and normalise them."""
        known = row[~np.isnan(row)] if np.isnan(row).any() else row
        if not len(known):
            return
        warn_of_impossible(self.id, name, known)
        warn_of_zeros(self.id, name, known)
        if name in self.normalize:
            median = np.median(known[:: len(known) // _NORMALIZING_VOXELS | 1])
            if median <= 0:
                raise InputError(
                    f"{self.images[name]} has median {median:g}, so --normalize cannot divide by it. "
                    "Check the mask, or leave this feature as it is."
                )
            row /= median

    def _structures(self, indices: Array, values: Array, mask_voxels: int) -> tuple[Array | None, Measured]:
        """The voxels' labels, and the measures of whole structures, wherever the features reach."""
        files, grid = self.structures, self._grid
        # Transposed, a volume's flat indices are the scan's.
        labels = each(lambda path: self._headers[path].read_labels(onto=grid).T, files.images.values())
        images = dict(zip(files.images, labels, strict=True))
        features = dict(zip(self.channels.features, values, strict=False))
        for name, path in files.unnormed.items():
            features[name] = self._read_at(path, indices)
            if self.diffusion_mask:
                features[name][~self._mask_at(self.diffusion_mask, indices)] = np.nan
        voxels = Voxels(indices, features, grid.voxel_mm3)
        head_size = files.head_size_mm3 or mask_voxels * grid.voxel_mm3
        measured = Measured(measure_brain(voxels, images, files.names, head_size), np.array(files.covariates))
        return images["labels"].ravel()[indices].astype(np.int32) if "labels" in images else None, measured

    def read(self) -> Scan:
        """The voxels of the mask that have any feature."""
        warps = soon(lambda: list(map(read_coordinate_map, self.transforms)))
        indices, values = self._read_channels()
        mask_voxels = len(indices)
        if len(indices):
            self._mark_coverage(indices, values)
        if (empty := np.isnan(values[self.channels.feature_rows]).all(axis=0)).any():
            indices, values = indices[~empty], values.compress(~empty, axis=1)
        if not len(indices):
            raise InputError(
                f"{self.mask or self.paths[0]} leaves no voxel to use. Check the mask and the maps."
            )
        for name, row in zip(self.channels.features, values, strict=False):
            self._prepare(name, row)
        labels, measured = self._structures(indices, values, mask_voxels)
        to_template, from_template = warps() or (None, None)
        return Scan(
            self.participant,
            self.channels,
            self._grid,
            indices,
            values,
            labels,
            to_template,
            from_template,
            measured,
        )

    def read_truth(self, scan: Scan) -> Array | None:
        return self._mask_at(self.truth, scan.indices) if self.truth else None


def has_transforms(cohort: Cohort) -> bool:
    return all(cohort.table.find(column) and any(cohort.files(column)) for column in TRANSFORM_COLUMNS)


def _masks(files: dict[str, Path]) -> tuple[Path | None, Path | None]:
    """The region to examine, and the part of it that has diffusion features.

    `preprocess` cuts its `mask` to the diffusion scan. A mask of the user's own bounds every channel.
    """
    mask = files.get("mask")
    if not (mask and "anat_mask" in files and mask.name.endswith(COVERED_MASK)):
        return mask, None
    return files["anat_mask"], None if files.keys().isdisjoint(SCALARS) else mask


def _structure_files(
    cohort: Cohort, covariates: Sequence[Covariate], unnormed: Sequence[str]
) -> list[StructureFiles]:
    columns = {name: cohort.optional_files(name) for name in (*LABEL_IMAGES, *unnormed)}

    def files(row: int, names: Sequence[str]) -> dict[str, Path]:
        return {name: path for name in names if (path := columns[name][row])}

    names, table = cohort.structure_names(), cohort.table
    head_sizes = table.numbers(HEAD_SIZE_COLUMN) if table.find(HEAD_SIZE_COLUMN) else np.zeros(len(cohort))
    design = design_rows(cohort, covariates, lenient=True)
    return [
        StructureFiles(
            files(row, LABEL_IMAGES),
            names,
            float(head_sizes[row]) if head_sizes[row] > 0 else None,
            tuple(design[name].tolist()),
            # Only `preprocess` writes both, and so vouches that the maps are on the T1w's grid.
            files(row, unnormed if len(files(row, LABEL_IMAGES[:2])) == 2 else ()),
        )
        for row, name in enumerate(cohort.ids)
    ]


def scan_files(
    cohort: Cohort,
    channels: Channels,
    *,
    normalize: Sequence[str] = (),
    covariates: Sequence[Covariate] = (),
    norm_covariates: Sequence[Covariate] = (),
    transforms: bool = False,
    extras: Sequence[str] = (),
) -> list[ScanFiles]:
    """The files of the subjects that have any feature, and the warps if `transforms` asks for them.

    `extras` may name `structures`, `truth`, and `diffusion` to measure FA and MD in any case.
    """
    transform_columns = TRANSFORM_COLUMNS if transforms else ()
    cohort = cohort.having_any(channels.features).having(transform_columns)
    truth_columns = ("truth",) if "truth" in extras else ()
    names = (*channels.names, *transform_columns, "mask", "anat_mask", *truth_columns)
    columns, design = {name: cohort.optional_files(name) for name in names}, design_rows(cohort, covariates)
    unnormed = [name for name in ("fa", "md") if "diffusion" in extras and name not in channels.names]
    structures = _structure_files(cohort, norm_covariates, unnormed) if "structures" in extras else None
    subjects, ages = [], [age if age > 0 else None for age in numbers_or_nan(cohort.table, "age").tolist()]
    for row, (name, person, session) in enumerate(
        zip(cohort.ids, cohort.people, cohort.sessions, strict=True)
    ):
        files = {column: path for column, paths in columns.items() if (path := paths[row])}
        mask, diffusion_mask = _masks(files | dict(structures[row].unnormed if structures else {}))
        subjects.append(
            ScanFiles(
                Participant(
                    name, id_key(name), id_key(person), session, tuple(design[name].tolist()), ages[row]
                ),
                channels,
                images={channel: files[channel] for channel in channels.names if channel in files},
                normalize=tuple(normalize),
                mask=mask,
                diffusion_mask=diffusion_mask,
                structures=structures[row] if structures else StructureFiles(),
                truth=files.get("truth"),
                transforms=tuple(files[column] for column in transform_columns),
            )
        )
    return subjects
