"""The page of `frugal ipga`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.geometry.sphere.pga import PgaFit
from frugal_cli.io.formats.tables import as_columns
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.named_maps import element_figures
from frugal_cli.reports.figures.style import literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted
from frugal_cli.runtime.arrays import Array

_METHODS = {
    "ipga": "Principal geodesics were found incrementally, with the components parallel-transported as the "
    "mean moved (Salehian et al. 2015).",
    "pga": "Principal geodesics were found by PCA in the tangent space at the Fréchet mean.",
    "pca": "Principal components were found by PCA of the unit vectors themselves.",
}
_MODES_SHOWN = 3


def _overview(shares: Array, scores: Array, labels: Sequence[str]) -> Figure:
    figure, (scree, plane) = new_figure(1, 2)
    scree.bar(np.arange(len(shares)) + 1, 100 * shares)
    scree.set(xlabel="Component", ylabel="Variance (%)")
    scree.locator_params(axis="x", integer=True)
    scores = scores.reshape(len(labels), len(shares))
    second = scores[:, 1] if len(shares) > 1 else np.arange(len(scores))
    for name in dict.fromkeys(labels):
        chosen = np.array(labels) == name
        plane.scatter(scores[chosen, 0], second[chosen], s=16, label=literal(name))
    plane.set(xlabel="Component 1 (radians)", ylabel="Component 2" if len(shares) > 1 else "Subject index")
    if any(labels):
        plane.legend()
    return figure


def ipga_page(
    metrics: Mapping[str, Any], layout: Layout, analysis: PgaFit, scores: Array, labels: Sequence[str]
) -> Page:
    methods = _METHODS[metrics["method"]]
    if "classification" in metrics:
        methods += (
            f" In each of {metrics['repeats']} stratified random splits, the mean and components were fitted "
            "to the training subjects alone, and each other subject took the group of its nearest "
            "neighbour's scores."
        )
    page = Page("Principal geodesic analysis", methods=methods, references=cited_in(methods))
    shares = metrics["explained_variance"]
    page.answer = [
        f"{shares.sum():.0%} of the variance of {metrics['subjects']:,} subjects lies in "
        f"{counted(len(shares), 'component')}."
    ]
    if "accuracy" in metrics:
        chance = metrics["classification"][0]["majority_accuracy"]
        page.answer.append(
            f"Their scores name the group of {metrics['accuracy']:.0%} of held-out subjects; always "
            f"naming the larger group gives {chance:.0%}."
        )
    facts = {
        "Subjects": metrics["subjects"],
        "Components": len(shares),
        "Variance held (%)": 100 * shares.sum(),
    }
    page.facts(facts | ({"Accuracy (%)": 100 * metrics["accuracy"]} if "accuracy" in metrics else {}))
    page.figure(_overview(shares, scores, labels), "Each component's share of the variance, and the scores.")
    if "classification" in metrics:
        page.heading("Classification")
        columns = as_columns(metrics["classification"])
        page.table(
            {
                name: values if isinstance(values[0], str) else [f"{100 * v:.1f}" for v in values]
                for name, values in columns.items()
            },
            "Percentages on held-out subjects. Splits share subjects, so their spread is no standard error. "
            "Majority accuracy is that of always naming the larger group.",
        )
    leading = {f"Component {i + 1}": vectors for i, vectors in enumerate(analysis.components[:_MODES_SHOWN])}
    signed = metrics["sites"] == 1 and metrics["sh_basis"] is None
    series = {name: v[0] if signed else np.linalg.norm(v, axis=1) for name, v in leading.items()}
    caption = "The loading of each coordinate." if signed else "How much each element moves."
    if signed or metrics["sites"] > 1:
        page.heading("Modes")
        for figure, which in element_figures(layout, series, "Loading", signed=signed):
            page.figure(figure, caption + which)
    return page
