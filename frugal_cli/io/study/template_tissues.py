"""The template's files, and its tissue classes at 2 mm, which load faster than the whole template."""

import functools
import importlib.util
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.derived_volumes import derived_volumes
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import subgrid

TEMPLATE_NAME = "MNI152NLin2009aSym"


def template_file(kind: str) -> Path:
    """The `t1`, `gm` or `wm` file that nilearn ships.

    Importing nilearn costs a second and 130 MB, so it is asked only if the file is not in its usual place.
    """
    package = importlib.util.find_spec("nilearn")
    folder = Path(package.origin or "" if package else "").parent / "datasets" / "data"
    if (usual := folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz").is_file():
        return usual
    from nilearn.datasets import GM_MNI152_FILE_PATH, MNI152_FILE_PATH, WM_MNI152_FILE_PATH

    return Path({"t1": MNI152_FILE_PATH, "gm": GM_MNI152_FILE_PATH, "wm": WM_MNI152_FILE_PATH}[kind])


def _classes() -> dict[str, Volume]:
    images = [open_image(template_file(kind)) for kind in ("t1", "gm", "wm")]
    grid = images[0].grid
    z, y, x = (part.astype(np.int32) for part in np.ogrid[tuple(slice(0, n, 2) for n in grid.shape[::-1])])
    indices = (x + grid.shape[0] * (y + grid.shape[1] * z)).ravel()
    t1w, grey, white = (image.read_at(indices, grid) for image in images)
    classes = np.where(grey > white, np.uint8(1), np.uint8(2))
    classes[255 - grey - white > np.maximum(grey, white)] = 3
    # The threshold of nilearn's own brain mask.
    classes[t1w <= 0.2 * t1w.max()] = 0
    coarse = subgrid(grid, (slice(None, None, 2),) * 3)
    return {"classes": Volume(classes.reshape(coarse.shape, order="F"), coarse)}


@functools.cache
def read_template_tissues() -> Volume:
    """0 outside the brain, 1 in grey matter, 2 in white matter and 3 in CSF."""
    return derived_volumes("tissues", map(template_file, ("t1", "gm", "wm")), _classes)["classes"]
