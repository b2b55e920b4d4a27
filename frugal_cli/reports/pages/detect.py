"""The cohort page of `detect`: what went wrong, then who differs, and where."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.formats.tables import as_columns
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.anomaly_text import (
    NO_P_VALUES,
    TOO_FEW_CONTROLS,
    about_published,
    within_subject_caveat,
)
from frugal_cli.reports.pages.subject_answer import place
from frugal_cli.reports.pages.words import capitalised, counted, structure_in_words

Record = Mapping[str, Any]
_MAX_PLACES, _MAX_IN_GRID = 12, 100


def _answer(reference: Reference, subjects: Sequence[Record], metrics: Record) -> list[str]:
    everyone, alpha = counted(len(subjects), "subject"), metrics["alpha"]
    if reference.baseline is None:
        return [f"{everyone} mapped. About {100 * alpha:g}% of a healthy brain is flagged.", NO_P_VALUES]
    found, unusual = (
        sum(bool(one[key]) for one in subjects) for key in ("finding_count", "abnormal_measures")
    )
    normed = any(one["abnormal_measures"] is not None for one in subjects)
    sentences = [
        f"Possible lesions in {found:,} of {everyone}"
        + f", and a structure outside its norm in {f'{unusual:,}' if unusual else 'none'}" * normed
        + ".",
        f"About {LEVEL:.0%} of healthy people have a finding by chance, and more may on another scanner. "
        "Faint lesions are often missed."
        if reference.can_be_significant
        else TOO_FEW_CONTROLS,
    ]
    if diffuse := metrics.get("diffuse"):
        sentences.append(f"The whole brain differs from the controls in {counted(len(diffuse), 'subject')}.")
    return sentences


def _cells(subject: Record, spatial: bool) -> dict[str, Any]:
    row, findings, unusual = subject["row"], subject["findings"], subject["abnormal_measures"]
    cells = {"Subject": row["participant_id"]} | ({"Group": row["group"]} if "group" in row else {})
    if spatial:
        p = row.get("focal_p", row["p_corrected"])
        cells |= {
            "Lesions": subject["finding_count"],
            "Volume (ml)": round(subject["findings_mm3"] / 1000, 2),
            "Largest in": place(findings[0]) if findings else "",
            "Smallest p": None if p is None else float(f"{p:.3g}"),
            **({} if unusual is None else {"Outside norms": unusual}),
            "Examined (%)": row["percent_examined"],
        }
    else:
        cells["Flagged (%)"] = round(row["percent_abnormal"], 2)
    return cells | {"Warnings": len(subject["checks"])}


def _add_structures(page: Page, subjects: Sequence[Record], links: Sequence[str]) -> None:
    shown = [(one, link) for one, link in zip(subjects, links, strict=True) if one["main_volumes"]]
    if not shown:
        return
    shown.sort(key=lambda pair: -max(abs(z) for z, _ in pair[0]["main_volumes"].values()))
    names = list(dict.fromkeys(name for one, _ in shown for name in one["main_volumes"]))
    cut = f" The first {_MAX_IN_GRID} of {len(shown):,} are shown." * (len(shown) > _MAX_IN_GRID)
    page.heading("Structures")
    page.z_grid(
        [structure_in_words(name) for name in names],
        [
            (one["row"]["participant_id"], link, [one["main_volumes"].get(name) for name in names])
            for one, link in shown[:_MAX_IN_GRID]
        ],
        "Each volume's z-score, with the most unusual subject first. Blue is small and red is large; a "
        f"framed cell is significant. structures.tsv has every measure.{cut}",
    )


def _add_places(page: Page, subjects: Sequence[Record], frequency: bytes | None) -> None:
    places = Counter(name for one in subjects for name in one["lesion_places"])
    if len(subjects) < 2 or not (places or frequency):
        return
    page.heading("Where the lesions lie")
    if frequency:
        page.figure(frequency, "The share of subjects with a lesion at each voxel, from frequency.nii.gz.")
    if common := places.most_common(_MAX_PLACES):
        names, counts = zip(*common, strict=True)
        page.table(
            {"Place": [capitalised(structure_in_words(name)) for name in names], "Subjects": counts},
            "A lesion counts where most of it lies. findings_by_region.tsv has every place.",
        )


def detect_page(
    reference: Reference,
    subjects: Sequence[Record],
    metrics: Record,
    methods: str,
    contrasts: Sequence[str],
    frequency: bytes | None,
) -> Page:
    """Each of `subjects` is a checkpoint's result, with its full `row` and the path of its `page`."""
    page = Page("Lesions and structures", methods=methods, references=cited_in(methods))
    page.answer = _answer(reference, subjects, metrics)
    page.qc_flags = [text for one in subjects for code, text in one["checks"] if code == "quality-check"]
    ranked = sorted(subjects, key=lambda one: (-one["findings_mm3"], -one["row"]["percent_abnormal"]))
    links = [quote(one["page"], errors="surrogateescape") for one in ranked]
    page.sortable_table(
        as_columns([_cells(one, reference.options.spatial) for one in ranked]),
        links,
        "Click a subject to see its scan, or a heading to sort. subjects.tsv has more columns.",
    )
    if contrasts:
        page.text(within_subject_caveat(contrasts))
    _add_places(page, ranked, frequency)
    _add_structures(page, ranked, links)
    if reference.is_published:
        page.text(about_published(reference))
    return page
