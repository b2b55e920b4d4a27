"""Learning the spatial reference from controls held one at a time, each calibrated against the others."""

from collections.abc import Callable, Iterable, Iterator, MutableMapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from frugal_cli.anomaly.clusters import LEVELS, largest_masses
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.spatial.domain import Domain, in_spreads, interpolate, sample_scan, working_grid
from frugal_cli.anomaly.spatial.model import Covariances, Means, SpatialReference, Variances, outer_products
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

# With fewer controls the smallest corrected p, 1 / (n + 1), is not under 0.05.
FEW_CONTROLS = 20
# About the error of a registration. A lone control, moved by this, stands in for another person.
_DISPLACEMENT_MM = np.array([2.0, 2.0, 2.0])
_MIN_VOXELS = 27
# Up to this many controls, leaving one out by subtraction is too rough, and refitting costs little.
_MAX_REFITS = 9

T = TypeVar("T")
# Replaces each control's array by a step's result, and gives those; the text describes the progress.
_Pass: TypeAlias = Callable[[Callable[[Array], Array], str], Iterable[Array]]


def _displaced(means: Means) -> Array:
    domain = means.domain
    moved, cover = interpolate(means.mean, domain.indices, domain.grid, domain.positions + _DISPLACEMENT_MM)
    return np.where(cover > 0.5, moved, np.float32(np.nan))


