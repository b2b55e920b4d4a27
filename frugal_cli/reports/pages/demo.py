"""The page of `demo`: both references side by side."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import image

from frugal_cli.io.formats.tables import as_columns
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.style import slices_figure
from frugal_cli.reports.page import Page, png_bytes
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

_LABELS = {"published": "global mixture", "spatial": "spatial reference", "focal": "focal findings"}
METHODS = (
    "Both references were fitted with default options to 24 simulated controls (T1w, FA, MD; 3 mm), and "
    "applied to 4 patients with three faint lesions each. The global mixture (Oudoumanessah et al. 2023) is "
    "learnt by online EM (Cappé and Moulines 2009); the spatial reference knows what is normal at each "
    "location. Its focal findings look more like lesions than anything in the controls does, at a "
    "corrected p < 0.05. Simulated brains are more alike than real ones, so expect less on real scans."
)


def comparison_picture(t1w: Array, grid: Grid, truth: Array, flagged: Mapping[str, Array]) -> bytes:
    """The same slices, in a row for each reference."""
    rows = []
    for name, anomaly in flagged.items():
        figure = slices_figure(
            t1w,
            grid,
            overlay=anomaly,
            colour_map="Oranges" if name == "focal" else "Blues",
            overlay_range=(0, 1.6),
            contours=[(truth, "black")],
            focus=truth,
            counts=(0, 0, 5),
        )
        figure.text(0.004, 0.45, _LABELS[name], color="white", rotation=90, va="center", fontsize=10)
        rows.append(image.imread(io.BytesIO(png_bytes(figure))))
    picture = io.BytesIO()
    image.imsave(picture, np.vstack(rows), format="png")
    return picture.getvalue()


def demo_page(picture: bytes, metrics: Mapping[str, Mapping[str, Any]]) -> Page:
    page = Page("Two references on simulated lesions", methods=METHODS, references=cited_in(METHODS))
    page.answer = [
        f"frugal found {metrics['focal']['lesion_recall']:.0%} of the simulated lesions, with a Dice "
        f"overlap of {metrics['focal']['dice']:.2f}.",
        "For a scan of your own, run `frugal examine T1w.nii.gz -o results`.",
    ]
    page.figure(
        picture,
        "One patient, with the true lesions outlined in black. Flagged voxels are blue: about 2% of healthy "
        "voxels are flagged by design. Significant findings are orange.",
    )
    page.table(
        as_columns([{"map": _LABELS[name], **row} for name, row in metrics.items()]),
        "All patients' voxels together, against the known lesions. Dice is the mean over patients.",
    )
    page.links(
        {
            "spatial-maps/report.html": "Each patient's findings, in a viewer",
            "spatial-model/report.html": "The spatial reference",
            "published-maps/report.html": "Each patient under the global mixture",
            "published-model/report.html": "The global mixture",
            "cohort/report.html": "The simulated cohort",
        }
    )
    return page
