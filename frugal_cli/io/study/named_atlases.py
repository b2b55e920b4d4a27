"""Atlases that are asked for by name, and that nilearn downloads into its cache."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.study.atlases import read_atlas
from frugal_cli.mri.anat.atlas import Atlas, LabelAtlas
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.grid import Grid

# Each version is named, since nilearn's defaults change.
_FETCHERS: dict[str, tuple[str, dict[str, Any]]] = {
    "harvard-oxford": ("fetch_atlas_harvard_oxford", {"atlas_name": "cort-maxprob-thr25-1mm"}),
    "harvard-oxford-sub": ("fetch_atlas_harvard_oxford", {"atlas_name": "sub-maxprob-thr25-1mm"}),
    "juelich": ("fetch_atlas_juelich", {"atlas_name": "maxprob-thr25-1mm"}),
    "aal": ("fetch_atlas_aal", {"version": "3v2"}),
    "destrieux": ("fetch_atlas_destrieux_2009", {"lateralized": True}),
    "schaefer": ("fetch_atlas_schaefer_2018", {"n_rois": 400, "yeo_networks": 7, "resolution_mm": 1}),
}
NAMES = ("cit168", *_FETCHERS)


def _fetched(name: str) -> LabelAtlas:
    from nilearn import datasets, image

    function, options = _FETCHERS[name]
    try:
        with warnings.catch_warnings():
            # Of names that have no voxel, which no finding can then get, and of nilearn's own plans.
            warnings.simplefilter("ignore")
            fetched = getattr(datasets, function)(**options, verbose=0)
            labels = image.load_img(fetched.maps)
    except Exception as error:
        # The errors of requests, of the file system and of nilearn share no base.
        raise InputError(
            f"The atlas {name} is not in nilearn's cache and could not be downloaded "
            f"({type(error).__name__}). Use it once on a machine with a network and copy ~/nilearn_data "
            "here, or give --atlas a file."
        ) from None
    pairs = zip(fetched.lut["index"], fetched.lut["name"], strict=True)
    data = np.rint(np.asarray(labels.dataobj)).astype(np.int16).reshape(labels.shape[:3])
    volume = Volume(data, Grid(data.shape, labels.affine))
    return LabelAtlas(volume, {int(index): str(text) for index, text in pairs if int(index) > 0})


def read_atlas_or_name(source: PathLike) -> tuple[Atlas, list[Path]]:
    """An atlas and its files. A file comes before an atlas of the same name."""
    name = str(source).casefold()
    if os.path.isfile(source) or Path(name).suffix:  # noqa: PTH113 (Path's own raises on an overlong name)
        return read_atlas(source)
    if name not in NAMES:
        raise InputError(f"--atlas {source} is neither a file nor one of {listing(NAMES)}.")
    return read_atlas(None) if name == "cit168" else (_fetched(name), [])
