"""The page of `evaluate`: classification by group, the paper's Figure 1, and its Table 1."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure
from frugal_cli.reports.page import Page

Rows: TypeAlias = list[dict[str, Any]]
_TABLES = {
    "Subjects told from controls: medians over folds.": (
        "patients",
        "controls",
        "gmean",
        "sensitivity",
        "specificity",
        "auc",
    ),
    "Subjects with a cluster at corrected p < 0.05: means over folds.": (
        "patient_cluster_rate",
        "control_cluster_rate",
    ),
    "Voxels against the lesion masks: medians over folds.": (
        "voxel_auroc",
        "average_precision",
        "dice",
        "lesion_recall",
        "voxel_fpr",
    ),
}
_COMPARED = (
    "structure",
    "measure",
    "group",
    "mean",
    "sd",
    "versus",
    "versus_mean",
    "versus_sd",
    "p_corrected",
)
_MAX_ROWS = 20
_COST = ("fit_wall_s", "fit_energy_j", "detect_wall_s", "detect_energy_j", "peak_rss_mb", "parameters")


def _subjects_figure(scored: Rows, folds: Rows, groups: list[str], alpha: float) -> Figure:
    classified = [row for row in folds if "auc" in row]
    figure, axes = new_figure(1, 2 if classified else 1)
    for position, group in enumerate(groups):
        percents: dict[str, list[float]] = {}
        for row in scored:
            if row["group"] == group:
                percents.setdefault(row["participant_id"], []).append(row["percent_abnormal"])
        jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(percents))
        axes[0].plot(position + jitter, [np.mean(values) for values in percents.values()], "o", alpha=0.7)
    axes[0].axhline(100 * alpha, color="0.5", linestyle=":")
    axes[0].set_xticks(range(len(groups)), [literal(group) for group in groups])
    axes[0].set(ylabel="Abnormal voxels (%)", xlim=(-0.6, len(groups) - 0.4), ylim=(0, None))
    if classified:
        names = list(dict.fromkeys(row["group"] for row in classified))
        for offset, key, marker in ((-0.12, "auc", "o"), (0.12, "gmean", "s")):
            places = [names.index(row["group"]) + offset for row in classified]
            axes[1].plot(places, [row[key] for row in classified], marker, color="0.2", alpha=0.5, label=key)
        axes[1].axhline(0.5, color="0.5", linestyle=":")
        axes[1].set_xticks(range(len(names)), [literal(name) for name in names])
        axes[1].set(ylabel="In each fold", xlim=(-0.6, len(names) - 0.4), ylim=(0, 1.03))
        axes[1].legend(frameon=False, loc="lower right")
    return figure


def _regions_figure(regions: Rows, comparisons: Rows, groups: list[str]) -> Figure:
    sizes = {row["region"]: row["voxels"] for row in reversed(regions)}
    names = list(dict.fromkeys(row["region"] for row in regions))
    differing = {
        (row["structure"], row["group"])
        for row in comparisons
        if row["measure"] == "percent_abnormal" and row["versus"] == groups[0] and row["p_corrected"] < LEVEL
    }
    figure, (axis,) = new_figure(height=4.2)
    for position, group in enumerate(groups):
        rows = [row for row in regions if row["group"] == group]
        middle, spread = (np.array([row[f"percent_{key}"] for row in rows]) for key in ("abnormal", "sd"))
        offset, colour = 0.5 * ((position + 0.5) / len(groups) - 0.5), COLOURS[position % len(COLOURS)]
        places = np.array([names.index(row["region"]) for row in rows]) + offset
        bars = [np.minimum(spread, middle), np.minimum(spread, 100 - middle)]
        axis.errorbar(places, middle, bars, fmt="o", color=colour, label=literal(group))
        for row, place in zip(rows, places, strict=True):
            if (row["region"], group) in differing:
                axis.text(place, 1, "*", color=colour, ha="center", transform=axis.get_xaxis_transform())
    labels = [literal(f"{name} ({sizes[name]:,})") for name in names]
    axis.set_xticks(range(len(names)), labels, rotation=60, ha="right", rotation_mode="anchor", fontsize=8)
    axis.set_ylabel("Abnormal voxels (%)")
    axis.legend(frameon=False)
    return figure


def _add_comparisons(page: Page, comparisons: Rows) -> None:
    significant = sorted(
        (row for row in comparisons if row["p_corrected"] < LEVEL), key=lambda row: -abs(row["t"])
    )
    if not significant:
        page.text("No two groups differ significantly in any structure. comparisons.tsv has every test.")
        return
    page.table(
        {name.replace("_", " "): [row[name] for row in significant[:_MAX_ROWS]] for name in _COMPARED},
        f"The strongest of {len(significant):,} significant differences between groups. Means and SDs are "
        "over people: of z, or of the percent of voxels flagged. comparisons.tsv has every test.",
    )


def evaluate_page(
    options: Mapping[str, Any],
    fitting: str,
    summary: Mapping[str, Mapping[str, Any]],
    folds: Rows,
    scored: Rows,
    regions: Rows,
    comparisons: Rows,
) -> Page:
    methods = (
        f"In each of {options['folds']} random splits, {options['train_size']} controls were used for "
        f"fitting. {fitting} The other subjects were classified by their percent of flagged voxels, each "
        "at the cut-off that gave the highest g-mean without that subject."
    ) + (
        " Each pair of groups was compared in each structure by Welch's t, on each person's mean over the "
        "folds, with p corrected by the permutation maximum (Winkler et al. 2014)."
    ) * bool(comparisons)
    page = Page("Evaluation", methods=methods, references=cited_in(methods))
    first = next(iter(summary.values()))
    page.facts(
        {
            "Folds": options["folds"],
            "Controls fitted": options["train_size"],
            "Flagged in other controls (%)": first["control_percent_abnormal"],
        }
    )
    for caption, keys in _TABLES.items():
        present = [key for key in keys if any(key in metrics for metrics in summary.values())]
        if set(present) - {"controls"}:
            page.table(
                {"group": list(summary)}
                | {key: [one.get(key) for one in summary.values()] for key in present},
                caption,
            )
    groups = sorted({row["group"] for row in scored}, key=lambda group: (group != options["control"], group))
    page.figure(
        _subjects_figure(scored, folds, groups, options["alpha"]),
        "Each subject's mean over the folds that tested it, with α dotted.",
    )
    if regions or comparisons:
        page.heading("Structures")
    if regions:
        caption = (
            "Group means by structure (its voxels in brackets), with the SD between subjects. A star marks a "
            f"difference from the controls at corrected p < {LEVEL:g}. The last joins all structures."
        )
        page.figure(_regions_figure(regions, comparisons, groups), caption)
    if comparisons:
        _add_comparisons(page, comparisons)
    page.heading("Time, energy and memory")
    page.table({key: [first[key]] for key in _COST}, "The median fold, with its images already unpacked.")
    return page
