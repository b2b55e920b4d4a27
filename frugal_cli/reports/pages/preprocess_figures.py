"""The figures of one preprocessed subject, as PNG. Every image given is already masked to the brain."""

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.mri.anat.nomenclature import CSF, NAMES
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.figures.style import COLOURS, PAGE_WIDTH_INCHES, slices_figure
from frugal_cli.reports.page import png_bytes
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, upright

_COUNTS = (1, 1, 3)
_CONTOURS = (*COLOURS[:6], COLOURS[7])
# The labels that are outlined in each colour.
_SEGMENTATION = {
    (2, 41, 7, 46): COLOURS[0],
    (4, 5, 14, 15, 43, 44): COLOURS[7],
    (10, 49, 12, 51, 18, 54): COLOURS[1],
    (11, 50, 13, 52, 17, 53, 16): COLOURS[2],
}
# Each panel's axis, and how far along the brain it cuts. Distortion is worst in the low slices.
_CUTS = ((0, 0.45), (1, 0.5), (2, 0.28), (2, 0.42), (2, 0.6))


def mask_figure(raw: Volume, mask: Array) -> bytes:
    return png_bytes(slices_figure(raw.data, raw.grid, contours=[(mask, COLOURS[1])], counts=_COUNTS))


def segmentation_figure(t1w: Volume, labels: Array) -> bytes:
    """Neighbouring structures differ in colour. The cortex is the band between the two outermost lines."""
    colours = np.zeros(max(NAMES) + 1, np.int8)
    colours[list(NAMES)] = 1
    for colour, members in enumerate(_SEGMENTATION, 2):
        colours[list(members)] = colour
    colours[CSF.left], focus = 0, np.isin(labels, (11, 12, 17, 50, 51, 53))
    groups = colours[labels]
    contours = [(groups > 0, COLOURS[5])]
    contours += [(groups == colour, name) for colour, name in enumerate(_SEGMENTATION.values(), 2)]
    return png_bytes(slices_figure(t1w.data, t1w.grid, contours=contours, focus=focus, counts=(1, 1, 2)))


def atlas_figure(t1w: Volume, white: Array, labels: Array | None) -> bytes:
    if labels is None:
        return png_bytes(slices_figure(t1w.data, t1w.grid, contours=[(white, COLOURS[4])], counts=_COUNTS))
    # Consecutive labels are a structure's two sides, and share a colour.
    colour = np.where(labels > 0, (labels - 1) // 2 % len(_CONTOURS), -1).astype(np.int8)
    contours = [(colour == index, name) for index, name in enumerate(_CONTOURS)]
    return png_bytes(slices_figure(t1w.data, t1w.grid, contours=contours, focus=labels > 0, counts=(1, 1, 2)))


def coregistration_figure(fa: Volume, white: Array, mask: Array) -> bytes:
    # Not 0 where uncovered, so that the view keeps the whole brain.
    shown = np.where(mask, np.maximum(fa.data, 1e-6), 0)
    contours = [(white, COLOURS[4]), (mask, COLOURS[5])]
    return png_bytes(slices_figure(shown, fa.grid, contours=contours, focus=fa.data > 0.4, counts=(1, 1, 2)))


def comparison_figure(
    before: Volume | None, after: Volume, outline: Array | None, *, same_scale: bool = False
) -> bytes:
    """The same slices before a correction (above) and after it, the subject's left on the left."""
    facing = upright(after.grid)
    rows = {
        name: np.nan_to_num(after.grid.reorient(one.data, facing))
        for name, one in (("before", before), ("after", after))
        if one is not None
    }
    box = bounding_box((rows["after"] != 0) | (rows["after"] == rows["after"].max()))
    lengths = [(part.stop - part.start) * step for part, step in zip(box, facing.spacing, strict=True)]
    sizes = np.array([np.delete(lengths, axis) for axis, _ in _CUTS])
    height = min(4.0, PAGE_WIDTH_INCHES * sizes[:, 1].max() / sizes[:, 0].sum())
    figure = Figure((PAGE_WIDTH_INCHES, height * len(rows)), dpi=100, facecolor="black")
    figure.subplots_adjust(0, 0, 1, 1, 0, 0)
    panels = figure.subplots(len(rows), len(_CUTS), squeeze=False, width_ratios=sizes[:, 0].tolist())
    for row, (name, data) in zip(panels, rows.items(), strict=True):
        scaled = (rows["after"] if same_scale else data)[box]
        brightest = np.quantile(scaled[scaled != 0], 0.99) if scaled.any() else 1
        for panel, (axis, share) in zip(row, _CUTS, strict=True):
            index = int(box[axis].start + share * (box[axis].stop - box[axis].start))
            cut = tuple(index if other == axis else box[other] for other in range(3))
            across, up = np.delete(facing.spacing, axis)
            panel.imshow(data[cut].T, "gray", vmin=0, vmax=brightest, origin="lower", aspect=up / across)
            section = np.zeros(0) if outline is None else after.grid.reorient(outline, facing)[cut].T
            if min(section.shape) > 1 and section.any() and not section.all():
                panel.contour(section.astype(float), [0.5], colors=COLOURS[4], linewidths=0.5)
            panel.set_axis_off()
        row[0].text(0.02, 1, name, color="white", fontsize=9, transform=row[0].transAxes)
    return png_bytes(figure)
