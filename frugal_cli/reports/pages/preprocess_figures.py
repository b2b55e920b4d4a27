"""The figures of one preprocessed subject, as PNG. Every image given is already masked to the brain."""

import numpy as np

from frugal_cli.mri.anat.nomenclature import CSF, NAMES
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.figures.contours import contour_png
from frugal_cli.reports.figures.style import COLOURS
from frugal_cli.runtime.arrays import Array

_CONTOURS = (*COLOURS[:6], COLOURS[7])
# The labels that are outlined in each colour.
_SEGMENTATION = {
    (2, 41, 7, 46): COLOURS[0],
    (4, 5, 14, 15, 43, 44): COLOURS[7],
    (10, 49, 12, 51, 18, 54): COLOURS[1],
    (11, 50, 13, 52, 17, 53, 16): COLOURS[2],
}


def mask_figure(raw: Volume, mask: Array) -> bytes:
    return contour_png({"": raw.data}, raw.grid, [(mask, COLOURS[1])])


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
    return contour_png({"": t1w.data}, t1w.grid, contours, focus=focus)


def atlas_figure(t1w: Volume, white: Array, labels: Array | None) -> bytes:
    if labels is None:
        return contour_png({"": t1w.data}, t1w.grid, [(white, COLOURS[4])])
    # Consecutive labels are a structure's two sides, and share a colour.
    colour = np.where(labels > 0, (labels - 1) // 2 % len(_CONTOURS), -1).astype(np.int8)
    contours = [(colour == index, name) for index, name in enumerate(_CONTOURS)]
    return contour_png({"": t1w.data}, t1w.grid, contours, focus=labels > 0)


def coregistration_figure(fa: Volume, white: Array, mask: Array) -> bytes:
    # Not 0 where uncovered, so that the view keeps the whole brain.
    shown = np.where(mask, np.maximum(fa.data, 1e-6), 0)
    contours = [(white, COLOURS[4]), (mask, COLOURS[5])]
    return contour_png({"": shown}, fa.grid, contours, focus=fa.data > 0.4)


def comparison_figure(
    before: Volume | None, after: Volume, outline: Array | None, *, same_scale: bool = False
) -> bytes:
    """The same slices before a correction (above) and after it."""
    rows = {name: one.data for name, one in (("before", before), ("after", after)) if one is not None}
    contours = [] if outline is None else [(outline, COLOURS[4])]
    return contour_png(rows, after.grid, contours, same_scale=same_scale)
