"""The result of one contrast of `permtest` in a sentence: the measure, the direction and the place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frugal_cli.reports.pages.permtest_methods import Record
from frugal_cli.reports.pages.words import capitalised, counted, in_a_row, p_in_words, structure_in_words

_NAMED = 3


def _claim(test: Record, measure: str, groups: list[str], sign: float) -> str:
    kind, name, way = test["kind"], test["test"], "higher" if sign > 0 else "lower"
    if test["test_statistic"] == "wasserstein":
        return f"the networks' topology differs between {in_a_row(groups)}"
    if test["test_statistic"] == "correlation":
        measure = f"the correlation of {measure}"
    if kind == "difference" and len(groups) == 2:
        return f"{measure} is {way} in {groups[0]} than in {groups[1]}"
    return {
        "slope": f"{measure} {'rises' if sign > 0 else 'falls'} with {name}",
        "mean": f"{measure} is {'above' if sign > 0 else 'below'} zero",
        "F": f"{measure} depends on {name}",
    }.get(kind, f"the effect “{name}” on {measure} is {'positive' if sign > 0 else 'negative'}")


def _names(table: Mapping[str, Any], rows: Any) -> list[str]:
    """Of the first rows: their places, or else their labels."""
    texts = [key for key, cells in table.items() if len(cells) and isinstance(cells[rows[0]], str)]
    keys = ["place"] if "place" in texts else texts
    names = (" ".join(structure_in_words(str(table[key][row])) for key in keys) for row in rows)
    return list(filter(None, dict.fromkeys(names)))


def answer(
    test: Record,
    measure: str,
    groups: list[str],
    alpha: float,
    clusters: Mapping[str, Any] | None,
    peaks: Mapping[str, Any],
) -> str:
    if "p_value" in test:
        sign, p = np.sign(peaks["stat"][0]) if len(peaks["stat"]) else 1, p_in_words(test["p_value"])
        if test["p_value"] <= alpha:
            return f"{capitalised(_claim(test, measure, groups, sign))} ({p})."
        return f"No significant effect of “{test['test']}” on {measure} ({p})."
    if not test["significant_fwe"]:
        smallest = p_in_words(test["smallest_p_fwe"])
        return f"No significant effect of “{test['test']}” on {measure}: the smallest corrected {smallest}."
    table, stat, unit = (clusters, "peak_stat", "cluster") if clusters else (peaks, "stat", "element")
    sentences = []
    for sign in (1, -1):
        if len(rows := np.flatnonzero((table["p_fwe"] <= alpha) & (sign * table[stat] > 0))):
            names = _names(table, rows)
            where = f": {in_a_row(names[:_NAMED] + ['others'] * (len(names) > _NAMED))}" * bool(names)
            size = f" of {table['volume_mm3'][rows].sum() / 1000:,.1f} ml" if "volume_mm3" in table else ""
            claim, p = (
                capitalised(_claim(test, measure, groups, sign)),
                p_in_words(table["p_fwe"][rows].min()),
            )
            sentences.append(f"{claim} in {counted(len(rows), unit)}{size}{where} (corrected {p}).")
    return " ".join(sentences)
