"""From controls' scans to a reference, for `fit-reference` and for each fold of `evaluate`.

The first pass over the images draws a sample of voxels, on which online EM runs. The second takes
every voxel through the sufficient statistics for a last M-step.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from frugal_cli.anomaly.detection import summarise, unit_mismatches
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference, Samples
from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.anomaly.spatial.fitting import SpatialLearner
from frugal_cli.anomaly.thresholds import Calibration, left_out_rates
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.mixture.expectation import Statistics, expect
from frugal_cli.mixture.maximisation import SCALE_FLOOR, in_standard_order, maximise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import Fit, fit_sample, refine
from frugal_cli.mixture.reservoir import CAPACITY, Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.selection import MAX_COMPONENTS, Selection, select_components
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import log, warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

# From this many controls, some are held out to set the threshold.
ENOUGH_TO_HOLD_OUT = 10
# Below this, the fitted voxels' own quantiles are noisier than the model's.
_VOXELS_FOR_QUANTILES = 5_000
_VOXELS_PER_COMPONENT_AXIS = 10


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


def _first_look(
    for_spatial: Callable[[Scan], Any] | None, task: tuple[Control, float]
) -> tuple[Reservoir, Scaling, Any] | str:
    """A control's share of the sample, its summary and what `for_spatial` takes; or what is wrong with it."""
    control, ceiling = task
    try:
        scan = control.source.read()
    except InputError as error:
        return str(error)
    sample = Reservoir.draw(scan.values, np.random.default_rng(control.seed), ceiling)
    return sample, summarise(scan), for_spatial and for_spatial(scan)


def _statistics_of(mixture: Mixture, scaling: Scaling, source: Source) -> Statistics:
    return expect(mixture, scaling.apply(source.read().values))


