"""The .bval and .bvec files of FSL and BIDS, and the directions of MRtrix's .b files."""

import re
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import ImageFile
from frugal_cli.io.formats.opening import read_text
from frugal_cli.mri.dwi.gradients import B0_THRESHOLD, Gradients, fsl_frame, voxel_frame
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import write_text
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn

# Rounding each component to one decimal changes a length by less than this.
_LENGTH_TOLERANCE = 0.1
_HIGHEST_B = 200_000


def _words(line: str) -> list[str]:
    words = re.split(r"[\s;]+", line.strip(" \t;,"))
    if len(words) > 1 and all(re.fullmatch(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?|nan", w, re.I) for w in words):
        return [word.replace(",", ".") for word in words]
    return [word.strip('"') for word in re.split(r"[\s;,|]+", line) if word]


def _read_numbers(path: Path) -> Array:
    rows = []
    for number, line in enumerate(read_text(path).replace("−", "-").split("\n"), 1):
        try:
            row = [float(word) for word in _words(line.partition("#")[0])]
        except ValueError:
            raise InputError(f"{path}, line {number}: not all numbers. Leave only numbers in it.") from None
        if row:
            rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no numbers. Convert the scan again.")
    if len(lengths := dict.fromkeys(map(len, rows))) > 1:
        raise InputError(f"{path} has rows of {listing(lengths)} numbers. Give every row the same count.")
    return np.array(rows)


def read_bvals(path: Path, image: ImageFile) -> Array:
    bvals = _read_numbers(path)
    if min(bvals.shape) > 1:
        raise InputError(
            f"{path} has {len(bvals)} rows of {bvals.shape[1]} numbers. Give one row of b-values; "
            "are bval and bvec swapped?"
        )
    if bvals.size != image.volume_count:
        raise InputError(
            f"{path} has {bvals.size} b-values, but {image.path} has {image.volume_count} volumes. "
            "Give the file that was made with this image."
        )
    if not ((bvals >= 0) & (bvals <= _HIGHEST_B)).all():
        raise InputError(
            f"{path} has b-values that are not between 0 and {_HIGHEST_B:,}. Give them in s/mm²."
        )
    return bvals.ravel()


def _read_bvecs(path: Path, image: ImageFile) -> Array:
    bvecs = _read_numbers(path)
    if path.suffix == ".b":
        bvecs = bvecs[:, :3].T
    if 3 not in bvecs.shape:
        raise InputError(f"{path} has {len(bvecs)} rows of {bvecs.shape[1]} numbers. Give 3 × N or N × 3.")
    bvecs = bvecs.T if len(bvecs) == 3 else bvecs
    if len(bvecs) != image.volume_count:
        raise InputError(
            f"{path} has {len(bvecs)} directions, but {image.path} has {image.volume_count} volumes. "
            "Give the file that was made with this image."
        )
    return bvecs


def read_gradients(
    image: ImageFile, bval: Path, bvec: Path, *, b0_threshold: float = B0_THRESHOLD, voxel_axes: bool = False
) -> Gradients:
    """A row for each volume of `image`, in world space. Fit only the volumes that are `usable`.

    `voxel_axes` is DIPY's convention for a .bvec file, which never negates x.
    """
    bvals, bvecs = read_bvals(bval, image), _read_bvecs(bvec, image)
    bvals[bvals < b0_threshold] = 0
    bvecs[(bvals == 0) | np.isnan(bvecs).all(axis=1)] = 0
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(bvecs, axis=1)
    directed = ~(lengths < 1e-3)
    if (odd := np.flatnonzero(directed & ~(np.abs(lengths - 1) <= _LENGTH_TOLERANCE))).size:
        raise InputError(
            f"{bvec}: the directions of volumes {listing(odd)} (counted from 0) are not of length 1; the "
            f"first has {lengths[odd[0]]:.3g}. If lengths encode shells, multiply each b-value by the "
            "squared length and make the directions unit vectors."
        )
    if (traces := np.flatnonzero((bvals > 0) & ~directed)).size:
        warn(
            "trace-volumes",
            f"{image.path}: volumes {listing(traces)} (counted from 0) have a high b-value and no direction, "
            "as a scanner's trace image does. They are left out.",
        )
    units = np.where(directed[:, None], bvecs / np.maximum(lengths, 1e-3)[:, None], 0)
    frame = (voxel_frame if voxel_axes else fsl_frame)(image.grid.affine)
    return Gradients(bvals, units if bvec.suffix == ".b" else units @ frame.T)


def write_gradients(bval: Path, bvec: Path, gradients: Gradients, grid: Grid) -> None:
    """The files that FSL expects beside an image on `grid`."""
    bvecs = np.round(gradients.directions @ fsl_frame(grid.affine), 8) + 0.0
    for path, rows in ((bval, [gradients.bvals]), (bvec, list(bvecs.T))):
        write_text(path, "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows))
