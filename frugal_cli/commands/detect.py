from pathlib import Path
from typing import Annotated

import typer

from frugal_cli.commands.help import FILES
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
        typer.Option(
            metavar="RATE",
            help="The share of healthy voxels to flag.  [default: the model's]",
            rich_help_panel="Threshold",
        ),
    ] = None,
    min_cluster: MinCluster = 0.0,
    within_subject: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="Also look for bright lesions in images that the controls lack, such as flair.",
        ),
    ] = None,
    atlas: Annotated[
        str | None,
        typer.Option(
            metavar="ATLASES",
            help="Name each peak from these atlases: files in MNI space, or any of harvard-oxford, "
            "harvard-oxford-sub, juelich, aal, destrieux, schaefer and cit168, which nilearn downloads once.",
            rich_help_panel=FILES,
        ),
    ] = None,
    participant_label: ParticipantLabel = None,
    settings: Settings,
) -> Summary:
    """Map where subjects depart from a reference.

    With a spatial reference, ID/ID_focal.nii.gz and findings.tsv show the lesions that stand out from each
    brain's own background, and diffuse_p in subjects.tsv says whether the whole brain differs. With any
    reference, ID_score and ID_anomaly give the distance from the controls, listed in clusters.tsv and
    regions.tsv. Open report.html, which links to a page with a viewer for each subject.

    \b
    Example:
      frugal detect model patients.tsv --within-subject flair -o maps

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
        within_subject=comma_list(within_subject),
        atlas=comma_list(atlas),
        settings=settings,
    )
    if "findings" in report.metrics:
        found = {name: count for name, count in report.metrics["findings"].items() if count}
        heading = (
            f"{report.metrics['subjects']} subject(s): {len(found)} with focal findings, and "
            f"{len(report.metrics['diffuse'])} whose whole brain differs from the controls."
        )
        if report.metrics["too_few_controls"]:
            heading += " The reference has too few controls for a finding against them to be significant."
        lines = [f"  {count:3} finding(s)  {name}" for name, count in found.items()]
        return report, "\n".join([heading, *lines[:_LISTED_SUBJECTS]])
    ranked = sorted(report.metrics["percent_abnormal"].items(), key=lambda item: -item[1])
    heading = f"{len(ranked)} subject(s) at alpha {report.metrics['alpha']:g}. Most abnormal voxels:"
    return report, "\n".join(
        [heading, *(f"  {percent:6.2f}%  {name}" for name, percent in ranked[:_LISTED_SUBJECTS])]
    )
