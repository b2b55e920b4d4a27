"""A scan and its maps as 8-bit volumes, for the viewer in a page. Nothing outside the mask is kept."""

import base64
import colorsys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib

from frugal_cli.anomaly.locations import Locator
from frugal_cli.anomaly.scan import Scan
from frugal_cli.mri.anat.nomenclature import CSF, PLACES
from frugal_cli.reports.figures.contours import Colour, sections_png
from frugal_cli.reports.figures.style import choose_cuts
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import (
    Grid,
    bounding_box,
    subgrid,
    subscripts,
    to_volume,
    upright,
    voxel_positions,
)

# This colour is for significant findings alone.
FINDING, FLAGGED = (240, 105, 0), (70, 160, 235)
_LOW_Z, _HIGH_Z = np.array([0, 215, 215]), np.array([200, 110, 255])
_MIN_Z, _MAX_Z = 3, 8
# The eye tells no more greys apart, and the page is a third smaller.
_GREY_STEP = 4
# The figure is 17 cm wide at 300 dpi.
_CARD_PIXELS, _FIGURE_PIXELS, _FIGURE_COUNTS = 720, 2000, (1, 1, 3)
# The warp to MNI space is kept at every so many voxels, which is good to about a millimetre.
_WARP_STEP = 4


@dataclass(frozen=True, eq=False)
class Overlay:
    """`codes` follow the scan's voxels, and pick one of the `colours`; 0 is clear. Each may have `names`."""

    name: str
    codes: Array
    colours: list[Colour | None]
    legend: list[tuple[Colour, str]]
    opacity: float = 0.75
    names: list[str] | None = None

    @classmethod
    def of_mask(cls, name: str, mask: Array, colour: Colour, meaning: str) -> "Overlay":
        return cls(name, (mask > 0).view(np.uint8), [None, colour], [(colour, meaning)], 0.0)

    @classmethod
    def of_structures(cls, segmentation: Array) -> "Overlay":
        """The two sides of a structure share a colour."""
        places = {label: words for label, words in PLACES.items() if label != CSF.left}
        codes, hues, colours = np.zeros(max(places) + 2, np.uint8), dict[str, float](), []
        codes[list(places)] = np.arange(len(places)) + 1
        for words in places.values():
            hue = hues.setdefault(words.removeprefix("left ").removeprefix("right "), len(hues) * 0.382 % 1)
            colours.append(tuple(round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.65, 1)))
        labels = np.nan_to_num(segmentation).clip(0, len(codes) - 1).astype(np.int16)
        return cls("Structures", codes[labels], [None, *colours], [], 0.12, ["", *places.values()])

    @classmethod
    def of_z(cls, name: str, z: Array, baseline: str) -> "Overlay":
        steps = np.arange(_MAX_Z - _MIN_Z + 1)
        codes = np.clip(np.nan_to_num(np.abs(z)) - (_MIN_Z - 1), 0, len(steps)).astype(np.uint8)
        codes[(z > 0) & (codes > 0)] += len(steps)
        low, high = (
            [tuple((base * (0.6 + 0.4 * step / steps[-1])).astype(int).tolist()) for step in steps]
            for base in (_LOW_Z, _HIGH_Z)
        )
        legend = [
            (low[-1], f"z ≤ −{_MIN_Z}"),
            (high[-1], f"z ≥ {_MIN_Z}, against {baseline}. Not corrected for the number of voxels."),
        ]
        return cls(f"z of {name}", codes, [None, *low, *high], legend)


