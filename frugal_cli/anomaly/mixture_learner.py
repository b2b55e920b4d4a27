"""Learning the global mixture from controls that come one at a time.

Online EM converges on an even sample of their voxels, and then takes in every voxel.
"""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.anomaly.controls import ControlReader
from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.maximisation import SCALE_FLOOR, in_standard_order
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.online_em import Fit, fit_roughly, fit_sample, refine
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mixture.selection import MAX_COMPONENTS, Selection, select_components
from frugal_cli.mixture.streaming import ShuffleBuffer, stream
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import log, warn

_VOXELS_PER_COMPONENT_AXIS = 10


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a fit went. `log_likelihood` is per voxel, in the features' own units."""

    fit: Fit
    log_likelihood: float
    selection: Selection | None


class MixtureLearner:
    """Starts from a previous `mixture` and `scaling`, if there are any.

    A spatial reference needs only the scaling and the spread within components, so its fit is rough
    and sees only the sample.
    """

    def __init__(
        self, reader: ControlReader, mixture: Mixture | None = None, scaling: Scaling | None = None
    ) -> None:
        self._options, self._workers, self._buffer = (
            reader.options,
            reader.workers,
            ShuffleBuffer(reader.scratch),
        )
        self._mixture, self._scaling = mixture, scaling
        # Stands in for the voxels that are no longer in the buffer.
        self._past = reader.controls.fitted
        self._dropped = 0
        self._selection: Selection | None = None

    def add(self, voxels: Array, so_far: Reservoir) -> None:
        """`so_far` is a sample of all the voxels before these."""
        if self._buffer.full:
            self._learn(so_far)
            self._buffer.clear()
        self._buffer.add(voxels)

    def finish(self, everyone: Reservoir) -> tuple[Scaling, Diagnostics]:
        fit, scaling, log_likelihood = self._learn(everyone)
        fit = replace(fit, mixture=in_standard_order(fit.mixture), dropped=self._dropped)
        if not self._options.spatial:
            _warn_of_poor_fit(fit)
        _warn_of_collapse(fit.mixture)
        return scaling, Diagnostics(fit, log_likelihood + scaling.log_jacobian, self._selection)

    def _learn(self, reservoir: Reservoir) -> tuple[Fit, Scaling, float]:
        self._check_sample(reservoir.values)
        scaling = self._scaling = self._scaling or Scaling.of(reservoir.values)
        sample, buffer = scaling.apply(reservoir.values), self._buffer
        log.info("Online EM on %s voxels", f"{buffer.voxels or sample.shape[1]:,}")
        fit = self._fit_sample(sample)
        if buffer.voxels:
            mixture, log_likelihood = stream(
                fit.mixture, scaling, buffer.slices, buffer.voxels, past=self._past, workers=self._workers
            )
        else:
            mixture, log_likelihood = fit.mixture, expect(fit.mixture, sample).mean_log_likelihood
        self._mixture, self._past = mixture, reservoir
        self._dropped += fit.dropped
        return replace(fit, mixture=mixture), scaling, log_likelihood

    def _check_sample(self, values: Array) -> None:
        features, voxels = self._options.features, values.shape[1]
        needed = _VOXELS_PER_COMPONENT_AXIS * (self._options.components or 1) * len(features)
        if voxels < needed:
            raise InputError(
                f"The controls have {voxels} usable voxels, and this mixture needs {needed}. "
                "Check the masks, or ask for fewer --components."
            )
        if constant := [name for name, row in zip(features, values, strict=True) if np.ptp(row) == 0]:
            raise InputError(
                f"{listing(constant)} is constant over the controls' voxels. Leave it out of --features."
            )

    def _fit_sample(self, sample: Array) -> Fit:
        options = self._options
        if self._mixture:
            return refine(self._mixture, sample)
        if options.components is None:
            return refine(self._select(sample), sample)
        if options.spatial:
            return fit_roughly(sample, options.components, options.model)
        return fit_sample(sample, options.components, options.model, workers=self._workers)

    def _select(self, sample: Array) -> Mixture:
        most = min(MAX_COMPONENTS, sample.shape[1] // (_VOXELS_PER_COMPONENT_AXIS * len(sample)))
        self._selection, best = select_components(
            sample, self._options.model, most=most, workers=self._workers
        )
        if self._selection.chosen == most:
            warn(
                "components-at-limit",
                f"The slope heuristic chose the largest size that it tries, {most}. More may fit better.",
            )
        return best


def _warn_of_poor_fit(fit: Fit) -> None:
    if not fit.converged:
        warn("not-converged", "Online EM was still improving at its last round. Try fewer --components.")
    if fit.dropped:
        warn(
            "fewer-components",
            f"{fit.dropped} component(s) stayed empty and were dropped. The data need no more than the rest.",
        )


def _warn_of_collapse(mixture: Mixture) -> None:
    collapsed = mixture.scales.min(axis=1) < 2 * SCALE_FLOOR
    if collapsed.any():
        warn(
            "collapsed-components",
            f"{collapsed.sum()} component(s), with {mixture.weights[collapsed].sum():.1%} of the voxels, "
            "collapsed onto repeated values and are held at the variance floor. Check the masks for "
            "filled-in zeros.",
        )
