"""The page of `frugal ifme`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.io.stacks.layouts import Layout, VolumeLayout
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.named_maps import element_figures
from frugal_cli.reports.figures.style import new_figure
from frugal_cli.reports.page import Page
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, upright

_ESTIMATORS = {
    "incremental": "The Fréchet mean on the sphere was estimated incrementally, by a step along the "
    "geodesic to each new point (Salehian et al. 2015).",
    "batch": "The Fréchet mean on the sphere was found by gradient descent.",
    "extrinsic": "The points were summed in the surrounding space, and the result projected onto the sphere.",
}
_MAX_WRITTEN, _SLICES = 6, 5
_KINDS = {
    "direction": "",
    "axis": " Opposite vectors were one axis.",
    "density": " Densities entered as square roots.",
}


def _mean_figure(mean: Array) -> Figure:
    figure, (axis,) = new_figure(height=2.6)
    if len(mean) == 1:
        axis.plot(mean[0], "o" if mean.size < 50 else "-")
        axis.set(xlabel="Coordinate index", ylabel="Mean")
        axis.locator_params(axis="x", integer=True)
    else:
        shown = mean[:: -(-len(mean) // 2_000), :: -(-mean.shape[1] // 500)]
        extent = (-0.5, len(mean) - 0.5, mean.shape[1] - 0.5, -0.5)
        reach = np.abs(shown).max()
        picture = axis.imshow(
            shown.T,
            cmap="RdBu_r",
            vmin=-reach,
            vmax=reach,
            aspect="auto",
            interpolation="nearest",
            extent=extent,
        )
        figure.colorbar(picture)
        axis.set(xlabel="Element index", ylabel="Coordinate index")
        axis.locator_params(integer=True)
    return figure


def _direction_figure(layout: VolumeLayout, mean: Array) -> Figure:
    facing = upright(layout.grid)
    colours = layout.grid.reorient(layout.to_volume(np.nan_to_num(np.abs(mean)).clip(0, 1)), facing)
    colours = colours[bounding_box(layout.grid.reorient(layout.mask, facing))]
    figure, axes = new_figure(1, _SLICES, height=2.6)
    for axis, index in zip(
        axes, np.linspace(0, colours.shape[2], _SLICES + 2)[1:-1].astype(int), strict=True
    ):
        axis.imshow(
            colours[:, :, index].swapaxes(0, 1), origin="lower", aspect=facing.spacing[1] / facing.spacing[0]
        )
        axis.set_title("L        R", fontsize=8)
        axis.set_axis_off()
    return figure


def ifme_page(metrics: Mapping[str, Any], layout: Layout, maps: Mapping[str, Array]) -> Page:
    methods = _ESTIMATORS[metrics["estimator"]] + _KINDS[metrics["kind"]]
    page = Page("Mean on the sphere", methods=methods, references=cited_in(methods))
    where = f", on average over {metrics['sites']:,} elements" * (metrics["sites"] > 1)
    page.answer = [
        f"The {metrics['subjects']:,} subjects lie {np.degrees(metrics['dispersion']):.3g}° from their "
        f"mean{where}."
    ]
    if maps["mean"].size <= _MAX_WRITTEN:
        page.answer.append(f"The mean is ({', '.join(f'{x:.3f}' for x in maps['mean'].ravel())}).")
    facts = {
        "Subjects": metrics["subjects"],
        "Elements": metrics["sites"],
        "Dimensions": metrics["dimension"],
        "Dispersion (°)": np.degrees(metrics["dispersion"]),
        "Missing vectors": metrics["missing_vectors"],
    }
    if "batch_distance" in metrics:
        facts["Most from the batch mean (°)"] = np.degrees(metrics["batch_distance"])
    page.facts(facts)
    if layout.grid is None:
        page.figure(_mean_figure(maps["mean"]), "The mean, as a unit vector.")
    elif maps["mean"].size == len(layout.indices):
        page.figure(
            element_figures(layout, {"": maps["mean"].ravel()}, "Mean")[0][0], "The mean, as a unit vector."
        )
    elif isinstance(layout, VolumeLayout) and metrics["dimension"] == 3:
        page.figure(
            _direction_figure(layout, maps["mean"]),
            "The mean in axial slices. Red, green and blue are the size of its three components.",
        )
    else:
        page.figure(_mean_figure(maps["mean"]), "The mean at each voxel, as a unit vector.")
    if metrics["sites"] > 1:
        captions = {"dispersion": "The spread of the subjects about the mean."}
        captions["batch_distance"] = "The angle between this mean and the batch mean."
        for key in [key for key in captions if key in maps]:
            for figure, _ in element_figures(layout, {"": np.degrees(maps[key])}, "Degrees"):
                page.figure(figure, captions[key])
    return page
