"""`frugal fit-reference`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.fitting import Fitted
from frugal_cli.anomaly.reference import Provenance, Reference
from frugal_cli.anomaly.thresholds import outlying_controls
from frugal_cli.io.state.references import load_reference, load_samples, save_reference
from frugal_cli.io.study.cohorts import Cohort, read_cohort
from frugal_cli.io.study.covariates import design_rows
from frugal_cli.io.study.identifiers import labelled
from frugal_cli.options.fit_reference import FitReferenceOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, read_own_json
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.withdrawal import REPORT
from frugal_cli.workflows.shared.controls import fit_controls
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import (
    check_subjects,
    inherit_options,
    resolve_options,
    shaping_options,
    subject_files,
    warn_of_mixed_groups,
)
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.updates import Update
from frugal_cli.workflows.shared.workflow import workflow

# Raise this whenever a change to the method changes the saved model. Release 0.2.0 is revision 1.
METHOD_REVISION = 1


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
        "adapted_from": reference.provenance.adapted_from or None,
        "outlying_controls": outlying_controls(fitted.rates, reference.alpha),
        "selection": fitted.selection and asdict(fitted.selection),
    }


def _warn_of_outliers(fitted: Fitted) -> None:
    if names := outlying_controls(fitted.rates, fitted.reference.alpha):
        shares = listing(f"{name} ({fitted.rates[name]:.0%})" for name in names)
        warn(
            "outlying-controls",
            f"Far more of these controls is flagged than of the others: {shares}. They raise the threshold "
            f"and every p-value. Look at their scans, and leave them out with --exclude {','.join(names)}.",
        )


def _saved_model(
    run: Run, update: PathLike | None, adapt: PathLike | None
) -> tuple[Reference | None, Reference | None, Update]:
    """The model to add to, the model to adapt, and the options that either fixes."""
    if update is not None and adapt is not None:
        raise InputError("--update adds controls from the same scanner, and --adapt another's. Give one.")
    if adapt is not None:
        distant, files = load_reference(adapt)
        if not (distant.spatial and distant.spatial.focal):
            raise InputError(
                f"{files[0]} cannot be adapted: that takes a spatial reference from frugal 0.2 or later. "
                "Fit it again with --spatial, or fit the local controls alone."
            )
        run.add_inputs(files)
        return None, distant, Update(run, files, shaping_options(distant), flag="--adapt")
    if update is None:
        return None, None, Update(run)
    earlier, files = load_reference(update)
    saved = Update(run, files, shaping_options(earlier) | earlier.provenance.selection, earlier.controls)
    if read_own_json(files[0].with_name(REPORT)).get("parameters", {}).get("group"):
        saved.recall("group", "group_by")
    return earlier, None, saved


def _controls(run: Run, options: FitReferenceOptions, group: str | None, column: str) -> Cohort:
    """`group` may be a saved model's. Then a table that lacks its `column` is all controls."""
    cohort = read_cohort(options.cohort)
    run.add_inputs([cohort.path])
    if options.exclude:
        left_out = labelled(options.exclude, cohort.ids, cohort.path, option="--exclude")
        cohort = cohort.take(row for row in range(len(cohort)) if row not in left_out)
        if not len(cohort):
            raise InputError(f"--exclude leaves nobody in {cohort.path}. Name fewer subjects.")
    if group is None:
        warn_of_mixed_groups(cohort, column)
    return (
        cohort if options.group is None and not cohort.table.find(column) else cohort.in_group(group, column)
    )


@workflow(FitReferenceOptions)
def fit_reference(run: Run, options: FitReferenceOptions) -> Report:
    """Options left at None take their defaults, or those of the model named by `update` or `adapt`."""
    earlier, distant, saved = _saved_model(run, options.update, options.adapt)
    group, group_by = saved.option("group", options.group), saved.option("group_by", options.group_by)
    controls = _controls(run, options, group, group_by)
    saved.refuse_counted(controls.ids, controls.path)
    start = earlier or distant
    fitting = inherit_options(saved, start, options) if start else resolve_options(controls, options)
    run.parameters |= fitting.as_parameters()
    provenance = Provenance(
        {"group": group, "group_by": str(group_by)} if group else {},
        check_preprocessing(
            controls, fitting.features, start.provenance.preprocessing if earlier and start else None
        ),
        len(distant.controls) if distant else earlier.provenance.adapted_from if earlier else 0,
    )
    known_grid = start.spatial.grid if start and start.spatial else None
    subjects, grid = check_subjects(
        run, subject_files(fitting, controls), one_grid=fitting.spatial, grid=known_grid
    )
    design = design_rows(controls, fitting.covariates)
    rows = [[repr(one), design[one.id]] for one in subjects]
    if (
        options.update is None
        and "failed" not in run.metrics
        and (report := run.unchanged(rows, [controls.path], METHOD_REVISION))
    ):
        return report
    samples = (earlier, load_samples(options.update)) if earlier and options.update is not None else None
    run.start("model.json")
    fitted = fit_controls(run, subjects, fitting, grid=grid, design=design, earlier=samples, distant=distant)
    fitted = replace(fitted, reference=replace(fitted.reference, provenance=provenance))
    _warn_of_outliers(fitted)
    run.metrics |= _metrics(fitted)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.fit_reference import fit_reference_page

        page = fit_reference_page(
            fitted.reference, fitted.samples, fitted.fit.trace, fitted.selection, run.metrics
        )
    save_reference(run.output, fitted.reference, fitted.samples)
    return run.finish(page)
