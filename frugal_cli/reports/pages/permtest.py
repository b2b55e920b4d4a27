"""The page of `permtest`. `options` are those of its report, and `test` the metrics of one contrast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.io.formats.surfaces import Surface
from frugal_cli.io.stacks.layouts import Layout, VolumeLayout
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.brain_views import glass_brain, surface_views
from frugal_cli.reports.figures.statistic_maps import map_figure
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.permtest_methods import Record, methods
from frugal_cli.runtime.arrays import Array

_EFFECTS = {
    "correlation": "Cohen's q",
    "wasserstein": "Ratio of mean squared distances (1 by chance)",
    "difference": "Cohen's d",
    "mean": "Cohen's d",
    "F": "Partial η²",
}
_SYMBOLS = {"correlation": "difference in r", "wasserstein": "Wasserstein ratio", "F": "F"}
_SCORES = {"tfce": "TFCE score", "cluster_extent": "cluster extent", "cluster_mass": "cluster mass"}
_MAX_ROWS = 20
_MAX_NAMED_COLUMNS = 30


@dataclass(frozen=True, eq=False)
class MapSpace:
    """What a map is drawn on. `vertices` are the elements' places on the `meshes`, or −1."""

    layout: Layout
    background: Array | None
    meshes: Sequence[Surface]
    vertices: Array | None


def _label_for(names: Mapping[str, str], test: Record, default: str) -> str:
    return names.get(test["test_statistic"], names.get(test["kind"], default))


def _null_figure(null: Array, observed: float, alpha: float, label: str) -> Figure:
    figure, (axis,) = new_figure(height=2.8)
    finite = null[np.isfinite(null)]
    if len(finite):
        # Rounded, since draws that tie may differ by too little to be put in bins.
        high = min(finite.max(), 3 * np.quantile(np.abs(finite), 0.99))
        axis.hist(
            np.minimum(finite, high).astype(np.float32).astype(float), 60, color=COLOURS[5], label="Draws"
        )
        if (critical := np.quantile(null, 1 - alpha, method="higher")) <= high:
            axis.axvline(critical, color="black", linestyle="--", linewidth=1, label=f"p = {alpha:g}")
    if np.isfinite(observed):
        axis.axvline(observed, color=COLOURS[1], linewidth=2, label="Observed")
    axis.set(xlabel=label, ylabel="Draws")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def start(options: Record, metrics: Record, tests: Sequence[Record], space: str | None, measure: str) -> Page:
    text, title = methods(options, metrics, tests, space, measure), tests[0]["test"]
    if len(tests) > 1:
        title = f"{len(tests)} contrasts"
    elif tests[0]["kind"] == "difference":
        title = " against ".join(metrics["groups"])
    page = Page(title, methods=text, references=cited_in(text))
    page.facts(
        {name if name == "subjects" else f"Subjects, {name}": n for name, n in metrics["groups"].items()}
    )
    return page


def add_facts(page: Page, options: Record, test: Record, *, key: str) -> None:
    level = f"{options['alpha']:g}"
    if key:
        page.heading(f"{key}: {test['test']}")
    if single := "p_value" in test:
        facts = {_label_for(_SYMBOLS, test, "t"): test["statistic"], "p": test["p_value"]}
        facts[_label_for(_EFFECTS, test, "Partial r")] = test["effect"]
        if "fisher_z" in test:
            facts |= {"Fisher's z": test["fisher_z"], "Fisher's p": test["fisher_p"]}
    else:
        facts = {f"{name.upper()} p ≤ {level}": test[f"significant_{name}"] for name in ("fwe", "fdr")}
        facts["Smallest FWE p"] = test["smallest_p_fwe"]
    facts["Effective draws"] = test["effective_draws"]
    facts["Monte Carlo error" + ("" if single else f" at p = {level}")] = test["monte_carlo_error"]
    page.facts(facts)


def add_null(page: Page, options: Record, test: Record, maps: Mapping[str, Array], null: Array) -> None:
    name = next((name for name in _SCORES if name in maps), "stat")
    score, label, single = maps[name], _SCORES.get(name, _label_for(_SYMBOLS, test, "t")), "p_value" in test
    score, label = {"greater": (score, label), "less": (-score, f"−{label}")}.get(
        options["alternative"], (np.abs(score), f"|{label}|")
    )
    page.heading("The null distribution")
    page.figure(
        _null_figure(null, np.nanmax(score), options["alpha"], label if single else f"Largest {label}"),
        f"{'The statistic' if single else 'The extreme over all elements'} in {len(null):,} draws. They "
        f"exchange {test['exchanged']}, since {test['exchange_reason']}.",
    )


def add_design(page: Page, columns: Mapping[str, Array], *, paired: bool) -> None:
    matrix = np.array(list(columns.values()))
    scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    figure, (axis,) = new_figure(height=1.0 + 0.25 * min(len(columns), _MAX_NAMED_COLUMNS))
    extent = (0.5, matrix.shape[1] + 0.5, len(matrix) + 0.5, 0.5)
    axis.imshow(
        scaled, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto", interpolation="nearest", extent=extent
    )
    if len(columns) <= _MAX_NAMED_COLUMNS:
        axis.set_yticks(np.arange(len(columns)) + 1, [literal(name[:40]) for name in columns])
    axis.set_xlabel("Pair" if paired else "Row of design_matrix.tsv")
    page.heading("The design")
    page.figure(
        figure, "Each of the model's columns, scaled to its largest value. Red is positive and blue negative."
    )


