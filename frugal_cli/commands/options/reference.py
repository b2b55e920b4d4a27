"""The options of a reference, shared by `fit-reference` and `evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from frugal_cli.commands.help import FILES

_SPATIAL, _MIXTURE, _THRESHOLD = "Spatial reference", "Global mixture", "Threshold"

CohortPath = Annotated[
    Path,
    typer.Argument(
        metavar="COHORT",
        help="A table with participant_id, a column of images for each feature, and optionally mask; "
        "or a folder written by `frugal preprocess`.",
    ),
]
Features = Annotated[
    str | None, typer.Option(metavar="COLUMNS", help="The columns of images to use.  [default: t1w,fa,md]")
]
Model = Annotated[
    Literal["mst", "gmm"] | None,
    typer.Option(help="Multiple-scale t or Gaussian components.  [default: mst]", rich_help_panel=_MIXTURE),
]
Components = Annotated[
    str | None,
    typer.Option(
        metavar="K|auto",
        help="How many; auto chooses by the slope heuristic.  [default: 8 for mst, 14 for gmm]",
        rich_help_panel=_MIXTURE,
    ),
]
Alpha = Annotated[
    float | None,
    typer.Option(
        metavar="RATE",
        help="The share of healthy voxels to flag.  [default: 0.02]",
        rich_help_panel=_THRESHOLD,
    ),
]
Score = Annotated[
    Literal["proximity", "density"] | None,
    typer.Option(
        help="The global mixture's score: proximity, or low density.  [default: proximity]",
        rich_help_panel=_MIXTURE,
    ),
]
Normalize = Annotated[
    str | None,
    typer.Option(
        metavar="FEATURES",
        help="Divide these features by each subject's median, as a raw T1w needs.",
        rich_help_panel=FILES,
    ),
]
Spatial = Annotated[
    bool,
    typer.Option(
        "--spatial",
        help="Learn what is normal at each location. Finds far more; needs registered scans.",
        rich_help_panel=_SPATIAL,
    ),
]
Pooling = Annotated[
    float | None,
    typer.Option(
        metavar="MM",
        help="With --spatial, the σ of the Gaussian that pools neighbouring voxels.  [default: 3]",
        rich_help_panel=_SPATIAL,
    ),
]
Gain = Annotated[
    str | None,
    typer.Option(
        metavar="FEATURES|none",
        help="With --spatial, the features in arbitrary units, from which a smooth, brain-wide change is "
        "removed.  [default: all but fa, md and other known quantities]",
        rich_help_panel=_SPATIAL,
    ),
]
Covariates = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMNS",
        help="With --spatial, columns such as age,sex that the controls' mean and spread depend on.",
        rich_help_panel=_SPATIAL,
    ),
]
MinCluster = Annotated[
    float,
    typer.Option(metavar="MM3", help="Drop clusters smaller than this volume.", rich_help_panel=_THRESHOLD),
]
