"""The page of landmark-detect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.geometry.landmarks.procrustes import radius
from frugal_cli.inference.predictive.mean_momentum import TIMES_MEDIAN
from frugal_cli.inference.predictive.regions import Predictive
from frugal_cli.inference.statistics.vector_groups import RELABELLED
from frugal_cli.reports.figures.landmarks import (
    LANDMARK_REFERENCE,
    averaging_methods,
    draw_distances,
    shape_views,
)
from frugal_cli.reports.figures.style import COLOURS, PAGE_WIDTH_INCHES, literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import in_a_row, p_in_words
from frugal_cli.runtime.arrays import Array

_PANELS_PER_ROW = 7
_MAX_CONTOURS = 140
_SHOWN = ("landmark", "mean_momentum", "overlap", "region_overlap", "predictor", "p", "p_fwe", "p_fdr")


def _arrows_figure(shape: Array, table: Mapping[str, Any]) -> tuple[Figure, float]:
    """The figure, and how many times its arrows are magnified."""
    momenta = np.column_stack([table[f"momentum_{axis}"] for axis in "xyz"[: shape.shape[1]]])
    gain = float(f"{0.4 * radius(shape) / (table['mean_momentum'].max() or 1):.2g}")
    figure, views = shape_views(shape, table["landmark"])
    colours = np.where(table["predictor"], COLOURS[1], "#8a94a0")
    for panel, plane in views:
        start, arrow = shape[:, plane], gain * momenta[:, plane]
        panel.quiver(
            *start.T, *arrow.T, color=colours, angles="xy", scale_units="xy", scale=1, units="dots", width=1.8
        )
        panel.plot(*start[table["p_fwe"] <= 0.05].T, "o", markersize=11, fillstyle="none", color=COLOURS[2])
        panel.update_datalim(start + arrow)
    return figure, gain


def _contours_figure(
    vectors: tuple[Array, Array], predictive: Predictive, table: Mapping[str, Any]
) -> Figure:
    shown = np.argsort(predictive.overlap)[: min(np.isfinite(predictive.overlap).sum(), _MAX_CONTOURS)]
    rows = -(-len(shown) // _PANELS_PER_ROW)
    # One pair of axes for all the cells: a pair for each would take longer than the analysis.
    figure = Figure((PAGE_WIDTH_INCHES, PAGE_WIDTH_INCHES * 1.2 * rows / _PANELS_PER_ROW), dpi=100)
    panel = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, _PANELS_PER_ROW - 0.5), ylim=(0.7 - 1.2 * rows, 0.7))
    panel.set_axis_off()
    angles = np.linspace(0, 2 * np.pi, 60)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for place, landmark in enumerate(shown):
        centres, factors = predictive.centre[:, landmark], predictive.factor[:, landmark]
        plane = _viewing_plane(centres, factors)
        _, lengths, turns = np.linalg.svd(factors.mT @ plane)
        outlines = (centres @ plane)[:, None] + (circle * lengths[:, None]) @ turns
        points = [group[:, landmark] @ plane for group in vectors]
        everything = np.concatenate([*outlines, *points])
        middle, scale = (
            (everything.min(axis=0) + everything.max(axis=0)) / 2,
            0.88 / np.ptp(everything, axis=0).max(),
        )
        cell = np.array([place % _PANELS_PER_ROW, -1.2 * (place // _PANELS_PER_ROW)])
        for outline, own, colour, style in zip(outlines, points, COLOURS, ("-", "--"), strict=False):
            panel.plot(*(cell + scale * (outline - middle)).T, style, color=colour, linewidth=1.2)
            panel.plot(*(cell + scale * (own - middle)).T, ".", color=colour, markersize=2.5)
        title = f"{literal(table['landmark'][landmark][:12])}: {predictive.overlap[landmark]:.2f}"
        weight = "bold" if table["predictor"][landmark] else "normal"
        panel.text(cell[0], cell[1] + 0.5, title, ha="center", fontsize=9, weight=weight)
    return figure


def _viewing_plane(centres: Array, factors: Array) -> Array:
    """(dim, 2): in 3-D, the line between the groups and the direction of most spread across it."""
    if centres.shape[1] == 2:
        return np.eye(2)
    frame = np.linalg.svd((centres[1] - centres[0])[None])[2]
    across = np.linalg.svd(frame[1:] @ np.hstack(list(factors)))[0][:, 0] @ frame[1:]
    return np.column_stack([frame[0], across])


def _methods(options: Mapping[str, Any], metrics: Mapping[str, Any]) -> str:
    kind = options["representation"]
    template = ", on momenta from the average of both groups together" if kind == "momentum" else ""
    if metrics["exchange_reason"] == RELABELLED:
        test = "Each landmark was tested by Hotelling's T², and the whole shape by the sum of Pillai's trace."
    else:
        test = f"In the test, {metrics['exchange_reason']}."
    return (
        f"{averaging_methods(options, metrics, 'the controls')} The {kind} vectors at each landmark were "
        f"given a hierarchical normal model, sampled by MCMC ({options['draws']:,} draws; largest R-hat "
        f"{metrics['r_hat']:.3f}, smallest effective size {metrics['effective_draws']:.0f}). Overlap is the "
        "intersection over union of the groups' boxes of central 95% predictive intervals. A mean momentum "
        f"was called unusually large above {TIMES_MEDIAN:g} times the median over landmarks. P-values came "
        f"from {metrics['permutations']:,} permutations{template}, and the family-wise error was controlled "
        f"by the maximum statistic over landmarks. {test}"
    )


def detect_page(
    options: Mapping[str, Any],
    metrics: Mapping[str, Any],
    shape: Array,
    vectors: tuple[Array, Array],
    predictive: Predictive,
    table: Mapping[str, Any],
    subjects: Mapping[str, Any],
) -> Page:
    control, case = metrics["groups"]
    page = Page(
        f"Landmarks: {case} against {control}",
        methods=_methods(options, metrics),
        references=[LANDMARK_REFERENCE],
    )
    verdict = "differs" if metrics["p_value"] <= 0.05 else "does not differ significantly"
    significant = in_a_row(list(map(str, metrics["significant"])))
    page.answer = [
        f"The whole shape {verdict} between {case} and {control} ({p_in_words(metrics['p_value'])}).",
        f"Significant after correction: landmarks {significant}."
        if significant
        else "No single landmark is significant after correction.",
    ]
    page.facts(
        {f"Subjects in {name}": size for name, size in metrics["groups"].items()}
        | {
            "Whole shape, p": metrics["p_value"],
            "Overlap under 0.5": metrics["predictor"] or "none",
            "Unusually large mean momentum": metrics["momentum_predictor"] or "none",
            "Corrected p ≤ 0.05": metrics["significant"] or "none",
        }
    )
    figure, gain = _arrows_figure(shape, table)
    page.figure(
        figure,
        f"The average of {control}, with the mean momentum of {case} (× {gain:g}). "
        "Orange: overlap under 0.5. Green rings: corrected p ≤ 0.05.",
    )
    page.heading("Predictive regions")
    view = " Each is seen at right angles to the line between the two groups." if shape.shape[1] == 3 else ""
    page.figure(
        _contours_figure(vectors, predictive, table),
        f"Where 95% of new subjects' {options['representation']} vectors would fall: {control} in solid "
        f"blue, {case} in dashed orange. Landmarks are in order of overlap (at most {_MAX_CONTOURS}), "
        f"each at its own scale.{view}",
    )
    page.text("A small overlap can come from a shift, a change in spread or chance. Only p-values are tests.")
    order = np.argsort(table["p"], kind="stable")
    page.table({name: [table[name][row] for row in order] for name in _SHOWN}, "Smallest p first.")
    page.heading("Subjects")
    figure, (panel,) = new_figure(height=3.0)
    draw_distances(panel, subjects)
    page.figure(figure, f"Distances from the average of {control}. Outliers within each group are named.")
    return page
