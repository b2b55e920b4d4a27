"""A reference that is safe to publish: nothing in it belongs to one control, or is in the controls' order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# An average of fewer people says too much about each. So does the slope of a rarer category.
MIN_PEOPLE, _MIN_IN_CATEGORY = 20, 5


def require_enough_people(people: int) -> None:
    if people < MIN_PEOPLE:
        raise InputError(
            f"--publishable needs {MIN_PEOPLE} controls, since an average of {people} says too much about "
            "each. Add controls, or leave it out."
        )


def _require_common_categories(covariates: Sequence[Covariate], means: Array, people: int) -> None:
    """`means` are those of the design's columns, where a category's indicator is 2."""
    columns = by_column(covariates)
    for one in filter(lambda one: one.levels, covariates):
        counts = people * means[[column is one for column in columns]] / 2
        if round(min(counts.min(), people - counts.sum())) < _MIN_IN_CATEGORY:
            raise InputError(
                f"--publishable needs {_MIN_IN_CATEGORY} controls in each category of {one.name}. Join the "
                "rare ones, or drop that column from the table."
            )


def _rounded_outwards(covariates: Sequence[Covariate], bounds: Array) -> Array:
    """Each bound is one person's value. Adults' ages go to multiples of five years."""
    columns = by_column(covariates)
    centres, scales = np.reshape([(one.centre, one.scale) for one in columns], (-1, 2)).T
    steps = 10 ** np.floor(np.log10(scales)) / 2
    low, high = (centres + scales * bounds) / steps
    return np.asarray((np.array([np.floor(low + 1e-9), np.ceil(high - 1e-9)]) * steps - centres) / scales)


def _anonymous_norms(norms: Norms, people: int) -> Norms:
    design, sums = norms.design, norms.regressions.products[norms.regressions.counts.argmax(), 0]
    covariates = design.options.norm_covariates
    _require_common_categories(covariates, sums[1 : 1 + design.bounds.shape[1]] / sums[0], people)
    bounds = _rounded_outwards(covariates, design.bounds)
    return replace(norms, design=replace(design, bounds=bounds), null=np.sort(norms.null))


def publishable(reference: Reference) -> Reference:
    """For strangers, and so with an allowance for their scanners."""
    people, baseline = reference.provenance.people, reference.baseline
    require_enough_people(people)
    if baseline and (model := baseline.covariates):
        _require_common_categories(model.covariates, model.slopes.centre, people)
        bounds = _rounded_outwards(model.covariates, model.bounds)
        baseline = replace(baseline, covariates=replace(model, bounds=bounds))
    null = reference.calibration.null
    kept = {name: rows for one in reference.spatial_models for name, rows in one.anonymous_null(null).items()}
    return replace(
        reference,
        baseline=baseline,
        models=tuple(
            _anonymous_norms(one, people) if isinstance(one, Norms) else one for one in reference.models
        ),
        calibration=replace(reference.calibration, null=NullDistribution(kept), allowance=ScannerAllowance()),
        provenance=replace(reference.provenance, selection={}),
    )
