"""The file of the segmentation's atlas, which ships with frugal. NOTICE, beside it, has its credits."""

import functools
from pathlib import Path

import numpy as np

from frugal_cli.mri.anat.brain_atlas import BrainAtlas
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.grid import Grid

SHIPPED = Path(__file__).parents[2] / "data" / "brain_atlas.npz"
_ARRAYS = ("gyri", "lobes", "ventricle_slopes")


def write_brain_atlas(path: Path, atlas: BrainAtlas) -> None:
    # Volume by volume, the entries compress to three quarters of the size.
    entries = np.ascontiguousarray(atlas.entries.transpose(4, 3, 0, 1, 2))
    with atomic_write(path) as file:
        arrays = {name: getattr(atlas, name) for name in _ARRAYS}
        np.savez_compressed(file, affine=atlas.grid.affine, entries=entries, **arrays)


@functools.cache
def read_brain_atlas() -> BrainAtlas:
    with np.load(SHIPPED) as saved:
        entries = np.ascontiguousarray(saved["entries"].transpose(2, 3, 4, 1, 0))
        return BrainAtlas(
            Grid(entries.shape[:3], saved["affine"]), entries, *(saved[name] for name in _ARRAYS)
        )
