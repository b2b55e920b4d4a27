"""From controls' scans to a reference, for `fit-reference` and for each fold of `evaluate`."""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.anomaly.calibration import left_out_rates
from frugal_cli.anomaly.clusters import MIN_FOR_TAIL
from frugal_cli.anomaly.controls import ControlReader, Controls, ScanSource
from frugal_cli.anomaly.global_mixture import GlobalMixture
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.controls import SampledControls
from frugal_cli.anomaly.spatial.fitting import fit_spatial
from frugal_cli.anomaly.structures.controls import MeasuredControls
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.anomaly.units import unit_mismatches
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import Workers

# With fewer people the smallest rank, 1 / (n + 1), is not under 0.05.
FEW_CONTROLS = 20


@dataclass(frozen=True, eq=False)
class Fitted:
    """`rates` are left-out people's shares of flagged voxels, by the ID of each one's first scan."""

    reference: Reference
    controls: Controls
    rates: dict[str, float]


def warn_of_few_controls(people: int) -> None:
    if people < FEW_CONTROLS:
        limit = f"No corrected p of a cluster can be below {1 / (people + 1):.2g}, and "
        if people == 1:
            limit = "Nobody can be left out, so the threshold is only a guess and there are no p-values"
        elif people < MIN_FOR_TAIL:
            limit += "no focal finding can be significant"
        else:
            limit += "those of focal findings are extrapolated"
        warn(
            "few-controls",
            f"With {people} control(s), the spatial reference borrows variances from neighbouring voxels "
            f"and from the global mixture. {limit}; {FEW_CONTROLS} controls or more are advised.",
        )


def _warn_of_update(before: Controls, after: Controls) -> None:
    if before.people < FEW_CONTROLS:
        warn(
            "approximate-threshold",
            "The earlier controls were calibrated against fewer others, so the threshold is approximate, and "
            "mostly flags less than α. Fit all the controls at once if you still have their images.",
        )
    added = (control.participant for control in after.roster[len(before.roster) :])
    if again := [one.id for one in added if one.person in before.first_scans]:
        warn(
            "repeated-people",
            f"The model already has a session of each of these people: {listing(again)}. They now count "
            "twice in its means, though once in its p-values. To avoid that, fit all sessions at once.",
        )


def _warn_of_units(
    features: list[str], summaries: Mapping[str, Scaling], scaling: Scaling, is_update: bool
) -> None:
    usual = scaling
    if not is_update:
        # The typical control's own summary: one in other units would widen the pooled spread.
        centres, spreads = np.nanmedian([(own.centre, own.spread) for own in summaries.values()], axis=0)
        usual = Scaling(centres, np.where(spreads > 0, spreads, scaling.spread))
    for name, own in summaries.items():
        for sentence in unit_mismatches(features, own, usual):
            warn("units-differ", f"{name}: {sentence}")


def _learn_norms(controls: MeasuredControls, known: Reference | None, *, adapt: bool) -> tuple[Norms, ...]:
    """No norms, if no measure varies among the controls. Another scanner's are useless without local ones."""
    norms = known.norms if known else None
    if not len(controls):
        return (norms,) if norms and not adapt else ()
    if norms is None:
        norms = Norms.fit(controls)
        return (norms,) if norms.design.keys else ()
    return ((norms.for_adaptation() if adapt else norms).update(controls),)


def learn_reference(
    sources: Sequence[ScanSource],
    options: ReferenceOptions,
    *,
    grid: Grid | None,
    scratch: MutableMapping[str, Array],
    workers: Workers,
    on_failures: Callable[[Mapping[str, str]], None],
    previous: tuple[Reference, Controls] | None = None,
    source: Reference | None = None,
) -> Fitted:
    """Fit a new reference, add to a `previous` one, or adapt a `source` one. Each scan is read once.

    A spatial reference needs the `grid` that the controls share. Nothing here depends on the run's seed.
    """
    updated, before = previous or (None, Controls.empty(options))
    known = updated or source
    sampled = SampledControls(grid, options, scratch, known.baseline if known else None) if grid else None
    reader = ControlReader(sources, before, options, scratch, workers, on_failures, sampled)
    mixture = updated.mixture.update(reader) if updated else GlobalMixture.fit(reader)
    _warn_of_units(options.features, reader.summaries, mixture.scaling, is_update=bool(updated))
    options, controls = replace(options, components=mixture.mixture.components), reader.controls
    if sampled:
        reference, controls = fit_spatial(
            sampled, controls, mixture, options, workers, known, adapt=bool(source)
        )
        norms = _learn_norms(reader.measured, known, adapt=bool(source))
        reference = replace(reference, models=(*reference.models, *norms))
        scores = controls.left_out.values[0]
        if not source:
            warn_of_few_controls(controls.people)
        if updated:
            _warn_of_update(before, controls)
    else:
        scores = mixture.scores(controls.left_out.values)
        reference = Reference(options, mixture, None, (mixture,), mixture.calibrate(scores, controls.fitted))
    adapted_before = updated.provenance.adapted_from if updated else 0
    provenance = replace(
        reference.provenance,
        adapted_from=source.provenance.people if source else adapted_before,
        scans=len(controls.roster),
        people=controls.people,
        held_out=len({one.participant.person for one in controls.roster if one.held_out}),
    )
    rates = left_out_rates(scores, controls.left_out.owners, options.alpha)
    by_id = {controls.roster[owner].participant.id: rate for owner, rate in rates.items()}
    return Fitted(replace(reference, provenance=provenance), controls, by_id)