def add_subjects(
    page: Page,
    values: Mapping[str, Array],
    features: Sequence[str],
    slope: tuple[str, Array] | None,
    *,
    paired: bool,
) -> None:
    """Each group's values of a single measure (subjects,), or of two correlated ones (subjects, 2)."""
    figure, (axis,) = new_figure()
    groups, labels = list(values.values()), [literal(name) for name in features] or ["Value", "Second value"]
    if slope is not None:
        axis.plot(slope[1], np.concatenate(groups), "o", markersize=4)
        axis.set(xlabel=literal(slope[0]), ylabel=labels[0])
    elif groups[0].ndim == 2:
        lines = [axis.plot(*points.T, "o", markersize=4)[0] for points in groups]
        axis.legend(lines, [literal(f" {name}") for name in values], frameon=False)
        axis.set(xlabel=labels[0], ylabel=labels[-1])
    else:
        if paired:
            axis.plot(groups, color="lightgrey", linewidth=0.8)
        for place, points in enumerate(groups):
            jitter = 0 if paired else np.random.default_rng(0).uniform(-0.12, 0.12, len(points))
            colour = COLOURS[place % len(COLOURS)]
            axis.plot(np.full(len(points), place) + jitter, points, "o", markersize=4, color=colour)
            axis.hlines(points.mean(), place - 0.2, place + 0.2, color="black")
        axis.set_xticks(range(len(groups)), map(literal, values))
        axis.set(xlim=(-0.7, len(groups) - 0.3), ylabel=labels[0])
    page.heading("The subjects")
    page.figure(figure, "Each subject's values, as given.")


def add_topology(page: Page, metrics: Mapping[str, Any], means: Mapping[str, Array], nodes: int) -> None:
    """`means` are the groups' mean filtrations."""
    figure, axes = new_figure(1, 2)
    for axis, part, title in zip(
        axes, (slice(nodes - 1), slice(nodes - 1, None)), ("Births", "Deaths"), strict=True
    ):
        lines = [axis.plot(np.arange(len(values[part])) + 1, values[part])[0] for values in means.values()]
        axis.set(title=title, xlabel="Rank", ylabel="Edge weight")
    axes[0].legend(lines, [literal(f" {name}") for name in means], frameon=False)
    page.heading("Topological means")
    page.figure(
        figure, "Each group's mean sorted weights: of the maximum spanning tree, and of the other edges."
    )
    ratios, p = metrics["ratios"], metrics["ratio_p_values"]
    page.table(
        {"Distance on": list(ratios), "Ratio": list(ratios.values()), "p": [p.get(part) for part in ratios]}
    )


def _add_significant_map(page: Page, found: Array, place: MapSpace, symbol: str) -> None:
    """`found` is the statistic where it is significant, and 0 elsewhere."""
    extreme = found.reshape(len(found), -1)
    extreme = np.take_along_axis(extreme, np.abs(extreme).argmax(axis=1, keepdims=True), axis=1)[:, 0]
    if isinstance(layout := place.layout, VolumeLayout):
        figure = glass_brain(layout.to_volume(extreme), layout.mask, layout.grid, symbol)
        page.figure(figure, "The significant voxels, seen through the mask from three sides.")
    elif place.vertices is not None:
        values = np.zeros(sum(len(mesh.vertices) for mesh in place.meshes) + 1)
        values[place.vertices] = extreme
        page.figure(surface_views(values[:-1], place.meshes, symbol), "The significant vertices.")


def add_maps(
    page: Page,
    options: Record,
    test: Record,
    maps: Mapping[str, Array],
    place: MapSpace,
    clusters: Mapping[str, Any] | None,
    peaks: Mapping[str, Any],
) -> None:
    marked, symbol = maps["p_fwe"] <= options["alpha"], _label_for(_SYMBOLS, test, "t")
    if marked.any() and clusters is not None:
        page.heading("Significant clusters")
        _add_significant_map(page, np.where(marked, np.nan_to_num(maps["stat"]), 0), place, symbol)
        shown = min(test["significant_clusters"], _MAX_ROWS)
        page.table(
            {name: values[:shown] for name, values in clusters.items()},
            f"{shown} of {test['significant_clusters']:,}, each at its peak. clusters.tsv has them all.",
        )
    figure = map_figure(
        maps["stat"], place.layout, symbol, signed=True, marked=marked, background=place.background
    )
    where = " Small values are not drawn; the background is the mean." if place.layout.grid else ""
    page.heading("The map")
    page.figure(figure, f"{test['test']}. Elements with FWE p ≤ {options['alpha']:g} are picked out.{where}")
    if not (marked.any() and clusters is not None):
        page.heading("Peaks")
        strongest = {
            name: values[:_MAX_ROWS] for name, values in peaks.items() if not name.endswith("_voxel")
        }
        page.table(strongest, "The strongest elements, significant or not. peaks.tsv has more.")
