"""The options of the commands that average tensors, vectors and densities."""

from pathlib import Path
from typing import Annotated, Literal

import typer

Frame = Annotated[
    Literal["world", "voxel", "fsl"] | None,
    typer.Option(
        help="The axes that components follow. It matters only if images differ in their axis order; "
        "the formats fsl and mrtrix imply fsl and world."
    ),
]
Kind = Annotated[
    Literal["direction", "axis", "density"] | None,
    typer.Option(
        help="axis: x and -x are one point, as for eigenvectors and quaternions. density: non-negative "
        "values, which enter through their square roots.  [default: direction]"
    ),
]
ShBasis = Annotated[
    Literal["mrtrix", "dipy", "descoteaux07", "tournier07-legacy"] | None,
    typer.Option(
        help="Read the values as the spherical harmonics of ODFs, in this basis. "
        "mrtrix is DIPY's tournier07 with legacy=False; "
        "dipy is its default, descoteaux07 with legacy=True."
    ),
]
Update = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Add the stack's new subjects to the results saved in this folder."),
]
