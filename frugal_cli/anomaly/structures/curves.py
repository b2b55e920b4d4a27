"""Centile curves against age, for a person's own sex and head size."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.scan import Measured
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.inference.covariates import by_column
from frugal_cli.mri.anat.measures import VOLUME, Key
from frugal_cli.runtime.arrays import Array

_AGES = 9


def centile_curves(
    norms: Norms, person: Measured, keys: Sequence[Key], centiles: Array, allowance: ScannerAllowance | None
) -> tuple[Array | None, Array]:
    """The ages, or None if the norms do not follow age; and the values (keys, centiles, ages)."""
    design, z = norms.design, scipy.special.ndtri(centiles / 100)
    if allowance:
        plain = np.linspace(-6, 6, 241)
        z = np.interp(z, allowance.with_gross_errors(plain), plain)
    places, values, ages = [design.keys.index(key) for key in keys], person.at(design.inputs), None
    rows = np.tile(person.covariates, (_AGES, 1))
    for column, one in enumerate(by_column(design.options.norm_covariates)):
        if one.name == "age" and not one.levels:
            rows[:, column] = np.linspace(design.bounds[0, column], design.bounds[1, column], _AGES)
            ages = one.centre + one.scale * rows[:, column]
    changes = []
    for row in rows:
        observed = design.observe(values, row)
        mean, scale, dof = norms.regressions.predict(observed, design.scanner_shift(observed, allowance))
        quantiles = mean[places, None] + scale[places, None] * scipy.special.stdtrit(
            dof[places, None], scipy.special.ndtr(z)
        )
        changes.append(quantiles - observed.rows[places, -1:])
    # From the person's own value, by the change that the model's scale gives.
    change, own, kinds = np.stack(changes, -1), values[places, None, None], design.kinds[places, None, None]
    offset = design.parameters.volume_offset_mm3 * (kinds == VOLUME)
    is_log = np.isin(kinds, [VOLUME, *design.options.gain])
    return ages, np.where(is_log, (own + offset) * np.exp(change * is_log) - offset, own + change)
