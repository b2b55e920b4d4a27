"""A finished subject's pictures, drawn from its files, so that a later run can add them."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.bids import Subject
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.mri.grids import bounding_box
from frugal_cli.mri.registration.coordinate_maps import voxel_positions
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.pages.preprocess import atlas_picture, coregistration_picture, mask_picture
from frugal_cli.runtime.files import atomic_write

# Enough to show cortex that the mask misses, and too little to reach the face.
_RIM_MM = 6.0


def draw_pictures(subject: Subject, files: Derivatives) -> list[Path]:
    kinds = ["mask", "atlas", *(["coregistration"] if subject.runs else [])]
    paths = [files[f"{kind}_picture"] for kind in kinds]
    if subject.t1w is None or all(path.exists() for path in paths):
        return paths
    stored = open_image(files["brain_mask"])
    whole = Volume(stored.read_mask(), stored.grid)
    box = bounding_box(whole.data, np.ceil(_RIM_MM / whole.grid.spacing) + 1)
    mask = whole.cropped(box)

    def read(kind: str) -> Volume:
        return mask.holding(open_image(files[kind]).read(None)[box])

    raw, rim, around = open_image(subject.t1w), mask.grown(_RIM_MM) | mask.data, np.zeros(mask.grid.shape)
    around[rim] = Volume(raw.read(), raw.grid).at(voxel_positions(mask.grid, rim), order=0)
    white = read("tissues").data == 2
    labels = read("labels").data if files["labels"].exists() else None
    pictures = [mask_picture(mask.holding(around), mask.data), atlas_picture(read("t1w"), white, labels)]
    if subject.runs:
        pictures.append(coregistration_picture(read("fa"), white, mask.data))
    for path, picture in zip(paths, pictures, strict=True):
        with atomic_write(path) as file:
            file.write(picture)
    return paths
