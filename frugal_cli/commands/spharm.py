from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from frugal_cli.commands.help import FILES
from frugal_cli.commands.options.standard import Out, Summary, command

if TYPE_CHECKING:
    from frugal_cli.runtime.settings import Settings


@command()
def spharm(
    surface: Annotated[Path, typer.Argument(metavar="SURFACE", help="A GIFTI or FreeSurfer mesh.")],
    out: Out,
    settings: "Settings",
    sphere: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The same vertices on a sphere, such as lh.sphere.", rich_help_panel=FILES
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Per-vertex values (GIFTI, curv or MGH) to fit instead of the coordinates.",
            rich_help_panel=FILES,
        ),
    ] = None,
    degree: Annotated[
        int | None,
        typer.Option(
            metavar="L",
            help="Fit (L + 1)^2 functions.  [default: 40; 15 for laplace-beltrami; less on small meshes]",
        ),
    ] = None,
    bandwidth: Annotated[
        float,
        typer.Option(
            metavar="T", help="Smooth by the heat kernel: degree l is weighted by exp(-l(l+1)T). Try 0.001."
        ),
    ] = 0.0,
    basis: Annotated[
        Literal["harmonic", "laplace-beltrami"],
        typer.Option(help="Spherical harmonics, or the mesh's own eigenfunctions, which need no sphere."),
    ] = "harmonic",
) -> Summary:
    """Fit spherical harmonics to a surface or its data.

    Writes coefficients.tsv, fitted.gii, and errors.tsv with the error at each degree. The fit is least
    squares, found by iterative residual fitting without ever holding the design matrix.

    \b
    Example:
      frugal spharm lh.pial --sphere lh.sphere --data lh.thickness --degree 60 -o thickness

    Chung, Dalton, Shen, Evans and Davidson (2007), Weighted Fourier series representation and its
    application to quantifying the amount of gray matter.
    """
    from frugal_cli.workflows.spharm import spharm as workflow

    report = workflow(
        surface,
        out,
        sphere=sphere,
        data=data,
        degree=degree,
        bandwidth=bandwidth,
        basis=basis,
        settings=settings,
    )
    found = report.metrics
    return report, (
        f"Fitted {found['functions']:,} functions (degree {found['degree']}) to {found['vertices']:,} "
        f"vertices{'' if found['converged'] else ', without converging'}. RMS error: {found['rmse']:.4g}."
    )
