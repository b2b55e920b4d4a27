"""The look that all figures share, and slices through a brain. No pyplot, so no display is needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Box, Grid, bounding_box, upright

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
PAGE_WIDTH_INCHES = 9.6
# The left and right edges of a sagittal, a coronal and an axial view.
SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


def _figure(height: float, **options: Any) -> "Figure":
    # Imported here, since it takes half a second and `contour_png` does without it.
    from matplotlib.figure import Figure

    return Figure((PAGE_WIDTH_INCHES, height), dpi=100, **options)


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.4, **options: Any
) -> tuple["Figure", list[Any]]:
    """A page-wide figure and its axes as a flat list. `height` is in inches for each row."""
    figure = _figure(height * rows, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_prop_cycle(color=COLOURS)
    return figure, axes


def literal(text: str) -> str:
    """The user's text as a label: matplotlib would read what is between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _choose_slices(weight: Array, axis: int, count: int, extent: slice) -> list[int]:
    """Well-separated slices with the most weight, topped up with evenly spaced ones."""
    profile = weight.sum(axis=tuple(other for other in range(3) if other != axis), dtype=float)
    gap = max(1, (extent.stop - extent.start) // (3 * count))
    spread = np.linspace(extent.start, extent.stop - 1, count + 2)[1:-1].round().astype(int)
    chosen: list[int] = []
    for index in [*np.argsort(-profile, kind="stable")[: np.count_nonzero(profile)], *spread]:
        if len(chosen) < count and all(abs(index - other) >= gap for other in chosen):
            chosen.append(int(index))
    return sorted(chosen)


def choose_cuts(weight: Array, box: Box, counts: Sequence[int]) -> list[tuple[int, int]]:
    """The axis and index of `counts` sagittal, coronal and axial slices."""
    return [
        (axis, index)
        for axis, count in enumerate(counts)
        if count
        for index in _choose_slices(weight, axis, count, box[axis])
    ]


def grey_window(values: Array) -> tuple[float, float]:
    """The intensities to show as black and as white. An image of one value comes out mid-grey."""
    low, high = np.quantile(values[:: len(values) // 100_000 + 1], [0.005, 0.995]) if len(values) else (0, 0)
    return (low - 0.15 * (high - low), high) if high > low else (low - 1, low + 1)


def slices_figure(
    background: Array,
    grid: Grid,
    *,
    overlay: Array | None = None,
    colour_map: str = "autumn",
    overlay_range: tuple[float, float] | None = None,
    overlay_label: str | None = None,
    contours: Sequence[tuple[Array, str]] = (),
    focus: Array | None = None,
    counts: tuple[int, int, int] = (0, 0, 6),
) -> "Figure":
    """A row of sagittal, coronal and axial slices (`counts` of each), the subject's left on the left.

    `overlay` is drawn where it is neither 0 nor NaN, and `contours` outline masks in a colour each.
    Slices go where `focus` is largest, by default through the overlay. The view is cropped to the
    non-zero background; pass a background without the face.
    """
    facing = upright(grid)

    def to_upright(volume: Array) -> Array:
        return grid.reorient(volume, facing)

    grey = np.nan_to_num(to_upright(background), posinf=0, neginf=0)
    inside = grey != 0 if grey.any() else np.ones(grey.shape, bool)
    box = bounding_box(inside, 2)
    centre = np.array([(part.start + part.stop - 1) / 2 for part in box])
    darkest, brightest = grey_window(grey[inside])
    colours = None if overlay is None else np.nan_to_num(to_upright(overlay).astype(np.float32, copy=False))
    if colours is not None and overlay_range is None:
        overlay_range = (
            (colours[colours != 0].min(), colours[colours != 0].max()) if colours.any() else (0, 1)
        )
    weight = (
        to_upright(focus) if focus is not None else np.zeros_like(inside) if colours is None else colours != 0
    )
    cuts = choose_cuts(weight, box, counts)
    millimetres = [(part.stop - part.start) * step for part, step in zip(box, facing.spacing, strict=True)]
    sizes = [np.delete(millimetres, axis) for axis, _ in cuts]
    widths = [size[0] for size in sizes]
    height = min(4.0, PAGE_WIDTH_INCHES * max(size[1] for size in sizes) / sum(widths)) + 0.25
    figure = _figure(height, facecolor="black")
    right = 0.91 if overlay_label else 1.0
    figure.subplots_adjust(0, 0, right, 1 - 0.25 / height, wspace=0)
    panels = figure.subplots(1, len(cuts), squeeze=False, width_ratios=widths)[0]
    for panel, (axis, index) in zip(panels, cuts, strict=True):
        cut = tuple(index if other == axis else box[other] for other in range(3))
        across, up = np.delete(facing.spacing, axis)
        view: dict[str, Any] = {"origin": "lower", "aspect": up / across, "interpolation": "nearest"}
        panel.imshow(np.ma.masked_equal(grey[cut].T, 0), cmap="gray", vmin=darkest, vmax=brightest, **view)
        if colours is not None and overlay_range is not None:
            shown = np.ma.masked_equal(colours[cut].T, 0)
            layer = panel.imshow(shown, cmap=colour_map, vmin=overlay_range[0], vmax=overlay_range[1], **view)
        for region, colour in contours:
            section = to_upright(region)[cut].T.astype(float)
            if min(section.shape) > 1 and section.min() < 0.5 < section.max():
                panel.contour(section, [0.5], colors=colour, linewidths=0.8)
        place = facing.to_world(np.where(np.arange(3) == axis, index, centre))[axis]
        panel.set_title(f"{'xyz'[axis]} = {round(place)} mm", color="white", fontsize=8, pad=3)
        for side, x in zip(SIDES[axis], (0.04, 0.92), strict=True):
            panel.text(x, 0.92, side, color="white", fontsize=7, transform=panel.transAxes)
        panel.set_axis_off()
    if overlay_label and colours is not None:
        bar = figure.colorbar(layer, cax=figure.add_axes((right + 0.01, 0.1, 0.012, 0.75)))
        bar.ax.tick_params(colors="white", labelsize=7)
        bar.set_label(overlay_label, color="white", fontsize=8)
    return figure
