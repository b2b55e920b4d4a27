"""The page of `frugal shrink-fm`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.geometry import spd
from frugal_cli.io.formats.tables import as_columns
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.named_maps import element_figures
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted, in_a_row, p_in_words
from frugal_cli.runtime.arrays import Array

_METHODS = {
    "sure": "Each element's log-Euclidean mean (Arsigny et al. 2007) was shrunk "
    "towards a common target, with "
    "the target and the amount chosen to minimise Stein's unbiased risk estimate (Yang and Vemuri 2019).",
    "log-euclidean": "Matrices were averaged in the log-Euclidean metric (Arsigny et al. 2007).",
    "affine": "The Fréchet mean in the affine-invariant metric was found by gradient descent.",
    "recursive": "The Fréchet mean in the affine-invariant metric was estimated recursively (Ho "
    "et al. 2013).",
}
_MAPS = {
    "fa": ("FA", "Fractional anisotropy of the mean."),
    "shrinkage": (
        "Shrinkage",
        "The weight of the common target: 0 keeps an element's own mean, and 1 replaces it.",
    ),
    "variance": ("Variance", "The variance between subjects of each coordinate of the logarithm."),
}


def _matrix_figure(maps: Mapping[str, Mapping[str, Array]]) -> Figure:
    shown = list(maps.items())[:4]
    matrices = [spd.unpack(group["mean"][np.flatnonzero(group["count"])[0]]) for _, group in shown]
    reach = np.abs(matrices).max()
    figure, axes = new_figure(1, len(shown))
    for axis, (name, _), matrix in zip(axes, shown, matrices, strict=True):
        picture = axis.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach)
        axis.set_title(literal(name))
    figure.colorbar(picture, ax=axes)
    return figure


def _null_figure(null: Array, statistic: float) -> Figure:
    figure, (axis,) = new_figure(height=2.6)
    axis.hist(null, np.linspace(0, 1.05 * max(null.max(), statistic) or 1, 120), label="Relabelled")
    axis.axvline(statistic, color=COLOURS[1], label="Observed")
    axis.set(xlabel="Difference between the groups' means", ylabel="Permutations")
    axis.legend(frameon=False)
    return figure


def _answer(metrics: Mapping[str, Any]) -> list[str]:
    size, sentences = metrics["matrix_size"], []
    if "p_value" in metrics:
        verdict = "differ" if metrics["p_value"] <= 0.05 else "do not differ significantly"
        sentences.append(
            f"The means of {in_a_row(list(metrics['groups']))} {verdict} ({p_in_words(metrics['p_value'])})."
        )
    sentences.append(
        f"The {size} × {size} matrices of {counted(metrics['subjects'], 'subject')} were averaged at "
        f"{counted(metrics['sites'], 'element')}."
    )
    for name, fit in metrics.get("groups", {"": metrics}).items():
        if fit.get("lambda") is not None and fit["risk_log_euclidean"]:
            cut = 1 - fit["risk"] / fit["risk_log_euclidean"]
            sentences.append(
                f"Shrinkage cuts the estimated squared error{f' in {name}' * bool(name)} by {cut:.0%}."
            )
    return sentences


def shrink_fm_page(
    metrics: Mapping[str, Any],
    layout: Layout,
    maps: Mapping[str, Mapping[str, Array]],
    test: tuple[Array, Array] | None,
) -> Page:
    """`maps` holds each group's arrays by name; `test` the null statistics and corrected p-values."""
    methods = _METHODS[metrics["estimator"]]
    if test and metrics["test_statistic"] == "distance":
        methods += (
            " Groups were compared by the root mean square log-Euclidean distance between their "
            f"{metrics['test_estimator']} means, over {metrics['permutations']:,} permutations; elements "
            "were tested by the ratio of scatter between and within groups, corrected by its maximum."
        )
    elif test:
        methods += (
            " Groups were compared by the squared log-Euclidean distance between their plain means over its "
            f"estimated variance, in {metrics['permutations']:,} draws; {metrics['exchange_reason']}. "
            "Elements were corrected by the maximum."
        )
    page = Page("Means of SPD matrices", methods=methods, references=cited_in(methods))
    page.answer = _answer(metrics)
    facts = {
        "Estimator": "estimator",
        "Subjects": "subjects",
        "Elements": "sites",
        "Failed fits": "failed_matrices",
        "λ": "lambda",
        "Estimated risk": "risk",
        "Without shrinkage": "risk_log_euclidean",
        "p": "p_value",
    }
    page.facts({label: metrics[key] for label, key in facts.items() if key in metrics})
    if "groups" in metrics:
        rows = [{"group": name, **fit} for name, fit in metrics["groups"].items()]
        page.table({key: values for key, values in as_columns(rows).items() if key != "mu"})
    if metrics["sites"] == 1 or metrics["matrix_size"] != 3:
        page.figure(
            _matrix_figure(maps),
            "The mean matrix" + ("." if metrics["sites"] == 1 else " of the first element."),
        )
    for key, (label, caption) in _MAPS.items():
        series = {name: group[key] for name, group in maps.items() if key in group}
        if series and metrics["sites"] > 1:
            for figure, which in element_figures(layout, series, label):
                page.figure(figure, caption + which)
    if test:
        page.heading("Group test")
        page.figure(
            _null_figure(test[0], metrics["statistic"]), "The observed statistic among the relabelled ones."
        )
        if metrics["sites"] > 1:
            for figure, _ in element_figures(layout, {"": -np.log10(test[1])}, "−log₁₀ corrected p"):
                page.figure(figure, "Where the groups differ. Above 1.3, the family-wise p is under 0.05.")
    if "subsampling" in metrics:
        page.heading("Subsampling")
        caption = (
            "Mean squared log-Euclidean distance from the mean of n subjects to that of the whole group."
        )
        page.table(as_columns(metrics["subsampling"]), caption)
    return page
