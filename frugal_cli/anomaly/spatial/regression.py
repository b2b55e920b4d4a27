"""Regressing the controls' residuals on their covariates, at each voxel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.spatial.baseline import Baseline, Means, zero_filled
from frugal_cli.anomaly.spatial.covariates import CovariateModel, Slopes, spread_terms
from frugal_cli.anomaly.spatial.residuals import PersonArrays, average, from_others
from frugal_cli.inference.covariates import known_means
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

_MIN_CONTROLS = 10


def with_known_covariates(controls: Controls, options: ReferenceOptions, prior: Baseline | None) -> Controls:
    """Each missing value is replaced by the controls' mean."""
    rows = controls.covariates
    if prior and prior.covariates:
        usual = prior.covariates.slopes.centre
    elif options.covariates and controls.people < _MIN_CONTROLS:
        raise InputError(
            f"--covariates needs at least {_MIN_CONTROLS} controls, and there are {controls.people}. Add "
            "controls, or leave it out."
        )
    else:
        usual = known_means(rows)
    roster = [
        replace(control, participant=replace(control.participant, covariates=tuple(row)))
        for control, row in zip(controls.roster, np.where(np.isnan(rows), usual, rows).tolist(), strict=True)
    ]
    return replace(controls, roster=roster)


def learn_slopes(means: Means, rows: Array, residuals: Iterator[Array], prior: Baseline | None) -> Slopes:
    """`residuals` are each new person's from the others' mean, and `rows` their covariates."""
    old = prior.covariates.slopes if prior and prior.covariates else None
    count = len(rows) + (old.count if old else 0)
    centre = (rows.sum(axis=0) + (old.count * old.centre if old else 0)) / count
    offsets, cross = rows - centre, np.zeros((rows.shape[1], *means.mean.shape), np.float32)
    gram, to_whole_mean = offsets.T @ offsets, 1 - 1 / np.maximum(means.counts, 1)
    for offset, sessions in zip(offsets.astype(np.float32), residuals, strict=True):
        cross += offset[:, None, None] * (zero_filled(average(sessions)) * to_whole_mean)
    if prior and old:
        # The previous controls add their own sums, and their mean as one more point of weight `old.count`.
        offset = old.centre - centre
        gram += old.gram + old.count * np.outer(offset, offset)
        cross += old.cross + old.count * offset[:, None, None] * zero_filled(means.residual(prior.means.mean))
    return Slopes(means.domain, means.parameters, count, centre, gram, cross)


def learn_covariates(
    means: Means, arrays: PersonArrays, options: ReferenceOptions, prior: Baseline | None
) -> CovariateModel:
    """Turns each person's values into residuals from the others' mean. `calibrate` fits the spread."""
    residuals = arrays.store(lambda _, sessions: from_others(means, sessions), "Slopes of the covariates")
    rows = np.array([person.covariates.mean(axis=0) for person in arrays.people])
    slopes, previous = learn_slopes(means, rows, residuals, prior), prior.covariates if prior else None
    seen = np.vstack([*(one.covariates for one in arrays.people), previous.bounds if previous else rows])
    bounds = np.array([seen.min(axis=0), seen.max(axis=0)])
    if previous:
        return replace(previous, bounds=bounds, slopes=slopes)
    none = np.zeros(spread_terms(options.covariates, rows).shape[1])
    return CovariateModel(options.covariates, bounds, slopes, none, none)
