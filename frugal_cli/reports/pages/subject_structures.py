"""The structures on a subject's page: centile charts against age, and a table of volumes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Scan
from frugal_cli.anomaly.structures.curves import centile_curves
from frugal_cli.mri.anat.measures import ASYMMETRY, VOLUME, Key
from frugal_cli.mri.anat.nomenclature import split_side
from frugal_cli.reports.pages.subject_answer import departure
from frugal_cli.reports.pages.words import (
    capitalised,
    image_in_words,
    p_in_words,
    structure_in_words,
    volume_in_words,
)
from frugal_cli.runtime.arrays import Array

Record = Mapping[str, Any]
# What volumetry is most often asked about. These are charted whatever their centiles.
_ALWAYS = [
    (f"{side}-{name}", VOLUME)
    for name in ("Lateral-Ventricle", "Hippocampus", "Thalamus", "Cerebral-Cortex")
    for side in ("Left", "Right")
]
_MAX_UNUSUAL = 8
_LOG_RATIO, _LOG_TICKS = 8, np.outer(10.0 ** np.arange(-2, 3), [1, 3]).ravel()
_CENTILES = np.array([2.5, 25, 50, 75, 97.5])
# The left, right, top and bottom of the plot in the units of the chart's SVG.
_FRAME = 42, 212, 6, 118


def centile_in_words(centile: float) -> str:
    return (
        "<\u00a00.1"
        if centile < 0.1
        else ">\u00a099.9"
        if centile > 99.9
        else f"{centile:.{int(abs(centile - 50) > 45)}f}"
    )


def value_in_words(measure: str, value: float) -> str:
    return (
        volume_in_words(value)
        if measure == VOLUME
        else f"{value:+.1f}%"
        if ASYMMETRY in measure
        else f"{value:.3g}"
    )


def _ticks(low: float, high: float) -> Array:
    """Two to five round numbers."""
    power = 10 ** np.floor(np.log10((high - low) / 2))
    step = power * next(size for size in (1, 2, 5, 10) if (high - low) / (size * power) < 5)
    return np.asarray(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0)


def _chart(row: Record, ages: Array | None, curves: Array, age: float | None) -> dict[str, Any]:
    """With no `ages`, the norm is flat. With no `age`, the subject is a line across them all."""
    measure, (left, right, top, bottom) = row["measure"], _FRAME
    unit, scale = ("ml", 1e-3) if measure == VOLUME else ("%" * (ASYMMETRY in measure), 1)
    curves, value = curves * scale, row["value"] * scale
    low, high = min(curves.min(), value), max(curves.max(), value)
    # The ventricles grow several times over with age.
    is_log = measure == VOLUME and low > 0 and high / low > _LOG_RATIO
    along = np.log if is_log else np.asarray
    span = along([low, high]) + 0.08 * np.diff(along([low, high])) * [-1, 1]
    ticks = _LOG_TICKS[(low <= _LOG_TICKS) & (high >= _LOG_TICKS)] if is_log else _ticks(*span)
    years = np.linspace(0, 1, curves.shape[1]) if ages is None else ages
    ends = (years[0], years[-1]) if ages is None or age is None else (min(years[0], age), max(years[-1], age))

    def x(at: Any) -> Any:
        return np.interp(at, ends, (left, right)).round(1)

    def y(at: Any) -> Any:
        return np.interp(along(at), span, (bottom, top)).round(1)

    lines = [[f"{a},{b}" for a, b in zip(x(years), y(curve), strict=True)] for curve in curves]
    what = (
        ""
        if measure == VOLUME
        else f", {measure.replace('_', ' of ') if ASYMMETRY in measure else image_in_words(measure)}"
    )
    return {
        "title": capitalised(structure_in_words(row["structure"])) + what,
        "caption": f"{value_in_words(measure, row['value'])}, centile {centile_in_words(row['centile'])}",
        "unusual": row["p_corrected"] < LEVEL,
        "bands": [" ".join(lines[k] + lines[-1 - k][::-1]) for k in (0, 1)],
        "median": " ".join(lines[2]),
        "x_ticks": [] if ages is None else [(x(tick), f"{tick:g}") for tick in _ticks(*ends)],
        "y_ticks": [(y(tick), f"{tick:g}") for tick in ticks],
        "unit": unit,
        "x": None if ages is None or age is None else x(age),
        "y": y(value),
    }


def _charts(reference: Reference, scan: Scan, rows: Mapping[Key, Record]) -> list[dict[str, Any]]:
    assert reference.norms
    normed = set(reference.norms.design.keys)
    ranked = sorted((key for key in rows if key in normed), key=lambda key: -abs(rows[key]["z"]))
    unusual = [key for key in ranked if rows[key]["p_corrected"] < LEVEL][:_MAX_UNUSUAL]
    keys = list(dict.fromkeys(unusual + ([key for key in _ALWAYS if key in rows] or ranked[:4])))
    ages, curves = centile_curves(
        reference.norms, scan.measured, keys, _CENTILES, reference.calibration.allowance
    )
    age = scan.participant.age
    return [
        _chart(rows[key], ages, own, age)
        for key, own in zip(keys, curves, strict=True)
        if np.isfinite(own).all()
    ]


def _volumes(rows: Mapping[Key, Record]) -> list[tuple[str, list[dict[str, Any] | None]]]:
    """Each structure's left and right volume. One of the midline is in the first place."""
    table: dict[str, list[dict[str, Any] | None]] = {}
    for (name, measure), row in rows.items():
        if measure == VOLUME:
            bare, side = split_side(name)
            table.setdefault(bare, [None, None])[side == "right"] = {
                "value": volume_in_words(row["value"]),
                "centile": centile_in_words(row["centile"]),
                "unusual": row["p_corrected"] < LEVEL,
            }
    return [(capitalised(structure_in_words(name)), sides) for name, sides in table.items()]


def structures_content(
    reference: Reference, scan: Scan, measures: Sequence[Record], unusual: Sequence[Record]
) -> dict[str, Any]:
    """`measures` are the subject's rows of structures.tsv, and `unusual` the first significant ones."""
    rows = {(row["structure"], row["measure"]): row for row in measures if not np.isnan(row["z"])}
    return {
        "charts": _charts(reference, scan, rows) if rows else [],
        "frame": _FRAME,
        "volumes": _volumes(rows),
        "unusual": [
            {
                "structure": capitalised(structure_in_words(row["structure"])),
                "departure": departure(row),
                "value": value_in_words(row["measure"], row["value"]),
                "z": f"{row['z']:+z.1f}",
                "p": p_in_words(row["p_corrected"]),
            }
            for row in unusual
        ],
    }
