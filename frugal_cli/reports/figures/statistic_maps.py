"""A signed or plain map of any kind of stack: slices, profiles, a matrix or a line."""

from functools import singledispatch

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.io.stacks.layouts import Layout, TableLayout, VolumeLayout
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure, slices_figure
from frugal_cli.runtime.arrays import Array

MAX_PROFILES = 24
MAX_BARS = 40
_PROFILE_COLUMNS = 4


def _limits(values: Array, signed: bool) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.any():
        return (-1, 1) if signed else (0, 1)
    if signed:
        return -float(np.abs(finite).max()), float(np.abs(finite).max())
    low, high = np.quantile(finite[finite != 0], [0.005, 0.995])
    return float(low), float(high)


def _profiles(values: Array, marked: Array, tracts: list[str], label: str, signed: bool) -> Figure:
    owner = np.array(tracts)
    names = list(dict.fromkeys(tracts))
    strength = {name: np.fmax.reduce(np.abs(values[owner == name]), initial=0) for name in names}
    names = [name for name in names if name in sorted(names, key=strength.__getitem__)[-MAX_PROFILES:]]
    columns = min(_PROFILE_COLUMNS, len(names))
    rows = -(-len(names) // columns)
    figure, axes = new_figure(rows, columns, height=2.6 if rows == 1 else 1.5, sharey=True)
    for axis, name in zip(axes, names, strict=False):
        profile, hits = values[owner == name], np.flatnonzero(marked[owner == name])
        axis.plot(profile, linewidth=1.2)
        axis.plot(hits, profile[hits], ".", color=COLOURS[1])
        if signed:
            axis.axhline(0, color="grey", linewidth=0.5)
        axis.set_title(literal(name), fontsize=9)
        axis.tick_params(labelsize=8)
    for axis in axes[len(names) :]:
        axis.set_axis_off()
    figure.supxlabel("Node", fontsize=10)
    figure.supylabel(label, fontsize=10)
    return figure


def _bars(values: Array, marked: Array, names: list[str], label: str) -> Figure:
    figure, (axis,) = new_figure(height=1 + 0.22 * len(values))
    finite = np.where(np.isfinite(values), values, np.nan)
    axis.barh(range(len(values)), finite, color=[COLOURS[int(hit)] for hit in marked])
    axis.set_yticks(range(len(values)), [literal(name[:40]) for name in names])
    axis.invert_yaxis()
    axis.set_xlabel(label)
    return figure


def _matrix(values: Array, marked: Array, label: str, signed: bool) -> Figure:
    figure, (axis,) = new_figure(height=5)
    low, high = _limits(values, signed)
    aspect = "equal" if values.shape[0] == values.shape[1] else "auto"
    colours = "RdBu_r" if signed else "viridis"
    image = axis.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation="nearest", aspect=aspect)
    axis.plot(*np.nonzero(marked)[::-1], ".", color="yellow", markersize=3)
    figure.colorbar(image, label=label)
    return figure


def _line(values: Array, marked: Array, place: str, label: str) -> Figure:
    figure, (axis,) = new_figure()
    size = 5 if len(values) < 500 else 1.5
    axis.plot(values, ".", markersize=size)
    axis.plot(np.flatnonzero(marked), values[marked], ".", color=COLOURS[1], markersize=size)
    axis.set(xlabel=place, ylabel=label)
    return figure


@singledispatch
def _draw(
    layout: Layout, values: Array, marked: Array, label: str, signed: bool, background: Array
) -> Figure:
    if values.ndim == 2:
        return _matrix(values, marked, label, signed)
    return _line(values.ravel(), marked.ravel(), layout.element.capitalize(), label)


@_draw.register
def _slices(
    layout: VolumeLayout, values: Array, marked: Array, label: str, signed: bool, background: Array
) -> Figure:
    low, high = _limits(values, signed)
    shown = np.clip(values, low, high)
    if signed:
        shown = np.where(marked | (np.abs(shown) >= min(2, high / 2)), shown, 0)
    # Axial slices only: a stack may hold whole heads, and these show no face.
    return slices_figure(
        layout.to_volume(np.nan_to_num(background.reshape(len(values), -1)[:, 0])),
        layout.grid,
        overlay=layout.to_volume(np.where(values == 0, 0, shown)),
        colour_map="RdBu_r" if signed else "viridis",
        overlay_range=(low, high),
        overlay_label=label,
        contours=[(layout.to_volume(marked), "yellow")],
        focus=layout.to_volume(marked),
    )


@_draw.register
def _rows(
    layout: TableLayout, values: Array, marked: Array, label: str, signed: bool, background: Array
) -> Figure:
    keys = list(layout.keys.values())
    names = list(map(" ".join, zip(*(keys[:-1] if layout.has_nodes else keys), strict=True)))
    if layout.has_nodes:
        return _profiles(values, marked, names, label, signed)
    if len(names) <= MAX_BARS:
        return _bars(values, marked, names, label)
    return _line(values, marked, "Element", label)


def map_figure(
    values: Array,
    layout: Layout,
    label: str,
    *,
    signed: bool,
    marked: Array | None = None,
    background: Array | None = None,
) -> Figure:
    """`values` as they would be written in `layout`, with the `marked` elements picked out.

    Images need a `background`, over which a signed map shows only its larger values. Of several
    measures at each voxel, vertex or row of a table, the first is drawn.
    """
    hits = np.zeros(values.shape, bool) if marked is None else marked
    if layout.lists_elements:
        values, hits = (array.reshape(len(array), -1)[:, 0] for array in (values, hits))
    return _draw(
        layout, values, hits, label, signed, np.ones(len(values)) if background is None else background
    )
