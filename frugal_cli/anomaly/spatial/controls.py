"""The controls' values on the domain: taken as each scan is read, and then summed by person."""

from collections.abc import MutableMapping

import numpy as np

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import Baseline, Means
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.anomaly.spatial.residuals import PersonArrays, add_known, average
from frugal_cli.anomaly.spatial.sampling import ANATOMY, Sampler, standardise
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid, in_blocks

_MIN_VOXELS = 27
# Stands for the variance within a tissue, in the channels of anatomy.
_ANATOMY_VARIANCE = 0.1


class SampledControls:
    """A first fit samples all of the `grid` that the controls share. Later ones keep the `prior`'s domain."""

    def __init__(
        self,
        grid: Grid,
        options: ReferenceOptions,
        scratch: MutableMapping[str, Array],
        prior: Baseline | None,
    ) -> None:
        self.grid, self._options, self.scratch = grid, options, scratch
        if prior:
            self._channels, self.sampler = prior.means.channels, prior.sampler
        else:
            parameters = BaselineParameters()
            working = in_blocks(grid, np.round(parameters.working_mm / grid.spacing))
            self._channels = Channels(tuple(options.features), anatomy=ANATOMY * options.through_transforms)
            domain = Domain(working, np.arange(working.size))
            self.sampler = Sampler(domain, parameters, options.through_transforms)
        # By person, the places of their scans among the controls.
        self.sessions: dict[str, list[int]] = {}

    def add(self, number: int, person: str, values: Array) -> None:
        """`values` are the sampler's."""
        present = np.flatnonzero(~np.isnan(values).all(axis=0))
        self.scratch[f"values {number}"] = values.take(present, axis=1)
        self.scratch[f"indices {number}"] = present.astype(np.int32)
        self.sessions.setdefault(person, []).append(number)

    def _whole(self, number: int, scaling: Scaling) -> Array:
        whole = np.full((len(self._channels.names), len(self.sampler.domain)), np.nan, np.float32)
        whole[:, self.scratch[f"indices {number}"]] = standardise(self.scratch[f"values {number}"], scaling)
        return whole

    def _covered(self) -> Array:
        """A channel covers the voxels where at least half of the people who have it do."""
        counts = np.zeros((len(self._channels.names), len(self.sampler.domain)), np.int32)
        people = np.zeros((len(counts), 1), int)
        for numbers in self.sessions.values():
            known = np.zeros(counts.shape, bool)
            for number in numbers:
                indices = self.scratch[f"indices {number}"]
                for row, values in zip(known, self.scratch[f"values {number}"], strict=True):
                    row[indices[~np.isnan(values)]] = True
            counts += known
            people += known.any(axis=1, keepdims=True)
        return np.asarray(2 * counts >= np.maximum(people, 1))

    def totals(
        self, arrays: PersonArrays, scaling: Scaling, covered: Array, kept: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The sum over people, and their count, where each channel is `covered` among the `kept` voxels.

        Also leaves each person's sessions, on those voxels, in `arrays`.
        """
        totals, counts = np.zeros(covered.shape), np.zeros(covered.shape, np.float32)
        for person, sessions in zip(arrays.people, self.sessions.values(), strict=True):
            values = np.array([self._whole(number, scaling)[:, kept] for number in sessions])
            np.copyto(values, np.nan, where=~covered)
            arrays.put(person, values)
            counts += add_known(totals, average(values))
        return totals, counts

    def first_means(self, arrays: PersonArrays, mixture: Mixture, scaling: Scaling) -> Means:
        covered = self._covered()
        kept = np.flatnonzero(covered[self._channels.feature_rows].any(axis=0))
        if len(kept) < _MIN_VOXELS:
            raise InputError(
                "The controls' masks hardly overlap. --spatial needs them registered to one template."
            )
        covered = covered.take(kept, axis=1)
        totals, counts = self.totals(arrays, scaling, covered, kept)
        # What a channel does not cover is never compared. Its overall mean keeps the arrays finite there.
        overall = totals.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        within = mixture.weights @ np.diagonal(mixture.scale_matrices, axis1=1, axis2=2)
        anatomy = len(self._channels.anatomy)
        return Means(
            domain=Domain.cropped(self.sampler.domain.grid, kept),
            channels=self._channels,
            parameters=self.sampler.parameters,
            counts=counts,
            mean=np.where(covered, totals / np.maximum(counts, 1), overall).astype(np.float32),
            tissue_variance=np.r_[within, [_ANATOMY_VARIANCE] * anatomy],
            has_gain=np.r_[np.isin(self._channels.features, self._options.gain), np.zeros(anatomy, bool)],
        )