def _learn_spread(
    means: Means, pooling_mm: float, advance: _Pass, *, lone: bool, earlier: Covariances | None = None
) -> Covariances:
    features, voxels = means.mean.shape
    counts, squares = np.zeros(voxels, np.float32), np.zeros((features, voxels))
    products = np.zeros((features * (features + 1) // 2, voxels))
    if earlier:
        counts += earlier.variances.counts
        squares += earlier.variances.squares
        products += earlier.products
    for residual in advance(partial(means.residual, member=not lone), "Local variances"):
        counts += (present := ~np.isnan(residual[0]))
        np.add(squares, residual**2, out=squares, where=present)
    variances = Variances(means, counts, squares.astype(np.float32), pooling_mm)
    for evidence in advance(partial(variances.evidence, member=True), "Pooled covariances"):
        np.add(products, outer_products(evidence[:-1]), out=products, where=~np.isnan(evidence[0]))
    return Covariances(variances, products.astype(np.float32))


def _scores_after_refit(whole: Means, pooling_mm: float, controls: list[Array], left_out: int) -> Array:
    """One control's scores under a reference that is learnt afresh from the others."""
    others = controls[:left_out] + controls[left_out + 1 :]
    counts = np.array([~np.isnan(values[0]) for values in others], np.float32).sum(axis=0)
    mean = np.where(counts > 0, np.nansum(others, axis=0) / np.maximum(counts, 1), whole.mean)
    means, lone = replace(whole, counts=counts, mean=mean), len(others) == 1
    others = [_displaced(means)] if lone else others

    def advance(step: Callable[[Array], Array], _: str) -> list[Array]:
        others[:] = map(step, others)
        return others

    covariances = _learn_spread(means, pooling_mm, advance, lone=lone)
    residual = means.residual(np.where(counts > 0, controls[left_out], np.float32(np.nan)))
    return covariances.score(covariances.variances.evidence(residual))


def _with_masses(domain: Domain, score: Callable[[T], Array], control: T) -> tuple[Array, Array]:
    scores = score(control)
    present = ~np.isnan(scores)
    return scores[present], largest_masses(scores[present], domain.indices[present], domain.grid)


class SpatialLearner:
    """Takes each control's values on `domain`, and sets them aside in `scratch` for the later passes.

    An update keeps the `earlier` reference's domain and adds to its sums.
    """

    def __init__(
        self,
        grid: Grid,
        options: ReferenceOptions,
        scratch: MutableMapping[str, Array],
        earlier: SpatialReference | None = None,
    ) -> None:
        self._grid, self._through_transforms, self._pooling_mm = (
            grid,
            options.through_transforms,
            options.pooling,
        )
        self._has_gain = np.array([name in options.gain for name in options.features])
        self._seeds: dict[str, tuple[int, int]] = {}
        self._scratch, self._earlier = scratch, earlier
        working = working_grid(grid)
        self.domain = earlier.domain if earlier else Domain(working, np.arange(working.size))
        self._counts = np.zeros(len(self.domain), np.float32)
        self._names: list[str] = []

    @property
    def sampler(self) -> Callable[[Scan], Array]:
        """What a worker takes from each control's scan, for `add`."""
        return partial(sample_scan, points=self.domain.positions)

    def add(self, name: str, seed: tuple[int, int], values: Array) -> None:
        """`values` (features, domain) are NaN outside the control's mask."""
        present = np.flatnonzero(~np.isnan(values[0]))
        self._counts[present] += 1
        self._scratch[name] = values.take(present, axis=1)
        self._scratch[f"{name}\tindices"] = present.astype(np.int32)
        self._names.append(name)
        self._seeds[name] = seed

    def _learn_means(self, mixture: Mixture, scaling: Scaling, has_gain: Array) -> Means:
        """Also moves each control onto the voxels that at least half of them cover."""
        kept = (
            np.arange(len(self.domain))
            if self._earlier
            else np.flatnonzero(2 * self._counts >= len(self._names))
        )
        if len(kept) < _MIN_VOXELS:
            raise InputError(
                "The controls' masks hardly overlap. --spatial needs them registered to one template."
            )
        counts, totals = self._counts[kept], np.zeros((mixture.features, len(kept)))
        for name in self._names:
            whole = np.full((mixture.features, len(self.domain)), np.nan, np.float32)
            whole[:, self._scratch[f"{name}\tindices"]] = in_spreads(self._scratch[name], scaling)
            self._scratch[name] = values = whole.take(kept, axis=1)
            np.add(totals, values, out=totals, where=~np.isnan(values[0]))
        if self._earlier:
            before = self._earlier.means
            totals, counts = totals + before.mean * before.counts.astype(float), counts + before.counts
            return replace(before, counts=counts, mean=(totals / counts).astype(np.float32))
        within = mixture.weights @ np.diagonal(mixture.scale_matrices, axis1=1, axis2=2)
        domain = Domain.cropped(self.domain.grid, kept)
        return Means(domain, counts, (totals / counts).astype(np.float32), within, has_gain)

    def _advance(self, workers: Workers, step: Callable[[Array], Array], description: str) -> Iterator[Array]:
        """Replace each control's array by the step's result, and yield that."""
        results = workers.map(step, (self._scratch[name] for name in self._names), where="here")
        for name, result in zip(self._names, track(results, description, len(self._names)), strict=True):
            self._scratch[name] = result
            yield result

    def finish(
        self,
        mixture: Mixture,
        scaling: Scaling,
        scores: Reservoir,
        controls: list[str],
        workers: Workers,
    ) -> tuple[SpatialReference, Reservoir, Calibration]:
        """The reference, the sample of left-out `scores` with the new controls added, and its calibration."""
        means, lone = self._learn_means(mixture, scaling, self._has_gain), len(controls) == 1
        if lone:
            self._scratch[self._names[0]] = _displaced(means)
        # A lone control's stand-in is forgotten as soon as there are real controls to compare.
        earlier = self._earlier if self._earlier and len(self._earlier.control_masses) else None
        scores = scores if earlier else Reservoir.empty(1)
        masses = list(earlier.control_masses) if earlier else []
        refitting = not self._earlier and 1 < len(controls) <= _MAX_REFITS
        images = [self._scratch[name] for name in self._names] if refitting else []
        advance = partial(self._advance, workers)
        covariances = _learn_spread(
            means, self._pooling_mm, advance, lone=lone, earlier=earlier.covariances if earlier else None
        )
        score: Callable[[Any], Array] = partial(covariances.score, member=True)
        stored: Iterable[Any] = (self._scratch[name] for name in self._names)
        if refitting:
            score, stored = partial(_scores_after_refit, means, self._pooling_mm, images), range(len(images))
        left_out = workers.map(partial(_with_masses, means.domain, score), stored, where="here")
        for name, (own, largest) in zip(
            self._names, track(left_out, "Calibrating", len(self._names)), strict=True
        ):
            scores = scores.merged(
                Reservoir.draw(own[None], np.random.default_rng(self._seeds[name]), scores.ceiling),
                controls.index(name),
            )
            masses += [] if lone or not len(own) else [largest]
        if not len(scores):
            raise InputError(
                "The controls' masks do not overlap. --spatial needs them registered to one template."
            )
        warn_of_few_controls(len(controls))
        if self._earlier and len(controls) - len(self._names) < FEW_CONTROLS:
            warn(
                "approximate-threshold",
                "The earlier controls were calibrated against fewer others, so the threshold is "
                "approximate, and mostly flags less than α. Fit all the controls at once if you still have "
                "their images.",
            )
        control_masses = np.reshape(masses, (-1, len(LEVELS)))
        reference = SpatialReference(covariances, control_masses, self._grid, self._through_transforms)
        source = "the only control, displaced" if lone else "left-out controls"
        return reference, scores, Calibration.of(scores.values[0], source)


def warn_of_few_controls(controls: int) -> None:
    if controls < FEW_CONTROLS:
        limit = (
            "Nobody can be left out, so the threshold is only a guess and there are no p-values"
            if controls == 1
            else f"No corrected p can be below {1 / (controls + 1):.2g}"
        )
        warn(
            "few-controls",
            f"With {controls} control(s), the spatial reference borrows variances from neighbouring voxels "
            f"and from the global mixture. {limit}; {FEW_CONTROLS} controls or more are advised.",
        )