class _Fitting:
    def __init__(
        self,
        options: ReferenceOptions,
        seed: int,
        workers: Workers,
        earlier: tuple[Reference, Samples] | None,
    ) -> None:
        self.options, self.seed, self.workers = options, seed, workers
        self.earlier = earlier[0] if earlier else None
        self.earlier_samples = earlier[1] if earlier else None
        self.controls = list(self.earlier.controls) if self.earlier else []
        self.held_out = list(self.earlier.held_out) if self.earlier else []
        self.fitted = earlier[1].fitted if earlier else Reservoir.empty(len(options.features))
        self.left_out = (
            earlier[1].left_out
            if earlier
            else Reservoir.empty(1 if options.spatial else len(options.features))
        )
        self.summaries: dict[str, Scaling] = {}

    def draw_samples(self, controls: Sequence[Control], learner: SpatialLearner | None) -> dict[str, str]:
        """Returns what is wrong with each control that cannot be read."""
        tasks = ((one, (self.left_out if one.held_out else self.fitted).ceiling) for one in controls)
        looks = self.workers.map(partial(_first_look, learner.sampler if learner else None), tasks)
        errors = {}
        for control, look in zip(controls, track(looks, "Sampling controls", len(controls)), strict=True):
            name = control.id
            if isinstance(look, str):
                errors[name] = look
                continue
            sample, self.summaries[name], values = look
            if control.held_out:
                self.left_out = self.left_out.merged(sample, len(self.controls))
                self.held_out.append(name)
            else:
                self.fitted = self.fitted.merged(sample, len(self.controls))
            if learner:
                learner.add(name, control.seed, values)
            self.controls.append(name)
        return errors

    def choose_scaling(self) -> Scaling:
        features = self.options.features
        needed = _VOXELS_PER_COMPONENT_AXIS * (self.options.components or 1) * len(features)
        if len(self.fitted) < needed:
            raise InputError(
                f"The controls have {len(self.fitted)} usable voxels, and this mixture needs {needed}. "
                "Check the masks, or ask for fewer --components."
            )
        scaling = self.earlier.scaling if self.earlier else Scaling.of(self.fitted.values)
        if constant := [
            name for name, row in zip(features, self.fitted.values, strict=True) if np.ptp(row) == 0
        ]:
            raise InputError(
                f"{listing(constant)} is constant over the controls' voxels. Leave it out of --features."
            )
        usual = scaling
        if not self.earlier:
            # The typical control's own summary: one in other units would widen the pooled spread.
            centres, spreads = np.median(
                [(own.centre, own.spread) for own in self.summaries.values()], axis=0
            )
            usual = Scaling(centres, np.where(spreads > 0, spreads, scaling.spread))
        for name, own in self.summaries.items():
            for sentence in unit_mismatches(features, own, usual):
                warn("units-differ", f"{name}: {sentence}")
        return scaling

    def learn_mixture(self, scaling: Scaling) -> tuple[Fit, Selection | None]:
        sample, options, selection = scaling.apply(self.fitted.values), self.options, None
        log.info("Online EM on %s voxels", f"{sample.shape[1]:,}")
        if self.earlier:
            fit = refine(self.earlier.mixture, sample)
        elif options.components is None:
            most = min(MAX_COMPONENTS, sample.shape[1] // (_VOXELS_PER_COMPONENT_AXIS * len(sample)))
            selection, start = select_components(
                sample, options.model, most=most, seed=self.seed, workers=self.workers
            )
            if selection.chosen == most:
                warn(
                    "components-at-limit",
                    f"The slope heuristic chose the largest size that it tries, {most}. More may fit better.",
                )
            fit = refine(start, sample)
        else:
            fit = fit_sample(sample, options.components, options.model, seed=self.seed, workers=self.workers)
        if not fit.converged:
            warn(
                "not-converged",
                "Online EM was still improving at its last round. Try fewer --components, or another --seed.",
            )
        if fit.dropped:
            warn(
                "fewer-components",
                f"{fit.dropped} component(s) stayed empty and were dropped. The data need no more than the "
                "rest.",
            )
        return fit, selection

    def all_statistics(self, sources: Sequence[Source], mixture: Mixture, scaling: Scaling) -> Statistics:
        if self.fitted.seen == len(self.fitted):
            return expect(mixture, scaling.apply(self.fitted.values))
        sources = [
            source for source in sources if source.id in self.summaries and source.id not in self.held_out
        ]
        total = None
        if self.earlier_samples:
            old = self.earlier_samples.fitted
            total = expect(mixture, scaling.apply(old.values)).scaled_to(old.seen)
        parts = self.workers.map(partial(_statistics_of, mixture, scaling), sources)
        for part in track(parts, "Passing over every voxel", len(sources)):
            total = part if total is None else total + part
        assert total is not None
        return total

    def calibrate(self, mixture: Mixture, scaling: Scaling) -> tuple[Calibration, Array]:
        """The calibration, and the scores of the held-out sample."""
        held = mixture_scores(mixture, scaling.apply(self.left_out.values), self.options.score)
        if len(held):
            return Calibration.of(held, "held-out controls"), held
        if len(self.fitted) >= _VOXELS_FOR_QUANTILES:
            voxels, source = scaling.apply(self.fitted.values), "fitted voxels"
        else:
            voxels, source = (
                mixture.sample(CAPACITY, np.random.default_rng(self.seed)).clip(-1e6, 1e6),
                "simulation",
            )
        warn(
            "no-held-out-controls",
            f"No control is held out (that takes {ENOUGH_TO_HOLD_OUT}), so the threshold comes from "
            f"{source}. New healthy subjects may have more than the share α of their voxels flagged.",
        )
        return Calibration.of(mixture_scores(mixture, voxels, self.options.score), source), held


def _warn_of_collapse(mixture: Mixture) -> None:
    collapsed = mixture.scales.min(axis=1) < 2 * SCALE_FLOOR
    if collapsed.any():
        warn(
            "collapsed-components",
            f"{collapsed.sum()} component(s), with {mixture.weights[collapsed].sum():.1%} of the voxels, "
            "collapsed onto repeated values and are held at the variance floor. Check the masks for "
            "filled-in zeros.",
        )


def learn_reference(
    controls: Sequence[Control],
    options: ReferenceOptions,
    *,
    seed: int,
    workers: Workers,
    on_failures: Callable[[Mapping[str, str]], None],
    learner: SpatialLearner | None = None,
    earlier: tuple[Reference, Samples] | None = None,
) -> Fitted:
    """Fit the global mixture and, with a `learner`, the spatial reference; or add to an `earlier` one."""
    fitting = _Fitting(options, seed, workers, earlier)
    on_failures(fitting.draw_samples(controls, learner))
    scaling = fitting.choose_scaling()
    fit, selection = fitting.learn_mixture(scaling)
    statistics = fitting.all_statistics([one.source for one in controls], fit.mixture, scaling)
    mixture = in_standard_order(maximise(statistics, fit.mixture))
    _warn_of_collapse(mixture)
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
    )
    rates = left_out_rates(scores, fitting.left_out.owners, options.alpha)
    return Fitted(
        reference,
        Samples(fitting.fitted, fitting.left_out),
        fit,
        selection,
        statistics.mean_log_likelihood + scaling.log_jacobian,
        {fitting.controls[owner]: rate for owner, rate in rates.items()},
    )
