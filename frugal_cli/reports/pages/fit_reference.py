"""The page of `fit-reference`: convergence, the components over the data, and the calibration."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.baseline import Baseline
from frugal_cli.mixture.selection import Selection
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure, slices_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.anomaly_text import TOO_FEW_CONTROLS, methods_of
from frugal_cli.reports.pages.words import counted, image_in_words, in_a_row
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import to_volume

_MAX_PANELS = 6


def _convergence(trace: list[float], reference: Reference, rates: Mapping[str, float]) -> Figure:
    figure, axes = new_figure(1, 2 if rates else 1, height=2.8)
    axes[0].plot(range(1, len(trace) + 1), np.add(trace, reference.mixture.scaling.log_jacobian), marker="o")
    axes[0].set(xlabel="Round of online EM", ylabel="Log-likelihood per voxel")
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].ticklabel_format(axis="y", useOffset=False)
    if rates:
        axes[1].bar(range(1, len(rates) + 1), sorted(100 * rate for rate in rates.values()))
        axes[1].axhline(100 * reference.options.alpha, color=COLOURS[1], label="α")
        axes[1].set(xlabel="Left-out control, in order", ylabel="Voxels flagged (%)")
        axes[1].xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[1].legend(frameon=False)
    return figure


def _marginals(reference: Reference, data: Array, spans: Array) -> Figure:
    scaling, shown = reference.mixture.scaling, reference.options.features[:_MAX_PANELS]
    drawn = (
        reference.mixture.mixture.sample(200_000, np.random.default_rng(0)) * scaling.spread[:, None]
        + scaling.centre[:, None]
    )
    figure, axes = new_figure(1, len(shown), height=2.4)
    for axis, name, observed, modelled, span in zip(axes, shown, data, drawn, spans, strict=False):
        axis.hist(observed, 70, range=span, density=True, color="0.75", label="Controls")
        axis.hist(modelled, 70, range=span, density=True, histtype="step", color=COLOURS[1], label="Mixture")
        axis.set(xlabel=literal(name), yticks=[])
        axis.locator_params(axis="x", nbins=4)
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def _components(reference: Reference, data: Array, spans: Array) -> Figure:
    pairs = list(itertools.combinations(range(len(data)), 2))[:_MAX_PANELS]
    figure, axes = new_figure(-(-len(pairs) // 3), min(len(pairs), 3), height=3.2)
    mixture, scaling = reference.mixture.mixture, reference.mixture.scaling
    angles = np.linspace(0, 2 * np.pi, 60)
    for axis, (i, j) in zip(axes, pairs, strict=False):
        axis.hist2d(data[i], data[j], 90, range=spans[[i, j]], norm=LogNorm(), cmap="Greys")
        for number, (mean, matrix) in enumerate(zip(mixture.means, mixture.scale_matrices, strict=True), 1):
            ring = np.linalg.cholesky(matrix[np.ix_([i, j], [i, j])]) @ [np.cos(angles), np.sin(angles)]
            outline = (mean[[i, j], None] + 1.5 * ring) * scaling.spread[[i, j], None] + scaling.centre[
                [i, j], None
            ]
            colour = COLOURS[(number - 1) % 6]
            axis.plot(*outline, color=colour, linewidth=1.3)
            axis.annotate(str(number), outline[:, 10], color=colour, fontsize=8, fontweight="bold")
        axis.set(xlabel=literal(reference.options.features[i]), ylabel=literal(reference.options.features[j]))
        axis.locator_params(nbins=4)
    return figure


def _slope(selection: Selection) -> Figure:
    figure, (fit, penalised) = new_figure(1, 2, height=3)
    parameters, values = np.array(selection.parameters), np.array(selection.log_likelihoods)
    large = slice(len(values) // 2, None)
    line = selection.slope * parameters + np.median((values - selection.slope * parameters)[large])
    fit.plot(parameters, values, "o")
    fit.plot(parameters, line, label="Slope of the larger half")
    fit.set(xlabel="Free parameters", ylabel="Log-likelihood, standardised")
    fit.set_ylim(
        bottom=np.quantile(values, 0.15), top=values.max() + 0.1 * np.ptp(values[len(values) // 6 :]) + 1e-6
    )
    fit.legend(frameon=False)
    criterion = values - selection.penalty * parameters
    penalised.plot(selection.components, criterion, marker="o")
    penalised.axvline(selection.chosen, color=COLOURS[1])
    floor = np.quantile(criterion, 0.2)
    margin = 0.1 * (criterion.max() - floor) + 1e-6
    penalised.set(
        xlabel="Components",
        ylabel="Penalised log-likelihood",
        ylim=(floor - margin, criterion.max() + margin),
    )
    return figure


def _add_spatial_maps(page: Page, reference: Reference, baseline: Baseline) -> None:
    page.heading("What is normal where")
    indices, grid = baseline.means.domain.indices, baseline.means.domain.grid
    for m, name in enumerate(reference.options.features[:_MAX_PANELS]):
        mean, unit = (
            to_volume(baseline.means.mean[m] * baseline.means.covered[m], indices, grid),
            reference.mixture.scaling.spread[m],
        )
        spread = to_volume(
            baseline.variances.precision[m] ** -0.5 * unit * baseline.means.covered[m], indices, grid
        )
        page.figure(slices_figure(mean, grid), f"The controls' mean {name}.")
        figure = slices_figure(
            mean, grid, overlay=spread, colour_map="viridis", overlay_label="SD", focus=np.zeros_like(mean)
        )
        page.figure(
            figure,
            f"The spread of clipped {name} residuals between controls. Faint lesions show where it is low.",
        )


def _answer(reference: Reference, metrics: Mapping[str, Any]) -> list[str]:
    images, people = in_a_row(list(map(image_in_words, reference.options.features))), metrics["people"]
    sentences = [
        f"A {'spatial' if reference.baseline else 'global'} reference of {images}, from "
        f"{counted(people, 'control')}."
    ]
    if not reference.baseline:
        sentences.append("It flags unusual voxels, but finds no lesions: for those, add `--spatial`.")
    elif not reference.can_be_significant:
        sentences.append(TOO_FEW_CONTROLS)
    else:
        norms = f", and give centiles for {metrics['normed_measures']:,} measures" * bool(reference.norms)
        sentences.append(f"With it, `frugal detect` can find lesions{norms}.")
    if (rate := metrics["holdout_fpr"]) is not None:
        sentences.append(
            f"It flags {rate:.1%} of the voxels of a control that is left out, where "
            f"{100 * metrics['alpha']:g}% is the aim."
        )
    if outliers := metrics["outlying_controls"]:
        sentences.append(f"Look at the scans of {in_a_row(outliers)}, who lie far from the other controls.")
    return sentences


def fit_reference_page(reference: Reference, data: Array, metrics: Mapping[str, Any]) -> Page:
    """For a reference that was just fitted. `data` is a sample of the controls' voxels."""
    assert reference.mixture.diagnostics
    trace, selection = reference.mixture.diagnostics.fit.trace, reference.mixture.diagnostics.selection
    methods = methods_of(reference)
    page = Page("Reference model", methods=methods, references=cited_in(methods))
    page.answer = _answer(reference, metrics)
    page.facts(
        {
            "Controls": metrics["controls"],
            "Voxels fitted": float(metrics["voxels"]),
            "Components": metrics["components"],
            "Log-likelihood per voxel": metrics["log_likelihood"],
            "Threshold": metrics["threshold"],
            "Threshold from": metrics["threshold_source"],
            "Left-out false-positive rate": metrics["holdout_fpr"],
        }
    )
    page.heading("Convergence and calibration")
    rates = (metrics["holdout_fpr_spread"] or {}).get("by_subject", {})
    caption = " Each left-out control is flagged at the threshold that the others set." if rates else ""
    page.figure(_convergence(trace, reference, rates), f"The fit to the sample after each round.{caption}")
    if selection:
        page.figure(_slope(selection), f"The slope heuristic chose {selection.chosen} components.")
    page.heading("Components over the data")
    low, high = np.quantile(data, [0.001, 0.999], axis=1)
    margin = 0.05 * np.maximum(high - low, reference.mixture.scaling.spread)
    spans = np.column_stack([low - margin, high + margin])
    page.figure(
        _marginals(reference, data, spans), "Each feature among the controls, and in draws from the mixture."
    )
    if len(data) > 1:
        page.figure(
            _components(reference, data, spans),
            "The controls' voxels, and each component at 1.5 times its scale.",
        )
    means = (
        reference.mixture.mixture.means * reference.mixture.scaling.spread + reference.mixture.scaling.centre
    )
    columns = {"component": np.arange(1, len(means) + 1), "weight": reference.mixture.mixture.weights}
    page.table(columns | {f"mean {name}": means[:, m] for m, name in enumerate(reference.options.features)})
    if reference.baseline:
        _add_spatial_maps(page, reference, reference.baseline)
    return page
