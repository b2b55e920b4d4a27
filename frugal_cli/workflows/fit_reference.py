"""`frugal fit-reference`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import outlying_controls
from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.fitting import Fitted
from frugal_cli.anomaly.publishing import publishable, require_enough_people
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.state.references import load_controls, load_reference, save_reference
from frugal_cli.io.study.cohorts import Cohort, read_cohort
from frugal_cli.io.study.identifiers import labelled
from frugal_cli.options.fit_reference import FitReferenceOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, read_own_json
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.withdrawal import REPORT
from frugal_cli.workflows.shared.controls import control_files, fit_controls, without_repeated_files
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import (
    check_subjects,
    inherit_options,
    resolve_options,
    shaping_options,
    warn_of_mixed_groups,
    with_norm_covariates,
)
from frugal_cli.workflows.shared.run import PUBLISHABLE, Run
from frugal_cli.workflows.shared.updates import Update
from frugal_cli.workflows.shared.workflow import workflow

# Raise this whenever a change to the method changes the saved model. Release 0.2.0 is revision 1.
METHOD_REVISION = 6


def _metrics(fitted: Fitted) -> dict[str, Any]:
    reference, rates = fitted.reference, np.array(list(fitted.rates.values()))
    mixture, alpha, diagnostics, spread = (
        reference.mixture.mixture,
        reference.options.alpha,
        reference.mixture.diagnostics,
        None,
    )
    assert diagnostics
    if len(rates):
        spread = {"sd": rates.std(ddof=1), "min": rates.min(), "max": rates.max(), "by_subject": fitted.rates}
    return {
        "model": mixture.family,
        "spatial": reference.options.spatial,
        "components": mixture.components,
        "parameters": mixture.free_parameters,
        "controls": reference.provenance.scans,
        "people": reference.provenance.people,
        "control_ids": [control.participant.id for control in fitted.controls.roster],
        "held_out": [control.participant.id for control in fitted.controls.roster if control.held_out],
        "voxels": fitted.controls.fitted.seen,
        "log_likelihood": diagnostics.log_likelihood,
        "converged": diagnostics.fit.converged,
        "rounds": len(diagnostics.fit.trace),
        "alpha": alpha,
        "threshold": reference.threshold,
        "threshold_source": reference.calibration.source,
        "holdout_fpr": rates.mean() if len(rates) else None,
        "holdout_fpr_spread": spread,
        "normed_measures": len(reference.norms.design.keys) if reference.norms else 0,
        "adapted_from": reference.provenance.adapted_from or None,
        "outlying_controls": outlying_controls(fitted.rates, alpha),
        "selection": diagnostics.selection and asdict(diagnostics.selection),
    }


def _warn_of_outliers(fitted: Fitted) -> None:
    if names := outlying_controls(fitted.rates, fitted.reference.options.alpha):
        shares = listing(f"{name} ({fitted.rates[name]:.0%})" for name in names)
        warn(
            "outlying-controls",
            f"Far more of these controls is flagged than of the others: {shares}. They raise the threshold "
            f"and every p-value. Look at their scans, and leave them out with --exclude {','.join(names)}.",
        )


def _source(run: Run, model: PathLike) -> tuple[Reference, Update]:
    """The reference of --adapt, and the options that it fixes."""
    source, files = load_reference(model)
    if "findings" not in source.tables:
        raise InputError(
            f"{files[0]} cannot be adapted: that takes a spatial reference from frugal 0.2 or later. Fit it "
            "again with --spatial, or fit the local controls alone."
        )
    run.add_inputs(files)
    return source, Update(run, files, shaping_options(source.options), flag="--adapt")


def _previous(run: Run, model: PathLike) -> tuple[tuple[Reference, Controls], Update]:
    """The reference of --update with its controls, and the options that it fixes."""
    (reference, files), controls = load_reference(model), load_controls(model)
    ids = [control.participant.id for control in controls.roster]
    saved = Update(run, files, shaping_options(reference.options) | reference.provenance.selection, ids)
    if read_own_json(files[0].with_name(REPORT)).get("parameters", {}).get("group"):
        saved.recall("group", "group_by")
    return (reference, controls), saved


def _controls(run: Run, options: FitReferenceOptions, group: str | None, column: str) -> Cohort:
    """`group` may be a saved model's. Then a table that lacks its `column` is all controls."""
    cohort = read_cohort(options.cohort)
    run.add_inputs([cohort.path])
    if options.exclude:
        left_out = labelled(
            options.exclude, cohort.ids, cohort.path, option="--exclude", people=cohort.people
        )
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
    if options.update is not None and options.adapt is not None:
        raise InputError("--update adds controls from the same scanner, and --adapt another's. Give one.")
    previous, source, saved = None, None, Update(run)
    if options.update is not None:
        previous, saved = _previous(run, options.update)
    elif options.adapt is not None:
        source, saved = _source(run, options.adapt)
    prior = previous[0] if previous else source
    group, group_by = saved.option("group", options.group), saved.option("group_by", options.group_by)
    cohort = _controls(run, options, group, group_by)
    saved.refuse_counted(cohort.ids, cohort.path)
    if options.publishable:
        require_enough_people(len(set(cohort.people)) + (previous[1].people if previous else 0))
    fitting = inherit_options(saved, prior.options, options) if prior else resolve_options(cohort, options)
    if not (prior and prior.norms):
        fitting = with_norm_covariates(fitting, cohort)
    run.parameters |= fitting.as_parameters()
    usual = previous[0].provenance.preprocessing if previous else None
    preprocessing = check_preprocessing(cohort, fitting.features, usual)
    subjects, grid = check_subjects(
        run,
        control_files(fitting, cohort),
        one_grid=fitting.spatial,
        grid=prior.baseline.grid if prior and prior.baseline else None,
    )
    if (
        previous is None
        and "failed" not in run.metrics
        and (report := run.unchanged(list(map(repr, subjects)), [cohort.path], METHOD_REVISION))
    ):
        return report
    run.start("model.json")
    fitted = fit_controls(
        run, without_repeated_files(subjects), fitting, grid=grid, previous=previous, source=source
    )
    selection = {"group": group, "group_by": str(group_by)} if group else {}
    provenance = replace(fitted.reference.provenance, selection=selection, preprocessing=preprocessing)
    reference = replace(fitted.reference, provenance=provenance)
    public = publishable(reference) if options.publishable else None
    _warn_of_outliers(fitted)
    run.metrics |= _metrics(fitted)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.fit_reference import fit_reference_page

        page = fit_reference_page(reference, fitted.controls.fitted.values, run.metrics)
    save_reference(run.output, reference, fitted.controls)
    if public:
        save_reference(lambda name: run.output(f"{PUBLISHABLE}/{name}"), public, None)
    return run.finish(page)
