"""From controls' scans to a reference, for `fit-reference` and for each fold of `evaluate`.

Each control is read once. Its voxels go to the global mixture or, if it is held out, set the threshold.
"""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from frugal_cli.anomaly.global_mixture import MixtureLearner
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference, Samples
from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.anomaly.spatial.fitting import SpatialLearner
from frugal_cli.anomaly.thresholds import Calibration, left_out_rates
from frugal_cli.anomaly.units import summarise, unit_mismatches
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import Fit
from frugal_cli.mixture.reservoir import CAPACITY, Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.selection import Selection
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

# From this many controls, some are held out to set the threshold.
ENOUGH_TO_HOLD_OUT = 10
# Below this, the fitted voxels' own quantiles are noisier than the model's.
_VOXELS_FOR_QUANTILES = 5_000


class Source(Protocol):
    @property
    def id(self) -> str: ...
    def read(self) -> Scan: ...


@dataclass(frozen=True)
class Control:
    """`seed` follows the person and not the row. One that is `held_out` only sets the threshold."""

    source: Source
    seed: tuple[int, int]
    held_out: bool

    @property
    def id(self) -> str:
        return self.source.id


@dataclass(frozen=True, eq=False)
class Fitted:
    """`rates` are left-out controls' shares of flagged voxels; `log_likelihood` is in the features' units."""

    reference: Reference
    samples: Samples
    fit: Fit
    selection: Selection | None
    log_likelihood: float
    rates: dict[str, float]


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a worker keeps of a control's scan. `voxels` are all of them, if online EM is to see them."""

    sample: Reservoir
    summary: Scaling
    fingerprint: str
    voxels: Array | None
    for_spatial: Any


def _read(for_spatial: Callable[[Scan], Any] | None, task: tuple[Control, float]) -> _Reading | str:
    """The control's reading, or what is wrong with it."""
    control, ceiling = task
    try:
        scan = control.source.read()
    except InputError as error:
        return str(error)
    return _Reading(
        Reservoir.draw(scan.values, np.random.default_rng(control.seed), ceiling),
        summarise(scan),
        scan.fingerprint(),
        None if control.held_out or for_spatial else scan.values,
        for_spatial and for_spatial(scan),
    )


def warn_of_copy(copy: str, original: str, what: str) -> None:
    warn(
        "identical-subjects",
        f"{copy} has the same {what} as {original} and is left out, so that this control counts once. "
        "Check its row in the table.",
    )


class _Fitting:
    def __init__(
        self, options: ReferenceOptions, mixture: MixtureLearner, earlier: tuple[Reference, Samples] | None
    ) -> None:
        self.options, self.mixture = options, mixture
        self.earlier = earlier[0] if earlier else None
        self.controls = list(self.earlier.controls) if self.earlier else []
        self.held_out = list(self.earlier.held_out) if self.earlier else []
        self.left_out = (
            earlier[1].left_out
            if earlier
            else Reservoir.empty(1 if options.spatial else len(options.features))
        )
        self.summaries: dict[str, Scaling] = {}
        self.by_fingerprint = dict(self.earlier.fingerprints) if self.earlier else {}

    def read(
        self, controls: Sequence[Control], learner: SpatialLearner | None, workers: Workers
    ) -> dict[str, str]:
        """Returns what is wrong with each control that cannot be read."""
        tasks = ((one, (self.left_out if one.held_out else self.mixture.sample).ceiling) for one in controls)
        readings = workers.map(partial(_read, learner.sampler if learner else None), tasks)
        errors = {}
        for control, reading in zip(
            controls, track(readings, "Reading controls", len(controls)), strict=True
        ):
            if isinstance(reading, str):
                errors[control.id] = reading
            elif reading.fingerprint in self.by_fingerprint:
                warn_of_copy(control.id, self.by_fingerprint[reading.fingerprint], "voxel values")
            else:
                self._add(control, reading, learner)
        return errors

    def _add(self, control: Control, reading: _Reading, learner: SpatialLearner | None) -> None:
        if control.held_out:
            self.left_out = self.left_out.merged(reading.sample, len(self.controls))
            self.held_out.append(control.id)
        else:
            self.mixture.add(len(self.controls), reading.sample, reading.voxels)
        if learner:
            learner.add(control.id, control.seed, reading.for_spatial)
        self.controls.append(control.id)
        self.summaries[control.id] = reading.summary
        self.by_fingerprint[reading.fingerprint] = control.id

    def warn_of_units(self, scaling: Scaling) -> None:
        usual = scaling
        if not self.earlier:
            # The typical control's own summary: one in other units would widen the pooled spread.
            centres, spreads = np.median(
                [(own.centre, own.spread) for own in self.summaries.values()], axis=0
            )
            usual = Scaling(centres, np.where(spreads > 0, spreads, scaling.spread))
        for name, own in self.summaries.items():
            for sentence in unit_mismatches(self.options.features, own, usual):
                warn("units-differ", f"{name}: {sentence}")

    def calibrate(self, mixture: Mixture, scaling: Scaling) -> tuple[Calibration, Array]:
        """The calibration, and the scores of the held-out sample."""
        held = mixture_scores(mixture, scaling.apply(self.left_out.values), self.options.score)
        if len(held):
            return Calibration.of(held, "held-out controls"), held
        if len(self.mixture.sample) >= _VOXELS_FOR_QUANTILES:
            voxels, source = scaling.apply(self.mixture.sample.values), "fitted voxels"
        else:
            voxels, source = mixture.sample(CAPACITY, np.random.default_rng(0)).clip(-1e6, 1e6), "simulation"
        warn(
            "no-held-out-controls",
            f"No control is held out (that takes {ENOUGH_TO_HOLD_OUT}), so the threshold comes from "
            f"{source}. New healthy subjects may have more than the share α of their voxels flagged.",
        )
        return Calibration.of(mixture_scores(mixture, voxels, self.options.score), source), held


def learn_reference(
    controls: Sequence[Control],
    options: ReferenceOptions,
    *,
    scratch: MutableMapping[str, Array],
    workers: Workers,
    on_failures: Callable[[Mapping[str, str]], None],
    learner: SpatialLearner | None = None,
    earlier: tuple[Reference, Samples] | None = None,
) -> Fitted:
    """Fit the global mixture and, with a `learner`, the spatial reference; or add to an `earlier` one.

    `scratch` holds the voxels that wait for the global mixture. Nothing here depends on the run's seed.
    """
    fitting = _Fitting(options, MixtureLearner(options, scratch, workers, earlier), earlier)
    on_failures(fitting.read(controls, learner, workers))
    if not fitting.summaries:
        raise InputError("The model already counts every one of these controls. List only new ones.")
    fit, scaling, log_likelihood = fitting.mixture.finish()
    fitting.warn_of_units(scaling)
    mixture = fit.mixture
    spatial = None
    if learner:
        spatial, fitting.left_out, calibration = learner.finish(
            mixture, scaling, fitting.left_out, fitting.controls, workers
        )
        scores = fitting.left_out.values[0]
    else:
        calibration, scores = fitting.calibrate(mixture, scaling)
    reference = Reference(
        options.features,
        options.normalize,
        options.score,
        options.alpha,
        scaling,
        mixture,
        calibration,
        fitting.controls,
        fitting.held_out,
        spatial,
        fitting.by_fingerprint,
    )
    rates = left_out_rates(scores, fitting.left_out.owners, options.alpha)
    return Fitted(
        reference,
        Samples(fitting.mixture.sample, fitting.left_out),
        fit,
        fitting.mixture.selection,
        log_likelihood,
        {fitting.controls[owner]: rate for owner, rate in rates.items()},
    )
