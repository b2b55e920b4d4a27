"""Checking and reading the raw scans of one subject."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.study.bids import Subject
from frugal_cli.io.study.diffusion_runs import DiffusionFiles, open_diffusion
from frugal_cli.mri.dwi import series as diffusion
from frugal_cli.mri.grids import isotropic, upright
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid

_FEWEST_SLICES = 4
_VIEW_MM = (10, 1000)


@dataclass(frozen=True)
class Options:
    resolution: float | None
    denoise_t1w: bool
    denoise_dwi: bool
    motion_correction: bool
    coregister: bool
    b0_threshold: float


@dataclass(frozen=True, eq=False)
class Scans:
    """A subject's files with their headers and gradients checked, and the grid of the outputs."""

    t1w: ImageFile
    mask: ImageFile | None
    diffusion: DiffusionFiles | None
    contrasts: dict[str, ImageFile]
    grid: Grid


def _require_a_head(image: ImageFile) -> None:
    view = image.grid.spacing * image.grid.shape
    if min(image.grid.shape) < _FEWEST_SLICES or not _VIEW_MM[0] <= view.min() <= view.max() <= _VIEW_MM[1]:
        raise InputError(
            f"{image.path} cannot show a head: it has {image.grid.describe()}. "
            "Give a 3-D scan whose header has the voxel sizes in millimetres."
        )


def open_scans(subject: Subject, options: Options) -> Scans:
    if subject.t1w is None:
        raise InputError("it has no T1w scan. Add one.")
    t1w = open_image(subject.t1w).require_3d()
    mask = open_image(subject.mask).require_3d().require_grid(t1w.grid, t1w.path) if subject.mask else None
    files = (
        open_diffusion(subject.id, subject.runs, b0_threshold=options.b0_threshold) if subject.runs else None
    )
    contrasts = {name: open_image(path).require_3d() for name, path in subject.contrasts.items()}
    for image in (t1w, *contrasts.values(), *(files.images if files else ())):
        _require_a_head(image)
    grid = isotropic(t1w.grid, options.resolution) if options.resolution else t1w.grid
    limits.require_within("--resolution", grid.size, limits.IMAGE_VOXELS, "voxels")
    return Scans(t1w, mask, files, contrasts, grid)


def _finite(data: Array, image: ImageFile) -> Array:
    data = np.nan_to_num(data, copy=False, posinf=0, neginf=0)
    if not data.max() > max(data.min(), 0):
        raise InputError(f"{image.path} has a volume that is empty or constant. Convert the scan again.")
    return data


def read_upright(image: ImageFile) -> Volume:
    """In one axis order, so that results do not depend on the file's."""
    grid = upright(image.grid)
    return Volume(_finite(np.ascontiguousarray(image.read(onto=grid)), image), grid)


def read_volumes(files: DiffusionFiles, *, denoise: bool) -> list[Volume]:
    """The usable volumes, with later runs brought to the first one's gain."""
    volumes, levels = [], []
    for image, table in zip(files.images, files.tables, strict=True):
        grid = upright(image.grid)
        stored = zip(image.volumes(onto=grid), table.usable, strict=True)
        run = [_finite(np.ascontiguousarray(data), image) for data, usable in stored if usable]
        if denoise and len(run) > 6:
            run = list(np.moveaxis(diffusion.denoise(np.stack(run, axis=3)), 3, 0))
        if (b0 := table.b0[table.usable]).any():
            levels.append(diffusion.signal_level(Volume(run[b0.argmax()], grid)))
            for data in run:
                data *= levels[0] / levels[-1]
        volumes += [Volume(data, grid) for data in run]
    return volumes
