"""The options of a reference, shared by `fit-reference` and `evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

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
    typer.Option(help="Multiple-scale t or Gaussian components.  [default: mst]"),
]
Components = Annotated[
    str | None,
    typer.Option(
        metavar="K|auto", help="How many; auto is the slope heuristic.  [default: 8 for mst, 14 for gmm]"
    ),
]
Alpha = Annotated[
    float | None, typer.Option(metavar="RATE", help="The share of healthy voxels to flag.  [default: 0.02]")
]
Score = Annotated[
    Literal["proximity", "density"] | None,
    typer.Option(help="The global mixture's score: proximity, or low density.  [default: proximity]"),
]
Normalize = Annotated[
    str | None,
    typer.Option(metavar="FEATURES", help="Divide these by each subject's median, as raw T1w needs."),
]
Spatial = Annotated[
    bool,
    typer.Option(
        "--spatial", help="Learn what is normal at each location. Finds far more; needs registered scans."
    ),
]
Pooling = Annotated[
    float | None,
    typer.Option(
        metavar="MM",
        help="With --spatial, σ of the neighbourhood that evidence is pooled over.  [default: 3]",
    ),
]
Gain = Annotated[
    str | None,
    typer.Option(
        metavar="FEATURES|none",
        help="With --spatial, the features in arbitrary units, from which a smooth, brain-wide change is "
        "removed.  [default: all but fa, md and other known quantities]",
    ),
]
Covariates = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMNS",
        help="With --spatial, columns such as age,sex that the controls' mean and spread depend on.",
    ),
]
MinCluster = Annotated[float, typer.Option(metavar="MM3", help="Drop clusters smaller than this volume.")]
