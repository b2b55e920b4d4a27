"""The page of landmark-average."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frugal_cli.geometry.landmarks.average import STEP_TOLERANCE, Average
from frugal_cli.reports.figures.landmarks import (
    LANDMARK_REFERENCE,
    MEDIAN_REFERENCE,
    averaging_methods,
    draw_distances,
    shape_views,
)
from frugal_cli.reports.figures.style import COLOURS, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted, in_a_row
from frugal_cli.runtime.arrays import Array

_SHOWN = ("participant_id", "group", "distance", "hamiltonian", "weight", "outlier", "strongest_landmark")


def average_page(
    options: Mapping[str, Any],
    metrics: Mapping[str, Any],
    average: Average,
    shapes: Array,
    labels: Sequence[str],
    subjects: Mapping[str, Any],
) -> Page:
    page = Page(
        "Average shape",
        methods=averaging_methods(options, metrics, f"{np.count_nonzero(average.weights)} subjects"),
        references=[LANDMARK_REFERENCE, *([MEDIAN_REFERENCE] if options["weights"] == "robust" else [])],
    )
    outliers = list(map(str, metrics["outliers"]))
    page.answer = [
        f"The average of {counted(len(shapes), 'shape')}, each of {len(labels):,} landmarks"
        + ("." if metrics["converged"] else ", did not converge."),
        f"Far from it: {in_a_row(outliers)}." if outliers else "No subject lies far from it.",
    ]
    page.facts(
        {
            "Subjects": len(shapes),
            "Landmarks": len(labels),
            "Converged": metrics["converged"],
            "Median distance": metrics["median_distance"],
            "Outliers": len(metrics["outliers"]),
        }
    )
    figure, views = shape_views(average.template.shape, labels)
    for panel, plane in views:
        for chosen, colour in ((~subjects["outlier"], COLOURS[5]), (subjects["outlier"], COLOURS[1])):
            panel.plot(
                *shapes[chosen][..., plane].reshape(-1, 2).T, ".", color=colour, markersize=3, alpha=0.6
            )
    page.figure(figure, "The average (black) among the aligned subjects (blue; outliers in orange).")

    figure, (left, right) = new_figure(1, 2, width_ratios=(2, 1))
    draw_distances(left, subjects)
    right.semilogy(np.arange(len(average.steps)) + 1, np.maximum(average.steps, 1e-16), "o-")
    right.axhline(STEP_TOLERANCE, color="grey", linestyle=":")
    right.set(xlabel="iteration", ylabel="step of the average, in radii")
    right.locator_params(axis="x", integer=True)
    page.figure(
        figure, "Each subject's distance, and the steps of the average against the tolerance (dotted)."
    )

    page.heading("Subjects")
    order = np.argsort(-subjects["distance"])
    page.table(
        {name: [subjects[name][row] for row in order] for name in _SHOWN if name in subjects},
        "Farthest first.",
    )
    return page
