from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from frugal_cli.options.declaration import FILES, CommandOptions, Option, Out, PathLike
from frugal_cli.runtime import limits


@dataclass(frozen=True)
class SpharmOptions(CommandOptions):
    """Fit spherical harmonics to a surface or its data.

    Writes coefficients.tsv, fitted.gii, and errors.tsv with the error at each degree. The fit is least
    squares, found by iterative residual fitting without ever holding the design matrix.
    """

    EXAMPLES = ("frugal spharm lh.pial --sphere lh.sphere --data lh.thickness --degree 60 -o thickness",)
    REFERENCES = """Chung, Dalton, Shen, Evans and Davidson (2007), Weighted Fourier series representation and
        its application to quantifying the amount of gray matter."""

    surface: Annotated[PathLike, Option("A GIFTI or FreeSurfer mesh.", "SURFACE")]
    out: Out
    _: KW_ONLY
    sphere: Annotated[
        PathLike | None, Option("The same vertices on a sphere, such as lh.sphere.", "FILE", FILES)
    ] = None
    data: Annotated[
        PathLike | None,
        Option("Per-vertex values (GIFTI, curv or MGH) to fit instead of the coordinates.", "FILE", FILES),
    ] = None
    degree: Annotated[
        int | None,
        Option(
            "Fit (L + 1)^2 functions.",
            "L",
            if_none="40; 15 for laplace-beltrami; less on small meshes",
            minimum=0,
            maximum=limits.HARMONIC_DEGREE,
        ),
    ] = None
    bandwidth: Annotated[
        float,
        Option(
            "Smooth by the heat kernel: degree l is weighted by exp(-l(l+1)T). Try 0.001.", "T", minimum=0
        ),
    ] = 0.0
    basis: Annotated[
        Literal["harmonic", "laplace-beltrami"],
        Option("Spherical harmonics, or the mesh's own eigenfunctions, which need no sphere."),
    ] = "harmonic"
