"""A scan and its maps as 8-bit volumes, for the viewer in a page. Nothing outside the mask is kept."""

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib
from PIL import Image, ImageDraw

from frugal_cli.anomaly.scan import Scan
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, subgrid, subscripts, to_volume, upright

Colour = tuple[int, int, int]
# This colour is for significant findings alone.
FINDING, FLAGGED = (240, 105, 0), (70, 160, 235)
_LOW_Z, _HIGH_Z = np.array([0, 215, 215]), np.array([200, 110, 255])
_MIN_Z, _MAX_Z = 3, 8
# The eye tells no more greys apart, and the page is a third smaller.
_GREY_STEP = 4
_SLICES, _SLICE_PIXELS = 6, 160


@dataclass(frozen=True, eq=False)
class Overlay:
    """`codes` follow the scan's voxels, and pick one of the `colours`; 0 is clear."""

    name: str
    codes: Array
    colours: list[Colour | None]
    legend: list[tuple[Colour, str]]

    @classmethod
    def of_mask(cls, name: str, mask: Array, colour: Colour, meaning: str) -> "Overlay":
        return cls(name, (mask > 0).view(np.uint8), [None, colour], [(colour, meaning)])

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
        self._images = {name: self._volume(_greys(values)) for name, values in images.items()}
        self._overlays = [(overlay, self._volume(overlay.codes)) for overlay in overlays]

    def _volume(self, values: Array) -> Array:
        volume = to_volume(values, self._scan.indices, self._scan.grid)
        return np.asfortranarray(self._scan.grid.reorient(volume, self._upright)[self._box])

    def position(self, voxel: int) -> list[int]:
        """Where one of the scan's voxels lies in the viewer's volumes."""
        world = self._scan.grid.to_world(subscripts(self._scan.indices[[voxel]], self._scan.grid)[:, 0])
        index = np.linalg.solve(self._grid.affine, [*world, 1])[:3]
        return list(np.clip(index.round(), 0, np.array(self._grid.shape) - 1).astype(int).tolist())

    def content(self, start: int | None) -> dict[str, Any]:
        """What viewer.js reads. It opens at the voxel `start`, or else in the middle."""
        return {
            "shape": self._grid.shape,
            "spacing": self._grid.spacing.tolist(),
            "affine": self._grid.affine.tolist(),
            "start": [size // 2 for size in self._grid.shape] if start is None else self.position(start),
            "images": [{"name": name, "packed": _packed(volume)} for name, volume in self._images.items()],
            "maps": [
                {
                    "name": overlay.name,
                    "packed": _packed(volume),
                    "colours": overlay.colours,
                    "legend": overlay.legend,
                    "outlined": len(overlay.colours) == 2,
                    "opacity": 0.25 if len(overlay.colours) == 2 else 0.75,
                }
                for overlay, volume in self._overlays
            ],
        }

    def slices_png(self) -> bytes:
        """Axial slices through the first overlay: the fullest one of each slab."""
        grey, (overlay, marks) = next(iter(self._images.values())), self._overlays[0]
        counts = np.count_nonzero(marks, axis=(0, 1))
        width_mm, height_mm = (self._grid.shape * self._grid.spacing)[:2]
        size = _SLICE_PIXELS, int(np.clip(_SLICE_PIXELS * height_mm / width_mm, 1, 3 * _SLICE_PIXELS))
        slabs = np.array_split(np.arange(len(counts)), min(_SLICES, len(counts)))
        picture = Image.new("RGB", (size[0] * len(slabs), size[1] + 14))
        pen = ImageDraw.Draw(picture)
        for column, slab in enumerate(slabs):
            k = slab[counts[slab].argmax() if counts[slab].any() else len(slab) // 2]
            pixels = np.repeat(grey[:, ::-1, k].T[..., None], 3, axis=2)
            pixels[marks[:, ::-1, k].T > 0] = overlay.colours[1]
            left = column * size[0]
            picture.paste(Image.fromarray(pixels).resize(size, Image.Resampling.NEAREST), (left, 14))
            z = self._grid.to_world(np.r_[(np.array(grey.shape[:2]) - 1) / 2, k])[2]
            for x, text in ((8, "L"), (size[0] // 2 - 26, f"z = {round(z)} mm"), (size[0] - 16, "R")):
                pen.text((left + x, 1), text, fill="white")
        file = io.BytesIO()
        picture.save(file, "png", compress_level=1)
        return file.getvalue()
