from pathlib import Path
from typing import Annotated

import typer

from frugal_cli.commands.options.reference import CohortPath, MinCluster
from frugal_cli.commands.options.standard import Out, ParticipantLabel, Summary, comma_list, command
from frugal_cli.runtime.settings import Settings

_LISTED_SUBJECTS = 10


@command(cluster=True)
def detect(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A folder written by fit-reference, or its model.json.")
    ],
    cohort: CohortPath,
    out: Out,
    *,
    alpha: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="The share of healthy voxels to flag.  [default: the model's]"),
    ] = None,
    min_cluster: MinCluster = 0.0,
    participant_label: ParticipantLabel = None,
    settings: Settings,
) -> Summary:
    """Map where subjects depart from a reference.

    Writes ID/ID_score.nii.gz (larger is more abnormal) and ID/ID_anomaly.nii.gz on each subject's grid, and
    subjects.tsv, clusters.tsv and regions.tsv (from the cohort's labels column).

    \b
    Example:
      frugal detect model patients.tsv --min-cluster 100 -o maps

    Oudoumanessah, Lartizien, Dojat and Forbes (2023), Towards frugal unsupervised detection of subtle
    abnormalities in medical imaging, MICCAI.
    """
    from frugal_cli.workflows.detect import detect as workflow

    report = workflow(
        model,
        cohort,
        out,
        alpha=alpha,
        min_cluster=min_cluster,
        participant_label=comma_list(participant_label),
        settings=settings,
    )
    ranked = sorted(report.metrics["percent_abnormal"].items(), key=lambda item: -item[1])
    heading = f"{len(ranked)} subject(s) at alpha {report.metrics['alpha']:g}. Most abnormal voxels:"
    return report, "\n".join(
        [heading, *(f"  {percent:6.2f}%  {name}" for name, percent in ranked[:_LISTED_SUBJECTS])]
    )
