from pathlib import Path
from typing import Annotated

import typer

from frugal_cli.commands.options import reference as shared
from frugal_cli.commands.options.stacks import GroupBy
from frugal_cli.commands.options.standard import Out, Summary, comma_list, command
from frugal_cli.runtime.settings import GROUP_COLUMN, Settings


@command(cluster=True)
def fit_reference(
    cohort: shared.CohortPath,
    out: Out,
    *,
    features: shared.Features = None,
    model: shared.Model = None,
    components: shared.Components = None,
    alpha: shared.Alpha = None,
    score: shared.Score = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use only this group as controls.")
    ] = None,
    group_by: GroupBy = GROUP_COLUMN,
    normalize: shared.Normalize = None,
    spatial: shared.Spatial = False,
    pooling: shared.Pooling = None,
    gain: shared.Gain = None,
    covariates: shared.Covariates = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="IDS", help="Leave these controls out. Separate IDs with commas."),
    ] = None,
    adapt: Annotated[
        Path | None,
        typer.Option(
            metavar="MODEL",
            help="Adapt a spatial reference to the scanner of these controls. About ten are enough.",
        ),
    ] = None,
    update: Annotated[
        Path | None,
        typer.Option(metavar="MODEL", help="Add these controls to a saved model, keeping its options."),
    ] = None,
    settings: Settings,
) -> Summary:
    """Learn a reference from healthy controls.

    With --spatial it learns what is normal at each location, which is what finds lesions. Without, it fits
    one global mixture to the controls' voxels by online EM. Writes model.json, for `frugal detect`.

    \b
    Example:
      frugal fit-reference controls.tsv --spatial --covariates age,sex -o model
      frugal fit-reference local-controls.tsv --adapt model -o local-model

    Oudoumanessah, Lartizien, Dojat and Forbes (2023), Towards frugal unsupervised detection of subtle
    abnormalities in medical imaging, MICCAI.
    """
    from frugal_cli.workflows.fit_reference import fit_reference as workflow

    report = workflow(
        cohort,
        out,
        features=comma_list(features),
        model=model,
        components=components,
        alpha=alpha,
        score=score,
        group=group,
        group_by=group_by,
        normalize=comma_list(normalize),
        spatial=spatial,
        pooling=pooling,
        gain=comma_list(gain),
        update=update,
        covariates=comma_list(covariates),
        adapt=adapt,
        exclude=comma_list(exclude),
        settings=settings,
    )
    metrics = report.metrics
    lines = [
        (
            f"{'Spatial reference' if metrics['spatial'] else 'Reference'} from {metrics['controls']} "
            f"control(s): {metrics['components']} {metrics['model'].upper()} components on "
            f"{metrics['voxels']:,} voxels, log-likelihood {metrics['log_likelihood']:.4f} per voxel."
        ),
        (
            f"Threshold {metrics['threshold']:.4g} at alpha {metrics['alpha']:g}, from "
            f"{metrics['threshold_source']}."
        ),
    ]
    if spread := metrics["holdout_fpr_spread"]:
        lines.append(
            f"It flags {metrics['holdout_fpr']:.2%} of a new control ({spread['min']:.2%} to "
            f"{spread['max']:.2%})."
        )
    return report, "\n".join(lines)
