"""The page of `frugal ifme`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.figures.named_maps import SPHERE_REFERENCE, element_figures
from frugal_cli.reports.figures.style import new_figure
from frugal_cli.reports.page import Page
from frugal_cli.runtime.arrays import Array

_ESTIMATORS = {
    "incremental": "The Fréchet mean on the sphere was estimated incrementally, by a step along the "
    "geodesic to each new point (Salehian et al. 2015).",
    "batch": "The Fréchet mean on the sphere was found by gradient descent.",
    "extrinsic": "The points were summed in the surrounding space, and the result projected onto the sphere.",
}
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


def ifme_page(metrics: Mapping[str, Any], layout: Layout, maps: Mapping[str, Array]) -> Page:
    methods = _ESTIMATORS[metrics["estimator"]] + _KINDS[metrics["kind"]]
    page = Page("Mean on the sphere", methods=methods, references=[SPHERE_REFERENCE])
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
    if metrics["sites"] > 1:
        captions = {"dispersion": "The spread of the subjects about the mean."}
        captions["batch_distance"] = "The angle between this mean and the batch mean."
        for key in [key for key in captions if key in maps]:
            for figure, _ in element_figures(layout, {"": np.degrees(maps[key])}, "Degrees"):
                page.figure(figure, captions[key])
    return page
