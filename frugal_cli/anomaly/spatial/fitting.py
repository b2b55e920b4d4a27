"""Learning the spatial reference from controls held one at a time, each calibrated against the others."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from dataclasses import replace
from functools import partial

import numpy as np

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.adaptation import as_prior
from frugal_cli.anomaly.spatial.calibration import Healthy, LeftOut, calibrate
from frugal_cli.anomaly.spatial.covariates import MIN_CONTROLS, CovariateModel, Slopes, spread_terms
from frugal_cli.anomaly.spatial.domain import Domain, working_grid
from frugal_cli.anomaly.spatial.findings import MIN_FOR_TAIL
from frugal_cli.anomaly.spatial.focal import FocalReference
from frugal_cli.anomaly.spatial.model import Covariances, Means
from frugal_cli.anomaly.spatial.passes import (
    MAX_REFITS,
    Step,
    displaced,
    learn_slopes,
    learn_spread,
    scores_after_refit,
)
from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.anomaly.spatial.sampling import sample_scan, standardise
from frugal_cli.anomaly.thresholds import Calibration
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers

# With fewer controls the smallest rank, 1 / (n + 1), is not under 0.05.
FEW_CONTROLS = 20
_MIN_VOXELS = 27
# Stands for the variance within a tissue, in the rows that describe the anatomy.
_ANATOMY_VARIANCE = 0.1


class SpatialLearner:
    """Takes each control's values on `domain`, and sets them aside in `scratch` for the later passes.

    An update keeps the `earlier` reference's domain and adds to its sums. An adaptation does the same
    with a `distant` reference, whose mean gives way to theirs. `design` gives each control's
    row of covariates.
    """

    def __init__(
        self,
        grid: Grid,
        options: ReferenceOptions,
        scratch: MutableMapping[str, Array],
        *,
        design: Mapping[str, Array],
        earlier: SpatialReference | None = None,
        distant: Reference | None = None,
    ) -> None:
        self._grid, self._options, self._scratch, self._design = grid, options, scratch, design
        self._earlier, self._distant = earlier, distant
        self._start = distant.spatial if distant else earlier
        working = working_grid(grid)
        self.domain = self._start.domain if self._start else Domain(working, np.arange(working.size))
        self._counts = np.zeros(len(self.domain), np.float32)
        self._names: list[str] = []
        self._seeds: list[tuple[int, int]] = []

    @property
    def sampler(self) -> Callable[[Scan], Array]:
        """What a worker takes from each control's scan, for `add`."""
        return self._start.sampler if self._start else partial(sample_scan, self.domain)

    def add(self, name: str, seed: tuple[int, int], values: Array) -> None:
        """`values` (rows, domain) are NaN outside the control's mask."""
        present = np.flatnonzero(~np.isnan(values[0]))
        self._counts[present] += 1
        self._scratch[name] = values.take(present, axis=1)
        self._scratch[f"{name}\tindices"] = present.astype(np.int32)
        self._names.append(name)
        self._seeds.append(seed)

    def _totals(self, kept: Array, scaling: Scaling) -> Array:
        """The sum of the controls at the `kept` voxels. Also moves each control onto those."""
        totals = np.zeros((len(self._scratch[self._names[0]]), len(kept)))
        for name in self._names:
            whole = np.full((len(totals), len(self.domain)), np.nan, np.float32)
            whole[:, self._scratch[f"{name}\tindices"]] = standardise(self._scratch[name], scaling)
            self._scratch[name] = values = whole.take(kept, axis=1)
            np.add(totals, values, out=totals, where=~np.isnan(values[0]))
        return totals

    def _first_means(self, mixture: Mixture, scaling: Scaling) -> Means:
        """At the voxels that at least half of the controls cover."""
        kept = np.flatnonzero(2 * self._counts >= len(self._names))
        if len(kept) < _MIN_VOXELS:
            raise InputError(
                "The controls' masks hardly overlap. --spatial needs them registered to one template."
            )
        counts, totals = self._counts[kept], self._totals(kept, scaling)
        anatomy_rows = len(totals) - mixture.features
        within = mixture.weights @ np.diagonal(mixture.scale_matrices, axis1=1, axis2=2)
        return Means(
            Domain.cropped(self.domain.grid, kept),
            counts,
            (totals / counts).astype(np.float32),
            np.r_[within, [_ANATOMY_VARIANCE] * anatomy_rows],
            np.array(
                [name in self._options.gain for name in self._options.features] + [False] * anatomy_rows
            ),
        )

    def _learn_means(
        self, mixture: Mixture, scaling: Scaling, rows: Array
    ) -> tuple[Means, SpatialReference | None]:
        """The means, and the reference whose sums the new controls are added to."""
        if self._start is None:
            return self._first_means(mixture, scaling), None
        start, totals = self._start, self._totals(np.arange(len(self.domain)), scaling)
        if self._distant:
            start = as_prior(self._distant, scaling, totals, self._counts, rows)
        counts = self._counts + start.means.counts
        mean = (totals + start.means.mean * start.means.counts.astype(float)) / counts
        return replace(start.means, counts=counts, mean=mean.astype(np.float32)), start

    def _design_rows(self) -> Array:
        """The new controls' rows, with each missing value replaced by the mean."""
        rows = np.array([self._design[name] for name in self._names])
        if not self._options.covariates:
            return rows
        if self._start and self._start.covariates:
            return np.where(np.isnan(rows), self._start.covariates.slopes.centre, rows)
        if len(rows) < MIN_CONTROLS:
            raise InputError(
                f"--covariates needs at least {MIN_CONTROLS} controls, and there are {len(rows)}. Add "
                "controls, or leave it out."
            )
        known = np.maximum(np.isfinite(rows).sum(axis=0), 1)
        return np.where(np.isnan(rows), np.nansum(rows, axis=0) / known, rows)

    def _advance(self, workers: Workers, step: Step, description: str) -> Iterator[Array]:
        """Replace each control's array by the step's result, and yield that."""
        tasks = ((number, self._scratch[name]) for number, name in enumerate(self._names))
        results = workers.map(lambda task: step(*task), tasks, where="here")
        for name, result in zip(self._names, track(results, description, len(self._names)), strict=True):
            self._scratch[name] = result
            yield result

    def _left_out(
        self, covariances: Covariances, focal: FocalReference | None, images: list[Array], workers: Workers
    ) -> Iterator[LeftOut]:
        """Each control's scores against the others: by subtraction, or by a refit if there are `images`."""
        variances = covariances.variances

        def score(task: tuple[int, Array]) -> LeftOut:
            evidence, channels = np.split(task[1], [variances.features + 1])
            scores = (
                scores_after_refit(variances, images, task[0])
                if images
                else covariances.score(evidence, member=True)
            )
            return LeftOut.of(
                scores, focal.scores(channels, member=True) if focal else None, variances.means.domain
            )

        tasks = ((number, self._scratch[name]) for number, name in enumerate(self._names))
        return track(workers.map(score, tasks, where="here"), "Calibrating", len(self._names))

    def _covariate_model(self, slopes: Slopes, rows: Array, start: CovariateModel | None) -> CovariateModel:
        """With the spread that it had before: `calibrate` fits the new one."""
        seen = np.vstack([rows, start.bounds]) if start else rows
        bounds = np.array([seen.min(axis=0), seen.max(axis=0)])
        if start:
            return replace(start, rows=np.vstack([start.rows, rows]), bounds=bounds, slopes=slopes)
        none = np.zeros(spread_terms(self._options.covariates, rows).shape[1])
        return CovariateModel(self._options.covariates, rows, bounds, slopes, none, none)

    def finish(
        self, mixture: Mixture, scaling: Scaling, scores: Reservoir, controls: list[str], workers: Workers
    ) -> tuple[SpatialReference, Reservoir, Calibration]:
        """The reference, the sample of left-out `scores` with the new controls added, and its calibration."""
        rows, lone = self._design_rows(), len(controls) == 1
        if lone and self._distant:
            raise InputError("--adapt needs several local controls, ideally ten, and there is one.")
        means, start = self._learn_means(mixture, scaling, rows)
        if lone:
            self._scratch[self._names[0]] = displaced(means)
        if self._earlier and len(controls) - len(self._names) == 1:
            # A lone control's stand-in is forgotten as soon as there are real controls to compare.
            start, scores = None, Reservoir.empty(1)
        refitting = not self._start and 1 < len(controls) <= MAX_REFITS
        images = [self._scratch[name] for name in self._names] if refitting else []
        advance = partial(self._advance, workers)
        residual: Step = lambda _, values: means.residual(values, member=not lone)  # noqa: E731
        covariates = None
        if self._options.covariates:
            slopes = learn_slopes(means, rows, advance(residual, "Slopes of the covariates"), start)
            covariates = self._covariate_model(slopes, rows, start.covariates if start else None)
            residual = lambda number, own: own - slopes.shift_of_member(rows[number], own)  # noqa: E731
        covariances, focal = learn_spread(
            means,
            mixture.features,
            self._options.pooling,
            residual,
            advance,
            start,
            with_focal=means.spares_lesions,
        )
        healthy, scores, covariates = calibrate(
            self._left_out(covariances, focal, images, workers),
            [(controls.index(name), seed) for name, seed in zip(self._names, self._seeds, strict=True)],
            start.healthy if start else Healthy.nobody(),
            scores,
            covariates,
            self._options.alpha,
        )
        self._warn(len(controls))
        reference = SpatialReference(
            covariances,
            focal,
            covariates,
            Healthy.nobody() if lone else healthy,
            self._grid,
            self._options.through_transforms,
        )
        source = "the only control, displaced" if lone else "left-out controls"
        return reference, scores, Calibration.of(scores.values[0], source)

    def _warn(self, controls: int) -> None:
        if not self._distant:
            warn_of_few_controls(controls)
        if self._earlier and controls - len(self._names) < FEW_CONTROLS:
            warn(
                "approximate-threshold",
                "The earlier controls were calibrated against fewer others, so the threshold is "
                "approximate, and mostly flags less than α. Fit all the controls at once if you still have "
                "their images.",
            )


def warn_of_few_controls(controls: int) -> None:
    if controls < FEW_CONTROLS:
        limit = f"No corrected p of a cluster can be below {1 / (controls + 1):.2g}, and "
        if controls == 1:
            limit = "Nobody can be left out, so the threshold is only a guess and there are no p-values"
        elif controls < MIN_FOR_TAIL:
            limit += "no focal finding can be significant"
        else:
            limit += "those of focal findings are extrapolated"
        warn(
            "few-controls",
            f"With {controls} control(s), the spatial reference borrows variances from neighbouring voxels "
            f"and from the global mixture. {limit}; {FEW_CONTROLS} controls or more are advised.",
        )
