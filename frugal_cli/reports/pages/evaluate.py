"""The page of `evaluate`: classification by group, the paper's Figure 1, and its Table 1."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.scan import Scan
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.style import COLOURS, literal, new_figure, slices_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.subject_answer import departure
from frugal_cli.reports.pages.words import heading_in_words, in_a_row, structure_in_words
from frugal_cli.runtime.grid import to_volume

Rows: TypeAlias = list[dict[str, Any]]
# For each table, its caption and the heading of each metric.
_TABLES = {
    "The share of people with a finding, and the findings against any lesion masks. Over folds, means of the "
    "first two and medians of the rest.": {
        "patient_finding_rate": "Share with a finding",
        "control_finding_rate": "Share of controls",
        "focal_dice": "Dice",
        "focal_lesion_recall": "Lesions found",
        "focal_average_precision": "Average precision",
    },
    "Subjects told from controls by their share of flagged voxels: medians over folds.": {
        key: key for key in ("patients", "controls", "gmean", "sensitivity", "specificity", "auc")
    },
    "The flagged voxels against the lesion masks: medians over folds.": {
        key: key for key in ("voxel_auroc", "average_precision", "dice", "lesion_recall", "voxel_fpr")
    },
}
_MAX_ROWS, _NAMED = 20, 4
_COST = {
    "fit_wall_s": "Fitting (s)",
    "fit_energy_j": "Fitting (J)",
    "detect_wall_s": "Detecting (s)",
    "detect_energy_j": "Detecting (J)",
    "peak_rss_mb": "Memory (MB)",
    "parameters": "Parameters of the mixture",
}


def _known(value: Any) -> bool:
    return value is not None and bool(np.isfinite(value))


def _significant(comparisons: Rows) -> Rows:
    return sorted((row for row in comparisons if row["p_corrected"] < LEVEL), key=lambda row: -abs(row["t"]))


def _difference(row: Mapping[str, Any]) -> str:
    if row["measure"] == "percent_abnormal":
        return f"{'more' if row['t'] > 0 else 'less'} flagged"
    return departure({"measure": row["measure"], "z": row["t"]})


def _answer(summary: Mapping[str, Mapping[str, Any]], comparisons: Rows) -> list[str]:
    sentences = []
    for group, own in summary.items():
        if _known(own.get("patient_finding_rate")):
            dice = (
                f", with a Dice overlap of {own['focal_dice']:.2f}" if _known(own.get("focal_dice")) else ""
            )
            sentences.append(
                f"Lesions were found in {own['patient_finding_rate']:.0%} of the group {group}{dice}, and "
                f"in {own['control_finding_rate']:.0%} of the controls."
            )
        elif _known(own.get("auc")):
            sentences.append(
                f"The share of flagged voxels tells {group} from the controls with an AUC of "
                f"{own['auc']:.2f}."
            )
        else:
            sentences.append(
                f"In controls that were left out, {own['control_percent_abnormal']:.1f}% of the voxels "
                "are flagged."
            )
    if significant := _significant(comparisons):
        pair = significant[0]["group"], significant[0]["versus"]
        rows = [row for row in significant if (row["group"], row["versus"]) == pair]
        named = [f"{structure_in_words(row['structure'])} ({_difference(row)})" for row in rows[:_NAMED]]
        named += [f"{len(rows) - _NAMED} more"] * (len(rows) > _NAMED)
        sentences.append(f"Against {pair[1]}, {pair[0]} differs significantly in: {in_a_row(named)}.")
    elif comparisons:
        sentences.append(
            "No two groups differ significantly in any structure. comparisons.tsv has every test."
        )
    return sentences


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
            axes[1].plot(
                places,
                [row[key] for row in classified],
                marker,
                color="0.2",
                alpha=0.5,
                label=heading_in_words(key),
            )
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
    labels = [literal(f"{structure_in_words(name)} ({sizes[name]:,})") for name in names]
    axis.set_xticks(range(len(names)), labels, rotation=60, ha="right", rotation_mode="anchor", fontsize=8)
    axis.set_ylabel("Abnormal voxels (%)")
    axis.legend(frameon=False)
    return figure


def _add_nuclei(page: Page, anatomy: Scan, regions: Rows, groups: list[str]) -> None:
    """As in the paper's Figure 1, on one control's own structures."""
    assert anatomy.labels is not None
    rows = [row for row in regions if row["label"]]
    scale = 0, max(max(row["percent_abnormal"] for row in rows), 1)
    background, labels = (
        to_volume(one, anatomy.indices, anatomy.grid) for one in (anatomy.features[0], anatomy.labels)
    )
    for group in groups:
        # Above 0, which is not drawn.
        percents = np.zeros(labels.shape, np.float32)
        for row in (row for row in rows if row["group"] == group):
            percents[labels == row["label"]] = row["percent_abnormal"] + 1e-3
        figure = slices_figure(
            background,
            anatomy.grid,
            overlay=percents,
            colour_map="plasma",
            overlay_range=scale,
            overlay_label="Flagged (%)",
            counts=(0, 1, 3),
        )
        page.figure(figure, f"Each structure, coloured by the mean share that is flagged in {group}.")


def _add_comparisons(page: Page, significant: Rows) -> None:
    rows = significant[:_MAX_ROWS]
    page.table(
        {
            "Structure": [structure_in_words(row["structure"]) for row in rows],
            "Is": list(map(_difference, rows)),
            "In": [f"{row['group']}, {row['mean']:.2f} ± {row['sd']:.2f}" for row in rows],
            "Against": [
                f"{row['versus']}, {row['versus_mean']:.2f} ± {row['versus_sd']:.2f}" for row in rows
            ],
            "p_corrected": [row["p_corrected"] for row in rows],
        },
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
    anatomy: Scan | None,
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
    page.answer = _answer(summary, comparisons)
    for caption, headings in _TABLES.items():
        present = [key for key in headings if any(_known(own.get(key)) for own in summary.values())]
        if set(present) - {"controls"}:
            columns = {headings[key]: [own.get(key) for own in summary.values()] for key in present}
            page.table({"group": list(summary)} | columns, caption)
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
    if regions and anatomy:
        _add_nuclei(page, anatomy, regions, groups)
    if significant := _significant(comparisons):
        _add_comparisons(page, significant)
    page.heading("Time, energy and memory")
    page.table(
        {heading: [first[key]] for key, heading in _COST.items()},
        "The median fold, with its images already unpacked.",
    )
    return page
