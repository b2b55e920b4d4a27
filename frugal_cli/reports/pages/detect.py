"""The cohort page of `detect`: one row per subject, with a link to that subject's own page."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.formats.tables import as_columns
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.anomaly_text import about_published, counted
from frugal_cli.reports.pages.detect_subject import (
    NO_P_VALUES,
    TOO_FEW_CONTROLS,
    place,
    within_subject_caveat,
)

Record = Mapping[str, Any]


def _answer(reference: Reference, subjects: Sequence[Record], metrics: Record) -> list[str]:
    everyone, alpha = counted(len(subjects), "subject"), metrics["alpha"]
    if reference.baseline is None:
        sentences = [f"{everyone} mapped. About {100 * alpha:g}% of a healthy brain is flagged.", NO_P_VALUES]
    else:
        sentences = [
            f"Significant findings in {sum(bool(one['finding_count']) for one in subjects):,} of {everyone}.",
            f"Against the controls, about {LEVEL:.0%} of healthy people have a finding by chance."
            if reference.can_be_significant
            else TOO_FEW_CONTROLS,
        ]
    if diffuse := metrics.get("diffuse"):
        sentences.append(f"The whole brain differs from the controls in {counted(len(diffuse), 'subject')}.")
    if warned := sum(bool(one["checks"]) for one in subjects):
        sentences.append(f"A check raised a warning for {counted(warned, 'subject')}.")
    if failed := metrics.get("failed"):
        sentences.append(f"{counted(len(failed), 'subject')} could not be mapped; the warnings say why.")
    return sentences


def _rounded(p: float | None) -> float | None:
    return None if p is None else float(f"{p:.3g}")


def _cells(subject: Record, spatial: bool) -> dict[str, Any]:
    row, findings, unusual = subject["row"], subject["findings"], subject["abnormal_measures"]
    cells = {"Subject": row["participant_id"]} | ({"Group": row["group"]} if "group" in row else {})
    if spatial:
        cells |= {
            "Findings": subject["finding_count"],
            "Volume (ml)": round(subject["findings_mm3"] / 1000, 2),
            "Largest in": (place(findings[0]) or findings[0]["region"]) if findings else "",
            "Smallest p": _rounded(row.get("focal_p", row["p_corrected"])),
            **({"Diffuse p": _rounded(row["diffuse_p"])} if "diffuse_p" in row else {}),
            **({} if unusual is None else {"Measures outside norms": unusual}),
            "Examined (%)": row["percent_examined"],
        }
    codes = dict.fromkeys(code for code, _ in subject["checks"])
    return cells | {"Flagged (%)": round(row["percent_abnormal"], 2), "Warnings": ", ".join(codes)}


def detect_page(
    reference: Reference, subjects: Sequence[Record], metrics: Record, methods: str, contrasts: Sequence[str]
) -> Page:
    """Each of `subjects` is a checkpoint's result, with its full `row` and the path of its `page`."""
    page = Page("Anomaly maps", methods=methods, references=cited_in(methods))
    page.answer = _answer(reference, subjects, metrics)
    if reference.is_published:
        page.answer.append(about_published(reference))
    if contrasts:
        page.answer.append(within_subject_caveat(contrasts))
    ranked = sorted(subjects, key=lambda one: (-one["findings_mm3"], -one["row"]["percent_abnormal"]))
    page.sortable_table(
        as_columns([_cells(one, reference.options.spatial) for one in ranked]),
        [quote(one["page"], errors="surrogateescape") for one in ranked],
        "Click a subject to see its scan, or a heading to sort.",
    )
    return page
