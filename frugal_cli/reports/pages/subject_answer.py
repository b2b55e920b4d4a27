"""The sentences that open a subject's page. `result` is the subject's checkpoint."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.structures.joint import JOINT
from frugal_cli.mri.anat.measures import ASYMMETRY, VOLUME
from frugal_cli.reports.pages.anomaly_text import NO_P_VALUES, TOO_FEW_CONTROLS
from frugal_cli.reports.pages.words import (
    counted,
    direction_in_words,
    image_in_words,
    in_a_row,
    p_in_words,
    structure_in_words,
    volume_in_words,
)

Record = Mapping[str, Any]
_NAMED = 4
_NOT_EXAMINED = {
    **dict.fromkeys(
        ("not-examined", "partial-coverage", "missing-brain"), "Part of the brain was not examined."
    ),
    "partly-examined": "Not every image was examined everywhere.",
    "not-in-reference": "FA and MD were measured, but not compared with any norm.",
}


def place(finding: Record) -> str:
    return str(finding["place"] or structure_in_words(finding["region"] or ""))


def appearance(finding: Record) -> str:
    """From the column `deviation`, which reads "t1w low, flair high"."""
    parts = (part.rpartition(" ") for part in finding["deviation"].split(", ") if part)
    return in_a_row([direction_in_words(name, high=way == "high") for name, _, way in parts])


def departure(row: Record) -> str:
    """Which way a row of structures.tsv lies from its norm, such as "large" or "low in FA"."""
    measure, high = row["measure"], row["z"] > 0
    if measure == VOLUME:
        return "large" if high else "small"
    if measure == JOINT:
        return "unusual in all images together"
    if measure.startswith(ASYMMETRY):
        own, side = measure.removeprefix(ASYMMETRY), "left" if high else "right"
        return f"{'larger' if own == 'volume' else f'higher {image_in_words(own)}'} on the {side}"
    return direction_in_words(measure, high=high)


def _found(findings: Sequence[Record], count: int, mm3: float) -> list[str]:
    largest = findings[0]
    subject = "It" if count == 1 else f"The largest, of {volume_in_words(largest['volume_mm3'])},"
    lies = f"lies in the {place(largest)} and " * bool(place(largest))
    sentence = f"{subject} {lies}is {appearance(largest)} ({p_in_words(largest['p_corrected'])})."
    if others := Counter(filter(None, map(place, findings[1:]))):
        named = [name + f" ({number})" * (number > 1) for name, number in others.most_common(_NAMED)]
        named += ["elsewhere"] * (len(others) > _NAMED or count > len(findings))
        sentence += f" The {'other lies' if count == 2 else 'others lie'} in the {in_a_row(named)}."
    total = volume_in_words(mm3) + " in all" * (count > 1)
    return [f"{counted(count, 'possible lesion')}, {total}.", sentence]


def _lesions(reference: Reference, result: Record) -> list[str]:
    row = result["row"]
    if reference.baseline is None:
        flagged, alpha = row["percent_abnormal"], 100 * reference.options.alpha
        return [
            f"{flagged:.1f}% of the voxels are flagged; about {alpha:g}% are in a healthy brain.",
            NO_P_VALUES,
        ]
    if result["finding_count"]:
        return _found(result["findings"], result["finding_count"], result["findings_mm3"])
    if not reference.can_be_significant:
        return ["This reference cannot find lesions.", TOO_FEW_CONTROLS]
    if (p := row.get("focal_p", row["p_corrected"])) is not None and p < LEVEL:
        return ["No lesion is as large as --min-cluster.", f"A smaller one has {p_in_words(p)}."]
    unusual = ", but a structure is outside its norm" * bool(result["abnormal_measures"])
    on_t1w = " So are most lesions of multiple sclerosis, without a FLAIR." * (
        "flair" not in result["coverage"]
    )
    return [
        f"No lesion was found{unusual}.",
        "That is no all-clear: lesions under 10\u00a0mm, and faint or cortical ones, are often missed."
        + on_t1w,
    ]


def _structures(result: Record) -> str:
    if not (count := result["abnormal_measures"]):
        return "" if count is None else "No structure lies significantly outside its norm."
    departures: dict[str, list[str]] = {}
    for row in result["measures"][:_NAMED]:
        departures.setdefault(structure_in_words(row["structure"]), []).append(departure(row))
    named = [f"{structure} ({'; '.join(own)})" for structure, own in departures.items()]
    named += [f"{count - _NAMED} more"] * (count > _NAMED)
    return f"Outside the norms: {in_a_row(named)}." + " A lesion can distort these." * bool(
        result["findings"]
    )


def _examined(result: Record) -> str:
    codes, percent = {code for code, _ in result["checks"]}, result["row"].get("percent_examined")
    images = in_a_row([image_in_words(name) for name, share in result["coverage"].items() if share])
    sentences = [f"{percent:.0f}% of the brain was examined, with {images}."] if percent is not None else []
    sentences += dict.fromkeys(text for code, text in _NOT_EXAMINED.items() if code in codes)
    warnings = f"Read the warning{'s' * (len(result['checks']) > 1)} below before you rely on this."
    return " ".join([*sentences, warnings if codes else "No check raised a warning."])


def subject_answer(reference: Reference, result: Record) -> list[str]:
    sentences = [*_lesions(reference, result), _structures(result)]
    if (p := result["row"].get("diffuse_p")) is not None and p < LEVEL:
        sentences.append(
            f"The whole brain differs from the controls ({p_in_words(p)}). Another scanner, age, motion or "
            "widespread disease can each do that; the search for lesions allows for it."
        )
    return list(filter(None, [*sentences, _examined(result)]))
