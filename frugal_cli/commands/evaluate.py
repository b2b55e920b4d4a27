from typing import Annotated

import typer

from frugal_cli.commands.options import reference as shared
from frugal_cli.commands.options.stacks import GroupBy
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command
from frugal_cli.runtime.settings import Settings

_HEADLINES = (
    "gmean",
    "sensitivity",
    "specificity",
    "auc",
    "voxel_auroc",
    "average_precision",
    "control_cluster_rate",
    "focal_average_precision",
    "focal_dice",
    "patient_finding_rate",
    "control_finding_rate",
)


@command(cluster=True)
def evaluate(
    cohort: shared.CohortPath,
    out: Out,
    *,
    control: Annotated[
        str | None,
        typer.Option(
            "--control",
            "--group",
            metavar="NAME",
            help="The healthy group.  [default: control, HC or the like]",
        ),
    ] = None,
    group_by: GroupBy = "group",
    folds: Annotated[
        int,
        typer.Option(metavar="N", help="Random splits of the controls.", rich_help_panel="Cross-validation"),
    ] = 10,
    train_size: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Controls to fit on in each split.  [default: three in five]",
            rich_help_panel="Cross-validation",
        ),
    ] = None,
    features: shared.Features = None,
    model: shared.Model = None,
    components: shared.Components = None,
    alpha: shared.Alpha = None,
    score: shared.Score = None,
    normalize: shared.Normalize = None,
    spatial: shared.Spatial = False,
    pooling: shared.Pooling = None,
    gain: shared.Gain = None,
    covariates: shared.Covariates = None,
    min_cluster: shared.MinCluster = 0.0,
    settings: Settings,
) -> Summary:
    """Measure how well patients are told from controls.

    Fits a reference on random splits of the controls, and classifies everyone else by their share of flagged
    voxels. A `truth` column of lesion masks adds voxel-wise metrics. With --spatial, control_finding_rate is
    the share of tested controls with a focal finding. Writes folds.tsv, regions.tsv and subjects.tsv.

    \b
    Example:
      frugal evaluate cohort.tsv --control HC --spatial -o evaluation

    Oudoumanessah, Lartizien, Dojat and Forbes (2023), Towards frugal unsupervised detection of subtle
    abnormalities in medical imaging, MICCAI.
    """
    from frugal_cli.workflows.evaluate import evaluate as workflow

    report = workflow(
        cohort,
        out,
        features=comma_list(features),
        model=model,
        components=components,
        alpha=alpha,
        score=score,
        normalize=comma_list(normalize),
        spatial=spatial,
        pooling=pooling,
        gain=comma_list(gain),
        covariates=comma_list(covariates),
        min_cluster=min_cluster,
        control=control,
        group_by=group_by,
        folds=folds,
        train_size=train_size,
        settings=settings,
    )
    lines = [f"{folds} fold(s), each fitted on {report.metrics['train_size']} controls."]
    for group, metrics in report.metrics["groups"].items():
        shown = [f"{name} {metrics[name]:.3f}" for name in _HEADLINES if metrics.get(name) is not None]
        lines.append(
            f"{group}: {', '.join(shown)}"
            if shown
            else f"{group}: {metrics['control_percent_abnormal']:.2f}% flagged"
        )
    return report, "\n".join(lines)
