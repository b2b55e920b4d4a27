"""A table's further images, such as a rater's mask or a PET scan, carried onto another grid."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.mri.registration.carrying import carried, holds_labels
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import MNI_SPACE, Grid
from frugal_cli.runtime.messages import warn


def carry_image(source: Path, target: Path, grid: Grid, points: Array) -> bool:
    """Write the image at the `points` of the grid's voxels, or warn that it cannot be read.

    Labels come from the nearest voxel. Other values are interpolated, and are NaN beyond the image.
    """
    try:
        image = open_image(source).require_3d()
        volume = Volume(image.read(None), image.grid)
    except InputError as error:
        warn("image-not-carried", f"Not carried, and so n/a in the table: {error}")
        return False
    if image.grid.space == grid.space == MNI_SPACE:
        warn(
            "image-in-template",
            f"{source} is carried as if it lay on the T1w, but its header says MNI space. If it is there "
            "already, name its column in --from-template of `frugal preprocess`.",
        )
    if holds_labels(volume.data):
        values = np.nan_to_num(volume.at(points, order=0), posinf=0, neginf=0)
        values = values.astype(np.uint8 if 0 <= values.min() <= values.max() < 256 else np.int32)
    else:
        values = carried(volume, points, float(grid.spacing.min()))
    write_image(target, values.reshape(grid.shape), grid)
    return True
