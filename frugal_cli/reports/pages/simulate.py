"""The page of `simulate`: one subject's maps."""

from collections.abc import Mapping
from typing import Any

from frugal_cli.phantoms.brains import FEATURES
from frugal_cli.reports.figures.style import slices_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted, image_in_words
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

METHODS = (
    "T1w, FA and MD values were given to the tissue maps of the ICBM 2009a template [1], as shipped with "
    "nilearn, and to seven pairs of ellipsoidal nuclei. Subjects differ by a smooth warp, their tissues' "
    "values, a gain field and noise. Patients have spherical lesions centred in deep white matter."
)
TEMPLATE_REFERENCE = "Fonov 2011"


def simulate_page(name: str, maps: Mapping[str, Array], grid: Grid, metrics: Mapping[str, Any]) -> Page:
    page = Page("Simulated cohort", methods=METHODS, references=[TEMPLATE_REFERENCE])
    people = f"{counted(metrics['controls'], 'control')} and {counted(metrics['patients'], 'patient')}"
    page.answer = [f"{people} were simulated, with {metrics['voxels']:,} voxels each. cohort.tsv lists them."]
    page.heading(name)
    nuclei = maps["labels"] > 0
    lesions = maps.get("truth", 0 * nuclei) > 0
    for feature in FEATURES:
        figure = slices_figure(
            maps[feature], grid, contours=[(nuclei, "cyan"), (lesions, "red")], focus=lesions + 0.2 * nuclei
        )
        page.figure(figure, f"{image_in_words(feature)}, with the nuclei in cyan and any lesions in red.")
    return page
