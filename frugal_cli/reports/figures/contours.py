"""Slices with outlines, sides and a scale. Pillow draws them far faster than matplotlib loads."""

import io
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from frugal_cli.reports.figures.style import SIDES, choose_cuts, grey_window
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Box, Grid, bounding_box, upright

Colour = tuple[int, ...]
Cut = tuple[int | slice, ...]
_WIDTH_PIXELS, _MAX_ASPECT, _SCALE_MM = 1200, 0.42, 20
# With nothing to focus on: each slice's axis, and how far along the brain it cuts.
_CUTS = ((0, 0.45), (1, 0.5), (2, 0.28), (2, 0.45), (2, 0.68))
_FOCUSED_COUNTS = (1, 1, 2)


def _enlarged(section: Array, size: Sequence[int]) -> Array:
    """With the section's second axis upwards."""
    image = Image.fromarray(np.ascontiguousarray(section.T[::-1]))
    return np.array(image.resize((size[0], size[1]), Image.Resampling.BILINEAR))


def _panel(
    grey: Array, outlines: Sequence[tuple[Array, Colour]], size: Sequence[int], line: int
) -> Image.Image:
    """Outlines are `line` pixels wide."""
    pixels = np.repeat(_enlarged(grey, size)[..., None], 3, axis=2)
    for region, colour in outlines:
        inside = _enlarged((region > 0) * np.uint8(255), size) > 127
        around, middle = np.pad(inside, line, "edge"), slice(line, -line)
        interior = around[: -2 * line, middle] & around[2 * line :, middle]
        interior &= around[middle, : -2 * line] & around[middle, 2 * line :]
        pixels[inside & ~interior] = colour
    return Image.fromarray(pixels)


def sections_png(
    rows: Mapping[str, Callable[[Cut], Array]],
    grid: Grid,
    box: Box,
    cuts: Sequence[tuple[int, int]],
    contours: Sequence[tuple[Array, Colour]],
    width: int = _WIDTH_PIXELS,
    line: int = 1,
) -> bytes:
    """A row for each named image, which gives the 8-bit greys of a cut. `grid` is upright.

    `cuts` have each slice's axis and index. The subject's left is on the left. `line` is in pixels.
    """
    starts, lengths = np.array([(part.start, part.stop - part.start) for part in box]).T
    crossing = [dict(cuts).get(axis, starts[axis] + lengths[axis] // 2) for axis in range(3)]
    sizes = np.array([np.delete(lengths * grid.spacing, axis) for axis, _ in cuts])
    per_mm = min(width / sizes[:, 0].sum(), _MAX_ASPECT * width / sizes[:, 1].max())
    sizes, em = np.maximum(sizes * per_mm, 1).astype(int), max(width // 90, 7 * line + 6)
    tallest, lefts = int(sizes[:, 1].max()), np.cumsum(sizes[:, 0]) - sizes[:, 0]
    picture = Image.new("RGB", (width, (tallest + 2 * em) * len(rows) + 2 * em))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(em)
    for top, (name, greys) in zip(range(0, picture.height, tallest + 2 * em), rows.items(), strict=False):
        for (axis, index), left, size in zip(cuts, lefts.tolist(), sizes.tolist(), strict=True):
            cut = tuple(index if other == axis else box[other] for other in range(3))
            outlines = [(region[cut], colour) for region, colour in contours]
            panel = _panel(greys(cut), outlines, size, line)
            picture.paste(panel, (left, top + 2 * em + (tallest - size[1]) // 2))
            # In an oblique scan it changes across the slice, so it is taken where the other slices cross.
            place = grid.to_world(np.where(np.arange(3) == axis, index, crossing))[axis]
            title = f"{name}  {'xyz'[axis]} = {round(place)}".strip()
            for share, text in ((0.07, SIDES[axis][0]), (0.5, title), (0.93, SIDES[axis][1])):
                pen.text(
                    (left + share * size[0] - font.getlength(text) / 2, top + em / 3), text, "white", font
                )
    bar = em + _SCALE_MM * per_mm
    pen.line((em, picture.height - em, bar, picture.height - em), "white", em // 6)
    pen.text((bar + em / 2, picture.height - 1.6 * em), f"{_SCALE_MM} mm", "white", font)
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1, dpi=(300, 300))
    return file.getvalue()


def contour_png(
    images: Mapping[str, Array],
    grid: Grid,
    contours: Sequence[tuple[Array, str]],
    *,
    focus: Array | None = None,
    same_scale: bool = False,
) -> bytes:
    """A row of slices of each named image, with masks outlined in colours.

    The view is cropped to what is not 0 in the last image; pass images without the face. Slices go through
    the `focus`, if there is one.
    """
    facing = upright(grid)
    rows = {name: grid.reorient(np.where(np.isfinite(one), one, 0), facing) for name, one in images.items()}
    last = list(rows.values())[-1]
    box = bounding_box((last != 0) | (not last.any()), 2)
    cuts = [
        (axis, int(box[axis].start + share * (box[axis].stop - box[axis].start))) for axis, share in _CUTS
    ]
    if focus is not None:
        cuts = choose_cuts(grid.reorient(focus, facing), box, _FOCUSED_COUNTS)

    def greys(data: Array) -> Callable[[Cut], Array]:
        some = (last if same_scale else data)[box][::2, ::2, ::2]
        low, high = grey_window(some[some != 0])
        return lambda cut: (
            (np.clip((data[cut] - low) / (high - low), 0, 1) * 255).astype("u1") * (data[cut] != 0)
        )

    outlines = [(grid.reorient(region, facing), ImageColor.getrgb(colour)) for region, colour in contours]
    return sections_png({name: greys(data) for name, data in rows.items()}, facing, box, cuts, outlines)
