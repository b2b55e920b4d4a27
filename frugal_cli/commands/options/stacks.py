"""The options of every command that reads a stack."""

from pathlib import Path
from typing import Annotated

import typer

StackPath = Annotated[
    Path,
    typer.Argument(
        metavar="STACK",
        help="One array per subject: a 4-D NIfTI or MGH, GIFTI or CIFTI maps, a .npy or .mat array, "
        "a table of numbers, or a cohort with --feature.",
    ),
]
Feature = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMNS", help="The cohort's column of files, a table's columns, or a .mat variable."
    ),
]
Participants = Annotated[
    Path | None,
    typer.Option(metavar="TABLE", help="Groups and covariates, matched by ID or else by row order."),
]
GroupBy = Annotated[str, typer.Option(metavar="COLUMN", help="The column that names each subject's group.")]
Mask = Annotated[
    Path | None,
    typer.Option(metavar="IMAGE", help="Use only the voxels or vertices inside this mask or .label file."),
]
