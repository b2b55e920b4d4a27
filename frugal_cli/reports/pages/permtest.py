"""The page of `permtest`. `options` and `metrics` are those of its report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.figures.statistic_maps import map_figure
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.runtime.arrays import Array

_EFFECTS = {"correlation": "Cohen's q", "wasserstein": "Ratio of mean squared distances (1 by chance)"}
_SYMBOLS = {
    "welch": "t",
    "student": "t",
    "correlation": "difference in r",
    "wasserstein": "Wasserstein ratio",
}
_NAMES = {
    "welch": "Welch's t",
    "student": "Student's t",
    "correlation": "the difference of their Pearson correlations",
    "wasserstein": "the ratio of between-group to within-group sums of squared Wasserstein distances on "
    "graph filtrations (Songdechakraiwut and Chung 2023)",
}
_REFERENCES = (
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful "
    "approach to multiple testing. J R Stat Soc B 57:289–300.",
    "Besag J, Clifford P (1989). Generalized Monte Carlo significance tests. Biometrika 76:633–642.",
    "Chung MK et al. (2019). Rapid acceleration of the permutation test via transpositions. "
    "Connectomics in NeuroImaging, LNCS 11848:42–53.",
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "J Bus Econ Stat 1:292–298.",
    "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional neuroimaging: a primer "
    "with examples. Hum Brain Mapp 15:1–25.",
    "Phipson B, Smyth GK (2010). Permutation p-values should never be zero: calculating exact p-values when "
    "permutations are randomly drawn. Stat Appl Genet Mol Biol 9:39.",
    "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of smoothing, "
    "threshold dependence and localization in cluster inference. NeuroImage 44:83–98.",
    "Songdechakraiwut T, Chung MK (2023). Topological learning for brain networks. Ann Appl Stat 17:403–433.",
)


def _is_cited(reference: str, text: str) -> bool:
    author, year = reference.split()[0], reference.split("(")[1][:4]
    return author in text and year in text


def _methods(options: Mapping[str, Any], metrics: Mapping[str, Any]) -> str:
    (first, m), (second, n) = metrics["groups"].items()
    name = _NAMES[options["statistic"]]
    if options["paired"] and _SYMBOLS[options["statistic"]] == "t":
        name = "the paired t"
    elif options["covariates"]:
        name = "a least-squares t" + (" with HC2 standard errors" if options["statistic"] == "welch" else "")
    sides = "two-sided" if options["alternative"] == "two-sided" else f"one-sided, {options['alternative']}"
    if metrics["doubled"]:
        sides += ", twice the smaller tail"
    text = f"{first} (n = {m}) was compared with {second} (n = {n}) by {name} ({sides})."
    if options["covariates"]:
        text += f" {', '.join(options['covariates'])} was adjusted for as by Freedman and Lane (1983)."
    if options["standardize"]:
        text += " Each group was first centred and scaled."
    within = " within pairs" if options["paired"] else ""
    text += {
        "exact": f" All {metrics['draws'] + 1:,} arrangements{within} were enumerated.",
        "permutation": f" p-values come from {metrics['draws']:,} random permutations{within}, with the "
        "observed one counted among them (Phipson and Smyth 2010).",
        "transposition": f" p-values come from a walk of transpositions{within} (Chung et al. 2019) in the "
        f"serial scheme of Besag and Clifford (1989), worth {metrics['effective_draws']:,} draws.",
    }[metrics["method"]]
    if options["tfce"]:
        text += " The maps tested were of TFCE scores (Smith and Nichols 2009; E = 0.5, H = 2, 6 neighbours)."
    if "p_value" not in metrics:
        text += (
            f" Over {metrics['sites']:,} elements, the family-wise error was controlled by the maximum "
            "(Nichols and Holmes 2002), and the false discovery rate as by Benjamini and Hochberg (1995)."
        )
    return text


def _null_figure(null: Array, observed: float, label: str) -> Figure:
    figure, (axis,) = new_figure(height=2.8)
    finite = null[np.isfinite(null)]
    if len(finite):
        # Rounded, since draws that tie may differ by too little to be put in bins.
        high = min(finite.max(), 3 * np.quantile(np.abs(finite), 0.99))
        axis.hist(
            np.minimum(finite, high).astype(np.float32).astype(float), 60, color=COLOURS[5], label="Draws"
        )
    if np.isfinite(observed):
        axis.axvline(observed, color=COLOURS[1], linewidth=2, label="Observed")
    axis.set(xlabel=label, ylabel="Draws")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def start(
    options: Mapping[str, Any], metrics: Mapping[str, Any], maps: Mapping[str, Array], null: Array
) -> Page:
    """The headline figures and the null distribution."""
    methods = _methods(options, metrics)
    references = [reference for reference in _REFERENCES if _is_cited(reference, methods)]
    page = Page(" against ".join(metrics["groups"]), methods=methods, references=references)
    symbol, level = _SYMBOLS[options["statistic"]], f"{options['alpha']:g}"
    facts = {f"Subjects, {name}": size for name, size in metrics["groups"].items()}
    if single := "p_value" in metrics:
        facts |= {
            symbol: metrics["statistic"],
            "p": metrics["p_value"],
            _EFFECTS.get(options["statistic"], "Cohen's d"): metrics["effect"],
        }
        if "fisher_z" in metrics:
            facts |= {"Fisher's z": metrics["fisher_z"], "Fisher's p": metrics["fisher_p"]}
    else:
        facts["Elements"] = metrics["sites"]
        facts[f"FWE p ≤ {level}"], facts[f"FDR p ≤ {level}"] = (
            metrics[f"significant_{k}"] for k in ("fwe", "fdr")
        )
        facts["Smallest FWE p"] = metrics["smallest_p_fwe"]
    facts["Effective draws"] = metrics["effective_draws"]
    facts["Monte Carlo error" + ("" if single else f" at p = {level}")] = metrics["monte_carlo_error"]
    page.facts(facts)
    score, label = (maps["tfce"], "TFCE score") if "tfce" in maps else (maps["stat"], symbol)
    score, label = {"greater": (score, label), "less": (-score, f"−{label}")}.get(
        options["alternative"], (np.abs(score), f"|{label}|")
    )
    caption = f"{'The statistic' if single else 'The extreme over all elements'} in {len(null):,} draws."
    page.heading("The null distribution")
    page.figure(_null_figure(null, np.nanmax(score), label if single else f"Largest {label}"), caption)
    return page


def add_subjects(page: Page, values: Mapping[str, Array], features: Sequence[str], *, paired: bool) -> None:
    """Each group's values of a single measure (subjects,), or of two correlated ones (subjects, 2)."""
    figure, (axis,) = new_figure()
    first, second = values.values()
    labels = [literal(name) for name in features] or ["Value", "Second value"]
    if first.ndim == 2:
        lines = [axis.plot(*points.T, "o", markersize=4)[0] for points in (first, second)]
        axis.legend(lines, [literal(f" {name}") for name in values], frameon=False)
        axis.set(xlabel=labels[0], ylabel=labels[-1])
    else:
        if paired:
            axis.plot([first, second], color="lightgrey", linewidth=0.8)
        for place, points in enumerate((first, second)):
            jitter = 0 if paired else np.random.default_rng(0).uniform(-0.12, 0.12, len(points))
            axis.plot(np.full(len(points), place) + jitter, points, "o", markersize=4, color=COLOURS[place])
            axis.hlines(points.mean(), place - 0.2, place + 0.2, color="black")
        axis.set_xticks([0, 1], map(literal, values))
        axis.set(xlim=(-0.7, 1.7), ylabel=labels[0])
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


def add_maps(
    page: Page,
    options: Mapping[str, Any],
    maps: Mapping[str, Array],
    layout: Layout,
    background: Array | None,
    peaks: Mapping[str, Any],
) -> None:
    marked, symbol = maps["p_fwe"] <= options["alpha"], _SYMBOLS[options["statistic"]]
    figure = map_figure(maps["stat"], layout, symbol, signed=True, marked=marked, background=background)
    where = " Small values are not drawn; the background is the mean." if layout.grid else ""
    page.heading("The map")
    page.figure(
        figure, f"First group minus second. Elements with FWE p ≤ {options['alpha']:g} are picked out.{where}"
    )
    page.heading("Peaks")
    shown = {name: values[:20] for name, values in peaks.items() if not name.endswith("_voxel")}
    page.table(shown, "The strongest elements, significant or not. peaks.tsv has more.")