def _greys(values: Array) -> Array:
    some = values[:: len(values) // 50_000 | 1]
    some = some[np.isfinite(some)]
    low, high = np.quantile(some, [0.005, 0.998]) if len(some) else (0, 0)
    # An image of one value comes out mid-grey.
    low, high = (low - 0.1 * (high - low), high) if high > low else (low - 1, low + 1)
    levels = (values - np.float32(low)) * np.float32(256 / _GREY_STEP / (high - low))
    return np.asarray(np.fmin(np.fmax(levels, 1), 255 // _GREY_STEP).astype(np.uint8) * np.uint8(_GREY_STEP))


def _packed(volume: Array) -> str:
    return base64.b64encode(isal_zlib.compress(volume.tobytes(order="F"), 1)).decode()


class Viewer:
    """Volumes are upright, cropped to the mask, and thinned to about 1 mm where they are finer."""

    def __init__(self, scan: Scan, images: Mapping[str, Array], overlays: list[Overlay]) -> None:
        self._scan, self._upright = scan, upright(scan.grid)
        mask = to_volume(np.ones(len(scan.indices), bool), scan.indices, scan.grid)
        box = bounding_box(scan.grid.reorient(mask, self._upright), 1)
        steps = np.maximum(np.round(1 / self._upright.spacing), 1)
        self._box = tuple(slice(one.start, one.stop, int(step)) for one, step in zip(box, steps, strict=True))
        self._grid = subgrid(self._upright, self._box)
        self._images = {name: self.volume(_greys(values)) for name, values in images.items()}
        self._overlays = [(overlay, self.volume(overlay.codes)) for overlay in overlays]

    def volume(self, values: Array) -> Array:
        volume = to_volume(values, self._scan.indices, self._scan.grid)
        return np.asfortranarray(self._scan.grid.reorient(volume, self._upright)[self._box])

    def position(self, voxel: int) -> list[int]:
        """Where one of the scan's voxels lies in the viewer's volumes."""
        world = self._scan.grid.to_world(subscripts(self._scan.indices[[voxel]], self._scan.grid)[:, 0])
        index = np.linalg.solve(self._grid.affine, [*world, 1])[:3]
        return list(np.clip(index.round(), 0, np.array(self._grid.shape) - 1).astype(int).tolist())

    def _warp(self, locator: Locator) -> dict[str, Any]:
        """MNI coordinates on a coarse grid, in tenths of a millimetre."""
        shape = tuple((size - 1) // _WARP_STEP + 2 for size in self._grid.shape)
        points = voxel_positions(Grid(shape, self._grid.affine @ np.diag([*[_WARP_STEP] * 3, 1])))
        tenths = np.rint(10 * (locator.warp.at(points) if locator.warp else points)).astype("<i2")
        return {"shape": shape, "step": _WARP_STEP, "packed": _packed(tenths.ravel())}

    def content(self, start: int | None, locator: Locator | None) -> dict[str, Any]:
        """What viewer.js reads. It opens at the voxel `start`, or else in the middle."""
        return {
            "shape": self._grid.shape,
            "spacing": self._grid.spacing.tolist(),
            "affine": self._grid.affine.tolist(),
            "start": [size // 2 for size in self._grid.shape] if start is None else self.position(start),
            "mni": locator and self._warp(locator),
            "images": [{"name": name, "packed": _packed(volume)} for name, volume in self._images.items()],
            "maps": [
                {
                    "name": overlay.name,
                    "packed": _packed(volume),
                    "colours": overlay.colours,
                    "legend": overlay.legend,
                    "outlined": overlay.opacity < 0.5,
                    "opacity": overlay.opacity,
                    "names": overlay.names,
                }
                for overlay, volume in self._overlays
            ],
        }

    def _sections(
        self, image: str, cuts: list[tuple[int, int]], outline: tuple[Array, Colour], width: int
    ) -> bytes:
        name = image if image in self._images else next(iter(self._images))
        whole = tuple(slice(0, size) for size in self._grid.shape)
        return sections_png(
            {name: self._images[name].__getitem__}, self._grid, whole, cuts, [outline], width, 2
        )

    def close_up(self, voxel: int, region: Array, image: str, colour: Colour) -> bytes:
        """Three slices through one of the scan's voxels, with a `region` of the viewer's volume outlined."""
        return self._sections(image, list(enumerate(self.position(voxel))), (region, colour), _CARD_PIXELS)

    def figure_png(self) -> bytes:
        """For a paper: slices through the first overlay that is a mask, with its outline."""
        overlay, marks = next(pair for pair in self._overlays if len(pair[0].colours) == 2)
        cuts = choose_cuts(marks, tuple(slice(0, size) for size in marks.shape), _FIGURE_COUNTS)
        return self._sections("", cuts, (marks, overlay.legend[0][0]), _FIGURE_PIXELS)
