"""Several named maps of a stack: lines on one plot for an array, and a figure each for other kinds."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.figures.statistic_maps import map_figure
from frugal_cli.reports.figures.style import literal, new_figure
from frugal_cli.runtime.arrays import Array

SPHERE_REFERENCE = "Salehian 2015"


def element_figures(
    layout: Layout, series: Mapping[str, Array], label: str, *, signed: bool = False
) -> list[tuple[Figure, str]]:
    """Figures of one number per element, each with a suffix for its caption that names the series."""
    if layout.lists_elements:
        return [
            (map_figure(values, layout, label, signed=signed), name and f" {name}.")
            for name, values in series.items()
        ]
    figure, (axis,) = new_figure(height=2.6)
    for name, values in series.items():
        axis.plot(values, ".-" if len(values) < 200 else "-", linewidth=1, label=literal(name))
    axis.set(xlabel="Index", ylabel=label)
    if any(series):
        axis.legend(frameon=False)
    return [(figure, "")]
