"""How each measure is modelled.

It is regressed on the covariates and their squares, and its spread changes with age. A volume is modelled as
the log of its share of the head, and also follows head size. A feature in arbitrary units is the log of its
ratio to the median structure's, and also follows the scan's contrast.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.spatial.covariates import spread_terms
from frugal_cli.anomaly.structures.parameters import NormParameters
from frugal_cli.anomaly.structures.regression import Observation, Regressions, Shift
from frugal_cli.inference.covariates import by_column
from frugal_cli.mri.anat.measures import ASYMMETRY, HEAD_SIZE, VOLUME, Key
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Design:
    """For each of the `keys`: the centre and scale of its head size or contrast (`overall`), and the slope
    of its log variance on age. `bounds` are the controls' lowest and highest covariates.
    """

    options: ReferenceOptions
    parameters: NormParameters
    keys: list[Key]
    overall: Array
    spread_slopes: Array
    bounds: Array

    @classmethod
    def empty(cls, options: ReferenceOptions, parameters: NormParameters, keys: list[Key]) -> "Design":
        bounds = np.repeat([[np.inf], [-np.inf]], len(by_column(options.norm_covariates)), axis=1)
        return cls(
            options, parameters, keys, np.tile([0.0, 1.0], (len(keys), 1)), np.zeros(len(keys)), bounds
        )

    @property
    def inputs(self) -> list[Key]:
        """What a person's `values` hold."""
        return [*self.keys, HEAD_SIZE]

    @property
    def columns(self) -> int:
        """Those of an observation's rows."""
        return len(spread_terms(self.options.norm_covariates, self.bounds[0])) + 3

    @cached_property
    def kinds(self) -> Array:
        return np.array([measure for _, measure in self.keys])

    @cached_property
    def _follows_head(self) -> Array:
        return np.asarray((self.kinds == VOLUME) & [key != HEAD_SIZE for key in self.keys])

    def age(self, covariates: Array) -> float:
        """In SDs from the controls' mean."""
        columns = zip(by_column(self.options.norm_covariates), np.nan_to_num(covariates), strict=True)
        return next((value for one, value in columns if one.name == "age" and not one.levels), 0.0)

    @property
    def youngest(self) -> float | None:
        """The youngest control's age in years, if the norms follow age."""
        columns = zip(by_column(self.options.norm_covariates), self.bounds[0], strict=True)
        return next((one.centre + one.scale * low for one, low in columns if one.name == "age"), None)

    def transformed(self, values: Array) -> tuple[Array, Array]:
        """Each measure as it is modelled, and the log of the head size or of the contrast that it follows."""
        overall, values = np.log(values[-1]) * self._follows_head, values[:-1].copy()
        volumes = self.kinds == VOLUME
        values[volumes] = np.log(values[volumes] + self.parameters.volume_offset_mm3) - overall[volumes]
        for feature in self.options.gain:
            own = self.kinds == feature
            values[own] = logs = np.log(np.where(values[own] > 0, values[own], np.nan))
            if (~np.isnan(logs)).any():
                median, bright = np.nanquantile(logs, [0.5, 0.9])
                values[own] -= median
                overall[own] = (bright - median) * (len(logs) >= self.parameters.min_for_contrast)
        return values, overall

    def observe(self, values: Array, covariates: Array) -> Observation:
        (values, overall), (centres, scales) = self.transformed(values), self.overall.T
        covariates = np.clip(covariates, *self.bounds)
        shared = np.tile(np.r_[1, spread_terms(self.options.norm_covariates, covariates)], (len(values), 1))
        rows = np.column_stack([shared, (overall - centres) / scales, values])
        return Observation(rows, np.exp(-self.spread_slopes * self.age(covariates)))

    def z_scores(self, regressions: Regressions, person: Observation) -> Array:
        """Another scanner changes a feature in arbitrary units in every structure, and differently in each.

        So its z-scores are scaled down if they spread more over this brain than a healthy person's would.
        """
        z, (share, usual) = regressions.z_scores(person), self.parameters.usual_z
        for kind in (prefix + name for name in self.options.gain for prefix in ("", ASYMMETRY)):
            own = (self.kinds == kind) & ~np.isnan(z)
            if own.sum() >= self.parameters.min_for_contrast:
                z[own] /= max(np.quantile(np.abs(z[own]), share) / usual, 1)
        return z

    def scanner_shift(self, person: Observation, allowance: ScannerAllowance | None) -> Shift:
        in_sds, share = allowance.measure_shift if allowance else (0, 0)
        # A volume is already a log, and an asymmetry is free of a scale that both sides share.
        sizes = np.where(self.kinds == VOLUME, 1, person.rows[:, -1])
        return in_sds, share * sizes * ~np.char.startswith(self.kinds, ASYMMETRY)

    def z_of_stranger(
        self, regressions: Regressions, person: Observation, allowance: ScannerAllowance
    ) -> Array:
        """From an unknown scanner. A feature in arbitrary units then tells of the protocol, and has no z."""
        z = allowance.with_gross_errors(regressions.z_scores(person, self.scanner_shift(person, allowance)))
        return np.where(np.isin(np.char.replace(self.kinds, ASYMMETRY, ""), self.options.gain), np.nan, z)

    def own_spread_slopes(self, z: Array, ages: Array) -> Array:
        """Each person's part in the slopes: one Fisher scoring step from their z under a constant variance.

        A measure's own slope is noisy, so it is shrunk towards the mean slope of its kind.
        """
        # Clipping keeps one outlier from setting a slope.
        scores, shared = ages[:, None] * np.nan_to_num(np.minimum(z**2, 9) - 1), np.zeros(z.shape)
        for kind in np.unique(self.kinds):
            shared[:, self.kinds == kind] = scores[:, self.kinds == kind].mean(axis=1, keepdims=True)
        of_kind, of_measure = (ages @ ages + 2 / sd**2 for sd in self.parameters.spread_priors)
        return np.asarray(shared / of_kind + (scores - shared) / of_measure)
