"""The page of `online-stats`."""

from collections.abc import Mapping
from typing import Any

from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.reports.figures.statistic_maps import map_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted
from frugal_cli.runtime.arrays import Array

MAX_T_MAPS = 6


def online_stats_page(metrics: Mapping[str, Any], maps: Mapping[str, Array], layout: Layout) -> Page:
    methods = (
        f"Means and sums of products were updated one subject at a time over {metrics['subjects']} "
        "subjects, in double precision (Welford 1962), and parts were merged as by Chan et al. (1983)."
    )
    if metrics["terms"]:
        methods += f" Each element was fitted by least squares on: {', '.join(metrics['terms'])}."
    contrast = " minus ".join(metrics["groups"])
    if contrast:
        methods += f" t is {'that of the group term' if metrics['terms'] else 'by Welch'}, for {contrast}."
    page = Page("Running statistics", methods=methods, references=("Welford 1962", "Chan 1983"))
    page.answer = [
        f"Means and variances of {counted(metrics['subjects'], 'subject')}, at "
        f"{counted(metrics['sites'], 'element')}.",
        *[f"t is for {contrast}, and is not corrected: for p-values, use `frugal permtest`."]
        * bool(contrast),
    ]
    sizes = {f"Subjects, {name}": size for name, size in metrics["groups"].items()}
    page.facts(
        {"Subjects": metrics["subjects"], **sizes, "Read now": metrics["added"], "Elements": metrics["sites"]}
    )
    if metrics["sites"] == 1:
        page.table({"Result": list(maps), "Value": [values.item() for values in maps.values()]})
        return page
    mean = maps["mean"]
    for name, values in (("Mean", mean), ("Standard deviation", maps["variance"] ** 0.5)):
        page.figure(
            map_figure(values, layout, name, signed=False, background=mean), f"{name} over all subjects."
        )
    t_maps = {"t": contrast} if contrast else {}
    t_maps |= {f"t_{term}": term for term in metrics["terms"][1 + bool(contrast) :][:MAX_T_MAPS]}
    for name, meaning in t_maps.items():
        figure = map_figure(maps[name], layout, "t", signed=True, background=mean)
        page.figure(figure, f"t for {meaning}. It is not corrected for the number of elements.")
    return page
