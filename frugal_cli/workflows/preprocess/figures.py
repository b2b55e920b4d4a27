"""A finished subject's figures, drawn from its files, so that a later run can add them."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.bids import Subject
from frugal_cli.io.study.derivatives import CORRECTIONS, Derivatives
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.pages import preprocess_figures as draw
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.grid import bounding_box, voxel_positions
from frugal_cli.runtime.spare_cores import each

# Enough to show cortex that the mask misses, and too little to reach the face.
_RIM_MM = 6.0


class _Images:
    """A subject's outputs, in a box around the brain."""

    def __init__(self, files: Derivatives) -> None:
        self.files, stored = files, open_image(files["brain_mask"])
        whole = Volume(stored.read_mask(), stored.grid)
        self.box = bounding_box(whole.data, np.ceil(_RIM_MM / whole.grid.spacing) + 1)
        self.grid, self.mask = whole.grid, whole.cropped(self.box)

    def read(self, kind: str) -> Volume:
        return self.mask.with_data(open_image(self.files[kind]).read(None)[self.box])

    @cached_property
    def white(self) -> Array:
        return np.asarray(self.read("tissues").data == 2)

    def _raw(self, path: Path, shown: Array) -> Volume:
        raw, data = open_image(path), np.zeros(self.mask.grid.shape, np.float32)
        if raw.grid.matches(self.grid):
            np.copyto(data, raw.read(onto=self.grid)[self.box], where=shown)
        else:
            data[shown] = Volume(raw.read(), raw.grid).at(voxel_positions(self.mask.grid, shown), order=0)
        return self.mask.with_data(data)

    def mask_figure(self, t1w: Path) -> bytes:
        return draw.mask_figure(self._raw(t1w, self.mask.dilated(_RIM_MM) | self.mask.data), self.mask.data)

    @cached_property
    def t1w(self) -> Volume:
        return self.read("t1w")

    def segmentation_figure(self) -> bytes:
        return draw.segmentation_figure(self.t1w, self.read("segmentation").data)

    def atlas_figure(self) -> bytes:
        labels = self.read("labels").data if self.files["labels"].exists() else None
        return draw.atlas_figure(self.t1w, self.white, labels)

    def coregistration_figure(self) -> bytes:
        return draw.coregistration_figure(self.read("fa"), self.white, self.mask.data)

    def contrast_figure(self, name: str, path: Path) -> bytes:
        """The raw scan is shown where its header puts it, and only if that is surely within the brain."""
        after = self.read(name)
        moved = self.files.read_description(name).get("MovedMillimetres", 0) > _RIM_MM
        return draw.comparison_figure(None if moved else self._raw(path, self.mask.data), after, self.white)

    def correction_figure(self, name: str) -> bytes:
        image = open_image(self.files[f"{name}_comparison"])
        before, after = (Volume(data, image.grid) for data in image.volumes())
        white = self.mask.with_data(self.white).onto(image.grid).data > 0.5
        return draw.comparison_figure(
            before, after, white if name == "susceptibility" else None, same_scale=True
        )


def draw_figures(subject: Subject, files: Derivatives) -> list[Path]:
    assert subject.t1w is not None
    painters: dict[str, Callable[[_Images], bytes]] = {
        "mask": partial(_Images.mask_figure, t1w=subject.t1w),
        "segmentation": _Images.segmentation_figure,
        "atlas": _Images.atlas_figure,
    }
    for name, path in subject.contrasts.items():
        painters[name] = partial(_Images.contrast_figure, name=name, path=path)
    for name in CORRECTIONS:
        if files[f"{name}_comparison"].exists():
            painters[name] = partial(_Images.correction_figure, name=name)
    if subject.runs:
        painters["coregistration"] = _Images.coregistration_figure
    paths = {kind: files[f"{kind}_figure"] for kind in painters}
    if missing := [kind for kind, path in paths.items() if not path.exists()]:
        images = _Images(files)

        def paint(kind: str) -> None:
            png = painters[kind](images)
            with atomic_write(paths[kind]) as file:
                file.write(png)

        each(paint, missing)
    return list(paths.values())
