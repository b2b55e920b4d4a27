"""The options of both landmark commands."""

from pathlib import Path
from typing import Annotated, Literal

import typer

LandmarkFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILES...",
        help="Landmarks as tables (long or wide), TPS, NTS, Morphologika, or Slicer .fcsv or .mrk.json; "
        "folders of those; or a cohort with a column of them.",
    ),
]
Weights = Annotated[
    Literal["equal", "robust"],
    typer.Option(help="equal gives the mean; robust the median, which resists outliers."),
]
Align = Annotated[
    Literal["procrustes", "rigid", "none"],
    typer.Option(help="Remove position, rotation and size; position and rotation only; or nothing."),
]
KernelWidth = Annotated[
    float | None,
    typer.Option(
        metavar="A",
        help="How far a landmark's momentum reaches, in the files' units.  "
        "[default: the shapes' RMS radius, divided by 2 NU]",
    ),
]
KernelOrder = Annotated[
    float,
    typer.Option(
        metavar="NU", help="Order of the Bessel kernel: 0.5 is the conic exp(-r/A); up to 3.5, smoother."
    ),
]
