"""`frugal fit-reference`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from frugal_cli.anomaly.fitting import Fitted
from frugal_cli.io.state.references import load_reference, load_samples, save_reference
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.controls import fit_controls
from frugal_cli.workflows.shared.reference_options import (
    check_subjects,
    resolve_options,
    subject_files,
    warn_of_mixed_groups,
)
from frugal_cli.workflows.shared.run import Run


def _metrics(fitted: Fitted) -> dict[str, Any]:
    reference, rates = fitted.reference, np.array(list(fitted.rates.values()))
    spread = None
    if len(rates):
        spread = {"sd": rates.std(ddof=1), "min": rates.min(), "max": rates.max(), "by_subject": fitted.rates}
    return {
        "model": reference.mixture.family,
        "spatial": reference.spatial is not None,
        "components": reference.mixture.components,
        "parameters": reference.mixture.free_parameters,
        "controls": len(reference.controls),
        "held_out": reference.held_out,
        "voxels": fitted.samples.fitted.seen,
        "log_likelihood": fitted.log_likelihood,
        "converged": fitted.fit.converged,
        "rounds": len(fitted.fit.trace),
        "alpha": reference.alpha,
        "threshold": reference.calibration.threshold(reference.alpha),
        "threshold_source": reference.calibration.source,
        "holdout_fpr": rates.mean() if len(rates) else None,
        "holdout_fpr_spread": spread,
        "selection": fitted.selection and asdict(fitted.selection),
    }


@workflow
def fit_reference(
    cohort: PathLike,
    out: PathLike,
    *,
    features: Sequence[str] | None = None,
    model: str | None = None,
    components: int | str | None = None,
    alpha: float | None = None,
    score: str | None = None,
    group: str | None = None,
    group_by: str = "group",
    normalize: Sequence[str] | None = None,
    spatial: bool = False,
    pooling: float | None = None,
    gain: Sequence[str] | None = None,
    update: PathLike | None = None,
    settings: Settings = DEFAULT_SETTINGS,
) -> Report:
    """Learn what healthy controls look like, and save it as `out`/model.json.

    Options left at None take the paper's values, or those of the model named by `update`.
    """
    with Run("fit-reference", out, settings, locals()) as run:
        controls = read_cohort(cohort).in_group(group, group_by)
        run.add_inputs([controls.path])
        if group is None:
            warn_of_mixed_groups(controls, group_by)
        earlier = None
        if update is not None:
            earlier, files = load_reference(update)
            run.add_saved_state(files)
            known = set(map(id_key, earlier.controls))
            if repeated := [name for name in controls.ids if id_key(name) in known]:
                raise InputError(
                    f"{files[0]} already counts {listing(repeated)}. List only the new controls."
                )
        options = resolve_options(
            controls,
            features=features,
            normalize=normalize,
            model=model,
            components=components,
            alpha=alpha,
            score=score,
            spatial=spatial,
            pooling=pooling,
            gain=gain,
            earlier=earlier,
        )
        run.parameters |= options.as_parameters()
        known_grid = earlier.spatial.grid if earlier and earlier.spatial else None
        subjects, grid = check_subjects(
            run, subject_files(options, controls), one_grid=options.spatial, grid=known_grid
        )
        if (
            update is None
            and "failed" not in run.metrics
            and (report := run.unchanged([repr(one) for one in subjects], [controls.path]))
        ):
            return report
        saved = (earlier, load_samples(update)) if earlier and update is not None else None
        run.start("model.json")
        fitted = fit_controls(run, subjects, options, grid=grid, earlier=saved)
        run.metrics |= _metrics(fitted)
        page = None
        if settings.html:
            from frugal_cli.reports.pages.fit_reference import fit_reference_page

            page = fit_reference_page(
                fitted.reference, fitted.samples, fitted.fit.trace, fitted.selection, run.metrics
            )
        save_reference(run.output, fitted.reference, fitted.samples)
        return run.finish(page)
