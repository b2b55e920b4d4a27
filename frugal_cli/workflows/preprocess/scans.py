"""Checking and reading the raw scans of one subject."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.study.bids import Subject
from frugal_cli.io.study.derivatives import B_VALUES
from frugal_cli.io.study.diffusion_runs import DiffusionFiles, open_diffusion
from frugal_cli.mri.dwi.gradients import join_gradients
from frugal_cli.mri.dwi.tensors import tensor_volumes
from frugal_cli.mri.intensities import shift_to_nonnegative, unwrap
from frugal_cli.mri.volumes import Volume
from frugal_cli.options.preprocess import ProcessingOptions
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid, isotropic, upright
from frugal_cli.runtime.messages import warn

_MIN_SLICES = 4
_FOV_MM = (10, 1000)


@dataclass(frozen=True, eq=False)
class Scans:
    """A subject's files with their headers and gradients checked, and the grid of the outputs.

    `origin` is what the record of preprocessing says of the scans themselves.
    """

    t1w: ImageFile
    mask: ImageFile | None
    diffusion: DiffusionFiles | None
    contrasts: dict[str, ImageFile]
    grid: Grid
    origin: dict[str, Any]


def _require_a_head(image: ImageFile) -> None:
    view = image.grid.spacing * image.grid.shape
    if min(image.grid.shape) < _MIN_SLICES or not _FOV_MM[0] <= view.min() <= view.max() <= _FOV_MM[1]:
        raise InputError(
            f"{image.path} cannot show a head: it has {image.grid.describe()}. "
            "Give a 3-D scan whose header has the voxel sizes in millimetres."
        )


def options_for(subject: Subject, options: ProcessingOptions) -> ProcessingOptions:
    """A series that another pipeline has corrected is not corrected again."""
    pipelines = subject.pipelines
    if "dwi" not in pipelines:
        return options
    return replace(
        options,
        denoise_dwi=False,
        motion_correction=False,
        replace_slices=False,
        susceptibility="none",
        coregister=options.coregister and pipelines.get("t1w") != pipelines["dwi"],
    )


def _fitted_b_values(files: DiffusionFiles) -> str:
    """Rounded, since scanners write one protocol's b = 1000 as 995 or 1005."""
    gradients = join_gradients([group.gradients for group in files.fitted])
    shells = gradients.shells[tensor_volumes(gradients)].ravel()
    return " and ".join(f"{b:g}" for b in np.unique(shells[shells > 0].round(-2)))


def open_scans(subject: Subject, options: ProcessingOptions) -> Scans:
    if subject.t1w is None:
        raise InputError("it has no T1w scan. Add one.")
    t1w = open_image(subject.t1w).require_3d()
    mask = open_image(subject.mask).require_3d().require_grid(t1w.grid, t1w.path) if subject.mask else None
    if subject.labels:
        open_image(subject.labels).require_3d().require_grid(t1w.grid, t1w.path)
    origin = {f"{kind}_from": name for kind, name in subject.pipelines.items()}
    files, pair = None, options.susceptibility != "none"
    if subject.runs:
        files = open_diffusion(subject.id, subject.runs, b0_threshold=options.b0_threshold, pair=pair)
        origin[B_VALUES] = _fitted_b_values(files)
    contrasts = {name: open_image(path).require_3d() for name, path in subject.contrasts.items()}
    for image in (t1w, *contrasts.values(), *(files.images if files else ())):
        _require_a_head(image)
    grid = isotropic(t1w.grid, options.resolution) if options.resolution else t1w.grid
    limits.require_within("--resolution", grid.size, limits.IMAGE_VOXELS, "voxels")
    return Scans(t1w, mask, files, contrasts, grid, origin)


def read_upright(image: ImageFile, name: str = "") -> Volume:
    """An anatomical scan of the subject `name`, in one axis order whatever the file's."""
    grid = upright(image.grid)
    data = np.ascontiguousarray(image.read(onto=grid))
    if not np.isfinite([data.min(), data.max()]).all():
        np.nan_to_num(data, copy=False, posinf=0, neginf=0)
    if data.min() < 0:
        where = f"{name}: {image.path.name}"
        if unwrap(data):
            warn("overflow", f"{where} overflowed its integer type. The negative values are repaired.")
        elif shift := shift_to_nonnegative(data):
            warn(
                "signed-intensities",
                f"{where} has negative tissue, as z-scored and MP2RAGE images do. {shift:.3g} is added. Its "
                "contrast is comparable only with that of scans prepared in the same way.",
            )
    if not data.max() > max(data.min(), 0):
        raise InputError(f"{image.path} is empty or constant. Convert the scan again.")
    return Volume(data, grid)
