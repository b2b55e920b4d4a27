"""From controls' scans to a reference, for `fit-reference` and for each fold of `evaluate`.

The first pass over the images draws a sample of voxels, on which online EM runs. The second takes
every voxel through the sufficient statistics for a last M-step.
"""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from frugal_cli.anomaly.detection import summarise, unit_mismatches
from frugal_cli.anomaly.reference import Reference, Samples
from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.anomaly.spatial.domain import Domain, sample_scan
from frugal_cli.anomaly.spatial.fitting import SpatialLearner
from frugal_cli.anomaly.thresholds import Calibration, left_out_rates
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.io.state.scratch_arrays import ScratchArrays
from frugal_cli.io.study.identifiers import id_key, person_key, scanned_again
from frugal_cli.mixture.expectation import Statistics, expect
from frugal_cli.mixture.maximisation import SCALE_FLOOR, in_standard_order, maximise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import Fit, fit_sample, refine
from frugal_cli.mixture.reservoir import CAPACITY, Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.selection import MAX_COMPONENTS, Selection, select_components
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import log, warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.shared.reference_options import ReferenceOptions
from frugal_cli.workflows.shared.run import Run

# From this many controls, a fifth (within the bounds) are held out to set the threshold.
ENOUGH_TO_HOLD_OUT = 10
MIN_HELD_OUT, MAX_HELD_OUT = 3, 32
# Below this, the fitted voxels' own quantiles are noisier than the model's.
_VOXELS_FOR_QUANTILES = 5_000
_VOXELS_PER_COMPONENT_AXIS = 10


class Source(Protocol):
    @property
    def id(self) -> str: ...
    def read(self) -> Scan: ...


@dataclass(frozen=True, eq=False)
class Fitted:
    """`rates` are left-out controls' shares of flagged voxels; `log_likelihood` is in the features' units."""

    reference: Reference
    samples: Samples
    fit: Fit
    selection: Selection | None
    log_likelihood: float
    rates: dict[str, float]


def _subject_rng(seed: int, subject: str) -> np.random.Generator:
    """Random numbers that follow the subject, not its row."""
    return np.random.default_rng(
        [seed, int.from_bytes(hashlib.sha256(id_key(subject).encode()).digest()[:8])]
    )


def _choose_held_out(ids: list[str], earlier: Reference | None, seed: int) -> set[str]:
    """People are held out whole: a second scan of a fitted person would make the threshold too low."""
    known = set(map(person_key, earlier.controls if earlier else []))
    held = set(map(person_key, earlier.held_out if earlier else []))
    new = sorted(set(map(person_key, ids)) - known, key=lambda name: _subject_rng(seed + 1, name).random())
    total = len(new) + len(known)
    count = min(np.clip(total // 5, MIN_HELD_OUT, MAX_HELD_OUT) - len(held), (len(new) + 1) // 2)
    if total >= ENOUGH_TO_HOLD_OUT and count > 0 and len(held) + count >= MIN_HELD_OUT:
        held.update(new[:count])
    return {name for name in ids if person_key(name) in held}


def _first_look(
    seed: int, domain: Domain | None, task: tuple[Source, float]
) -> tuple[Reservoir, Scaling, Array | None] | str:
    """A control's share of the sample, its summary and its values on the domain; or what is wrong with it."""
    source, ceiling = task
    try:
        scan = source.read()
    except InputError as error:
        return str(error)
    sample = Reservoir.draw(scan.values, _subject_rng(seed, source.id), ceiling)
    return sample, summarise(scan), sample_scan(scan, domain.positions) if domain else None


def _statistics_of(mixture: Mixture, scaling: Scaling, source: Source) -> Statistics:
    return expect(mixture, scaling.apply(source.read().values))


class _Fitting:
    def __init__(
        self, run: Run, options: ReferenceOptions, earlier: tuple[Reference, Samples] | None
    ) -> None:
        self.run, self.options, self.seed = run, options, run.settings.seed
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

    def draw_samples(self, sources: Sequence[Source], learner: SpatialLearner | None) -> None:
        ids = [source.id for source in sources]
        held = set() if learner else _choose_held_out(ids, self.earlier, self.seed)
        tasks = (
            (source, (self.left_out if source.id in held else self.fitted).ceiling) for source in sources
        )
        looks = self.run.workers.map(
            partial(_first_look, self.seed, learner.domain if learner else None), tasks
        )
        errors = {}
        for name, look in zip(ids, track(looks, "Sampling controls", len(ids)), strict=True):
            if isinstance(look, str):
                errors[name] = look
                continue
            sample, self.summaries[name], values = look
            if name in held:
                self.left_out = self.left_out.merged(sample, len(self.controls))
                self.held_out.append(name)
            else:
                self.fitted = self.fitted.merged(sample, len(self.controls))
            if learner and values is not None:
                learner.add(name, values)
            self.controls.append(name)
        self.run.record_failures(errors, len(ids))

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
                sample, options.model, most=most, seed=self.seed, workers=self.run.workers
            )
            if selection.chosen == most:
                warn(
                    "components-at-limit",
                    f"The slope heuristic chose the largest size that it tries, {most}. More may fit better.",
                )
            fit = refine(start, sample)
        else:
            fit = fit_sample(
                sample, options.components, options.model, seed=self.seed, workers=self.run.workers
            )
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
        parts = self.run.workers.map(partial(_statistics_of, mixture, scaling), sources)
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


def fit_controls(
    run: Run,
    sources: Sequence[Source],
    options: ReferenceOptions,
    *,
    grid: Grid | None,
    earlier: tuple[Reference, Samples] | None = None,
) -> Fitted:
    """A spatial reference needs the `grid` that the controls share. Unreadable controls are recorded."""
    fitting = _Fitting(run, options, earlier)
    with closing(ScratchArrays(run.out)) as scratch:
        learner = None
        if options.spatial and grid:
            before = earlier[0].spatial if earlier else None
            learner = SpatialLearner(grid, options.through_transforms, options.pooling, scratch, before)
        # In order of ID, so that not even rounding depends on the order of the rows.
        sources = sorted(sources, key=lambda source: id_key(source.id))
        fitting.draw_samples(sources, learner)
        scaling = fitting.choose_scaling()
        fit, selection = fitting.learn_mixture(scaling)
        statistics = fitting.all_statistics(sources, fit.mixture, scaling)
        mixture = in_standard_order(maximise(statistics, fit.mixture))
        _warn_of_collapse(mixture)
        spatial = None
        if learner:
            if scanned_again(fitting.controls):
                warn(
                    "repeated-people",
                    "Some controls have several sessions, and --spatial leaves out one scan at a time, so "
                    "its threshold and p-values are too kind. Keep one session for each control.",
                )
            has_gain = np.array([name in options.gain for name in options.features])
            rngs = {name: _subject_rng(fitting.seed, name) for name in fitting.summaries}
            spatial, fitting.left_out, calibration = learner.finish(
                mixture, scaling, has_gain, fitting.left_out, rngs, fitting.controls, run.workers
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
