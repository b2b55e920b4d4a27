"""Slices with outlines, for checking a scan by eye. Pillow draws them far faster than matplotlib loads."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from frugal_cli.reports.figures.style import SIDES, choose_cuts, grey_window
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box, upright

_WIDTH_PIXELS, _MAX_HEIGHT_PIXELS, _TITLE_PIXELS = 1200, 500, 22
# With nothing to focus on: each slice's axis, and how far along the brain it cuts.
_CUTS = ((0, 0.45), (1, 0.5), (2, 0.28), (2, 0.45), (2, 0.68))
_FOCUSED_COUNTS = (1, 1, 2)


def _enlarged(section: Array, size: tuple[int, int], method: Image.Resampling) -> Array:
    """With the section's second axis upwards."""
    return np.array(Image.fromarray(np.ascontiguousarray(section.T[::-1])).resize(size, method))


def _panel(grey: Array, outlines: Sequence[tuple[Array, str]], size: tuple[int, int]) -> Image.Image:
    pixels = np.repeat(_enlarged(grey, size, Image.Resampling.NEAREST)[..., None], 3, axis=2)
    for region, colour in outlines:
        inside = _enlarged(region * np.uint8(255), size, Image.Resampling.BILINEAR) > 127
        around = np.pad(inside, 1, "edge")
        interior = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
        pixels[inside & ~interior] = ImageColor.getrgb(colour)
    return Image.fromarray(pixels)


def contour_png(
    images: Mapping[str, Array],
    grid: Grid,
    contours: Sequence[tuple[Array, str]],
    *,
    focus: Array | None = None,
    same_scale: bool = False,
) -> bytes:
    """A row of slices of each named image, the subject's left on the left, with masks outlined in colours.

    The view is cropped to what is not 0 in the last image; pass images without the face. Slices go through
    the `focus`, if there is one.
    """
    facing = upright(grid)
    rows = {name: grid.reorient(np.where(np.isfinite(one), one, 0), facing) for name, one in images.items()}
    last = list(rows.values())[-1]
    box = bounding_box((last != 0) | (not last.any()), 2)
    starts, lengths = np.array([(part.start, part.stop - part.start) for part in box]).T
    cuts = [(axis, int(starts[axis] + share * lengths[axis])) for axis, share in _CUTS]
    if focus is not None:
        cuts = choose_cuts(grid.reorient(focus, facing), box, _FOCUSED_COUNTS)
    sizes = np.array([np.delete(lengths * facing.spacing, axis) for axis, _ in cuts])
    sizes *= min(_WIDTH_PIXELS / sizes[:, 0].sum(), _MAX_HEIGHT_PIXELS / sizes[:, 1].max())
    sizes = np.maximum(sizes, 1).astype(int)
    height, lefts = int(sizes[:, 1].max()) + _TITLE_PIXELS, np.cumsum(sizes[:, 0]) - sizes[:, 0]
    picture = Image.new("RGB", (_WIDTH_PIXELS, height * len(rows)))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(13)
    for top, (name, data) in zip(range(0, picture.height, height), rows.items(), strict=True):
        some = (last if same_scale else data)[box][::2, ::2, ::2]
        low, high = grey_window(some[some != 0])
        for (axis, index), left, (width, tall) in zip(cuts, lefts.tolist(), sizes.tolist(), strict=True):
            cut = tuple(index if other == axis else box[other] for other in range(3))
            grey = (np.clip((data[cut] - low) / (high - low), 0, 1) * 255).astype(np.uint8) * (data[cut] != 0)
            outlines = [(grid.reorient(region, facing)[cut], colour) for region, colour in contours]
            corner = left, top + (height + _TITLE_PIXELS - tall) // 2
            picture.paste(_panel(grey, outlines, (width, tall)), corner)
            place = facing.to_world(np.where(np.arange(3) == axis, index, starts + (lengths - 1) / 2))[axis]
            title = f"{name}{', ' * bool(name)}{'xyz'[axis]} = {round(place)} mm"
            for share, text in ((0.07, SIDES[axis][0]), (0.5, title), (0.93, SIDES[axis][1])):
                pen.text((left + share * width - font.getlength(text) / 2, top + 4), text, "white", font)
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1)
    return file.getvalue()
