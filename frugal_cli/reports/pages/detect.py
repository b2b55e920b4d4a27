"""The page of `detect`: the subjects side by side, then slices through each one's anomalies."""

from collections.abc import Mapping
from typing import Any

from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.voxels import Scan, to_volume
from frugal_cli.io.formats.tables import as_columns
from frugal_cli.reports.figures.style import slices_figure
from frugal_cli.reports.page import Page, png_bytes
from frugal_cli.reports.pages.anomaly_text import REFERENCES, methods_of
from frugal_cli.runtime.arrays import Array

_CLUSTER_COLUMNS = (
    "finding",
    "cluster",
    "volume_mm3",
    "peak_x",
    "peak_y",
    "peak_z",
    "peak_score",
    "p_corrected",
    "deviation",
    "region",
)


def subject_picture(scan: Scan, flagged: Array) -> bytes:
    """Axial slices through the flagged voxels."""
    background = to_volume(scan.values[0], scan.indices, scan.grid)
    return png_bytes(slices_figure(background, scan.grid, overlay=flagged, overlay_range=(1, 2)))


def detect_page(reference: Reference, rows: list[dict[str, Any]], metrics: Mapping[str, Any]) -> Page:
    methods = (
        f"{methods_of(reference, metrics['alpha'])} The threshold came from {reference.calibration.source}."
    )
    page = Page("Anomaly maps", methods=methods, references=REFERENCES)
    kind = "spatial" if reference.spatial else f"published, {reference.score}"
    page.facts(
        {"Subjects": len(rows), "Reference": kind, "α": metrics["alpha"], "Threshold": metrics["threshold"]}
    )
    advice = (
        "Judge a cluster by its corrected p."
        if reference.spatial
        else "This score does not know where a voxel is, and misses lesions that resemble any healthy tissue."
    )
    if reference.spatial and len(reference.controls) == 1:
        page.text("With one control, the scores rank the voxels, but how many are flagged means little.")
    else:
        page.text(f"By design, about {100 * metrics['alpha']:g}% of a healthy brain is flagged. {advice}")
    page.table(
        as_columns(sorted(rows, key=lambda row: -row["percent_abnormal"])),
        "Subjects, the most abnormal first.",
    )
    return page


def add_subject(
    page: Page,
    name: str,
    feature: str,
    picture: bytes,
    clusters: Mapping[str, list[Any]],
    regions: Mapping[Any, tuple[int, int]],
) -> None:
    """`clusters` are the largest ones; `regions` gives each structure's voxels and flagged voxels."""
    page.heading(name)
    page.figure(
        picture,
        f"{'Significant findings' if 'finding' in clusters else 'Flagged voxels'} over {feature}.",
    )
    if clusters["voxels"]:
        page.table(
            {key: clusters[key] for key in _CLUSTER_COLUMNS if key in clusters},
            "The largest clusters; peaks in world mm.",
        )
    shares = sorted(
        ((100 * flagged / voxels, region) for region, (voxels, flagged) in regions.items() if flagged),
        reverse=True,
    )
    if shares:
        listed = ", ".join(f"{region} {share:.1f}%" for share, region in shares[:5])
        page.text(f"Most affected structures: {listed}.")
