"""Reading the co-registered maps of a cohort's subjects."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.voxels import Scan
from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.masks import voxels_with_data
from frugal_cli.io.study.plausibility import warn_of_impossible, warn_of_zeros
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import Notice, collect_warnings, pass_on, warn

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
class ScanFiles:
    """One subject's files. The features named in `normalize` are divided by their median.

    `contrasts` are images that are compared within the subject, and not with the controls.
    """

    id: str
    features: dict[str, Path]
    normalize: tuple[str, ...]
    mask: Path | None
    labels: Path | None
    truth: Path | None
    transforms: tuple[Path, ...]
    contrasts: dict[str, Path]

    @property
    def paths(self) -> list[Path]:
        optional = (path for path in (self.mask, self.labels, self.truth) if path)
        return [*self.features.values(), *optional, *self.transforms, *self.contrasts.values()]

    @cached_property
    def _headers(self) -> dict[Path, ImageFile]:
        """Kept from the check for the read: parsing a header costs a twentieth of reading a 1 mm image."""
        return {}

    def _open(self, path: Path, grid: Grid | None = None) -> ImageFile:
        if path not in self._headers:
            image, first = open_image(path).require_3d(), next(iter(self.features.values()))
            self._headers[path] = image.require_grid(grid, first) if grid else image
        return self._headers[path]

    def _open_features(self) -> list[ImageFile]:
        grid = self._open(next(iter(self.features.values()))).grid
        return [self._open(path, grid) for path in self.features.values()]

    def check(self) -> Grid:
        """Check every header.

        Returns the grid that the subject shares with others: its own, or the template's.
        """
        grid = self._open_features()[0].grid
        for path in filter(None, (self.mask, self.labels, self.truth, *self.contrasts.values())):
            self._open(path, grid)
        transforms = [open_image(path) for path in self.transforms]
        return transforms[-1].grid if transforms else grid

    def _read_values(self, images: list[ImageFile], grid: Grid) -> tuple[Array, Array]:
        if self.mask:
            indices = _mask_indices(self._open(self.mask, grid), grid)
            values = np.empty((len(images), len(indices)), np.float32)
            for image, row in zip(images, values, strict=True):
                image.read_at(indices, grid, out=row)
            if np.isfinite(values).all():
                return indices, values
            finite = np.isfinite(values).all(axis=0)
            warn(
                "voxels-left-out",
                f"{self.id}: {(~finite).sum():,} voxels have a NaN or infinite feature and are left out.",
            )
            return indices[finite], values.compress(finite, axis=1)
        volumes = [image.read(onto=grid).ravel(order="F") for image in images]
        warn(
            "no-mask",
            "No mask for some subjects: using voxels where every feature is finite and one is not zero.",
        )
        indices = np.flatnonzero(voxels_with_data([volumes]))
        return indices, np.array([volume[indices] for volume in volumes])

    def read(self) -> Scan:
        images = self._open_features()
        indices, values = self._read_values(images, images[0].grid)
        if not len(indices):
            raise InputError(
                f"{self.mask or images[0].path} leaves no voxel to use. Check the mask and the maps."
            )
        for name, row in zip(self.features, values, strict=True):
            warn_of_impossible(self.id, name, row)
            warn_of_zeros(self.id, name, row)
            if name in self.normalize:
                median = np.median(row[:: len(row) // _NORMALIZING_VOXELS | 1])
                if median <= 0:
                    raise InputError(
                        f"{self.features[name]} has median {median:g}, so --normalize cannot divide by it. "
                        "Check the mask, or leave this feature as it is."
                    )
                row /= median
        return Scan(images[0].grid, indices, values, *map(read_coordinate_map, self.transforms))

    def read_labels(self, scan: Scan) -> Array | None:
        if self.labels is None:
            return None
        values = self._open(self.labels, scan.grid).read_at(scan.indices, scan.grid)
        values[~np.isfinite(values)] = 0
        return np.asarray(np.rint(values).astype(np.int32))

    def read_contrasts(self, scan: Scan) -> dict[str, Array]:
        """NaN where a contrast has no data, which zeros also mean."""
        contrasts = {}
        for name, path in self.contrasts.items():
            values = self._open(path, scan.grid).read_at(scan.indices, scan.grid)
            values[np.isinf(values) | (values == 0)] = np.nan
            if np.isnan(values).all():
                raise InputError(f"{path} has no data inside the mask. Check it, or leave its cell empty.")
            contrasts[name] = values
        return contrasts

    def read_truth(self, scan: Scan) -> Array | None:
        if self.truth is None:
            return None
        lesions = self._open(self.truth, scan.grid).read_mask(onto=scan.grid)
        return np.asarray(lesions.ravel(order="F")[scan.indices])


def has_transforms(cohort: Cohort) -> bool:
    return all(cohort.table.find(column) and any(cohort.files(column)) for column in TRANSFORM_COLUMNS)


def scan_files(
    cohort: Cohort,
    features: Sequence[str],
    *,
    normalize: Sequence[str] = (),
    transforms: bool = False,
    extras: Sequence[str] = (),
    contrasts: Sequence[str] = (),
) -> list[ScanFiles]:
    """The files of the subjects that have all that is needed. `extras` may name `labels` and `truth`."""
    transform_columns = TRANSFORM_COLUMNS if transforms else ()
    cohort = cohort.having([*features, *transform_columns])
    columns = {
        name: cohort.optional_files(name)
        for name in (*features, *transform_columns, "mask", *extras, *contrasts)
    }
    subjects = []
    for row, subject in enumerate(cohort.ids):
        files = {name: path for name, paths in columns.items() if (path := paths[row])}
        subjects.append(
            ScanFiles(
                subject,
                {name: files[name] for name in features},
                tuple(normalize),
                files.get("mask"),
                files.get("labels"),
                files.get("truth"),
                tuple(files[name] for name in transform_columns),
                {name: files[name] for name in contrasts if name in files},
            )
        )
    return subjects


@dataclass(frozen=True)
class UnpackedScan:
    """A subject's masked voxels, labels and truth in scratch files, far quicker to read than images."""

    id: str
    path: Path
    grids: tuple[Grid, ...]
    fingerprint: str

    @classmethod
    def write(cls, subject: ScanFiles, path: Path) -> "UnpackedScan":
        scan = subject.read()
        maps = [one for one in (scan.to_template, scan.from_template) if one]
        arrays: dict[str, Any] = {"indices": scan.indices.astype(np.int32), "values": scan.values}
        arrays |= {"labels": subject.read_labels(scan), "truth": subject.read_truth(scan)}
        arrays |= {name: one.coordinates for name, one in zip(TRANSFORM_COLUMNS, maps, strict=False)}
        for name, array in arrays.items():
            if array is not None:
                write_npy(path / f"{name}.npy", array)
        return cls(subject.id, path, (scan.grid, *(one.grid for one in maps)), scan.fingerprint())

    def array(self, name: str) -> Any:
        path = self.path / f"{name}.npy"
        return np.load(path) if path.exists() else None

    def read(self) -> Scan:
        maps = (
            CoordinateMap(grid, self.array(name))
            for name, grid in zip(TRANSFORM_COLUMNS, self.grids[1:], strict=False)
        )
        return Scan(self.grids[0], self.array("indices"), self.array("values"), *maps)
