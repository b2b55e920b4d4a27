"""The global mixture of Oudoumanessah et al. 2023: one density for all healthy voxels, wherever they lie."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from frugal_cli.anomaly.calibration import Calibration
from frugal_cli.anomaly.controls import ENOUGH_TO_HOLD_OUT, ControlReader
from frugal_cli.anomaly.evidence import Case, EvidenceModel
from frugal_cli.anomaly.mixture_learner import Diagnostics, MixtureLearner
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.tables import Parts, add_flagged
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import CAPACITY, Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import warn

FAMILY_NAMES = {"mst": "multiple-scale t", "gmm": "Gaussian"}
SCORES = {
    "proximity": "the inverse of their proximity to the mixture",
    "density": "their log density under it, negated",
}
# Below this, the fitted voxels' own quantiles are noisier than the model's.
_VOXELS_FOR_QUANTILES = 5_000
_MATCHING_DRAWS = 2**16


def mixture_scores(mixture: Mixture, standardised: Array, kind: str) -> Array:
    """1 / proximity, or log(c / density) with c = Σ π_k f_k(μ_k). Both are positive and free of units."""
    if kind == "proximity":
        return 1 / mixture.proximity(standardised)
    return np.asarray(float(np.logaddexp.reduce(mixture.log_peaks)) - mixture.log_density(standardised))


def _draws(mixture: Mixture, count: int) -> Array:
    return np.asarray(mixture.sample(count, np.random.default_rng(0)).clip(-1e6, 1e6))


def _marginal(mixture: Mixture, features: Array) -> Mixture:
    """Exact for Gaussians. An MST component keeps its scale matrix, and the harmonic mean of its dof."""
    scales, axes = np.linalg.eigh(mixture.scale_matrices[:, features][:, :, features])
    dof = (
        None
        if mixture.dof is None
        else np.ones_like(scales) / np.mean(1 / mixture.dof, axis=1, keepdims=True)
    )
    return Mixture(mixture.weights, mixture.means[:, features], axes[:, :, ::-1], scales[:, ::-1], dof)


@dataclass(frozen=True, eq=False)
class GlobalMixture(EvidenceModel[ControlReader]):
    """`mixture` is over features standardised by `scaling`. A fresh fit has `diagnostics`."""

    name = "global-mixture"
    tables = ("clusters", "regions")

    mixture: Mixture
    scaling: Scaling
    score_kind: str
    diagnostics: Diagnostics | None = None
    _marginals: dict[bytes, tuple[Mixture, Array, Array]] = field(default_factory=dict, repr=False)

    @classmethod
    def _learnt(cls, learner: MixtureLearner, controls: ControlReader) -> Self:
        for voxels in controls.read():
            learner.add(voxels, controls.controls.fitted)
        scaling, diagnostics = learner.finish(controls.controls.fitted)
        return cls(diagnostics.fit.mixture, scaling, controls.options.score, diagnostics)

    @classmethod
    def fit(cls, controls: ControlReader) -> Self:
        return cls._learnt(MixtureLearner(controls), controls)

    def update(self, controls: ControlReader) -> Self:
        return self._learnt(MixtureLearner(controls, self.mixture, self.scaling), controls)

    def _partial_scores(self, standardised: Array, features: Array) -> Array:
        """Scores under the marginal of some features, mapped to the same quantile of the full score.

        So one threshold flags the same share of healthy voxels, whichever features they have.
        """
        if features.tobytes() not in self._marginals:
            draws, marginal = _draws(self.mixture, _MATCHING_DRAWS), _marginal(self.mixture, features)
            own, full = (
                mixture_scores(marginal, draws[features], self.score_kind),
                mixture_scores(self.mixture, draws, self.score_kind),
            )
            self._marginals[features.tobytes()] = marginal, np.sort(own), np.sort(full)
        marginal, own, full = self._marginals[features.tobytes()]
        scores = mixture_scores(marginal, standardised[features], self.score_kind)
        return np.asarray(np.interp(scores, own, full) * np.maximum(scores / own[-1], 1))

    def scores(self, values: Array) -> Array:
        """Of voxels (features, n), each of which has at least one feature that is not NaN."""
        standardised = self.scaling.apply(values)
        missing = np.isnan(standardised)
        if not missing.any():
            return mixture_scores(self.mixture, standardised, self.score_kind)
        scores = mixture_scores(self.mixture, np.nan_to_num(standardised), self.score_kind)
        patterns = np.left_shift(
            missing, np.arange(len(missing))[:, None], dtype=np.uint64, casting="unsafe"
        ).sum(axis=0)
        for pattern in np.unique(patterns[patterns > 0]):
            voxels = np.flatnonzero(patterns == pattern)
            scores[voxels] = self._partial_scores(
                standardised[:, voxels], np.flatnonzero(~missing[:, voxels[0]])
            )
        return scores

    def calibrate(self, held_out_scores: Array, fitted: Reservoir) -> Calibration:
        if len(held_out_scores):
            return Calibration.of(held_out_scores, "held-out controls")
        if len(fitted) >= _VOXELS_FOR_QUANTILES:
            scores, source = self.scores(fitted.values), "fitted voxels"
        else:
            scores, source = (
                mixture_scores(self.mixture, _draws(self.mixture, CAPACITY), self.score_kind),
                "simulation",
            )
        warn(
            "no-held-out-controls",
            f"No control is held out (that takes {ENOUGH_TO_HOLD_OUT}), so the threshold comes from "
            f"{source}. New healthy subjects may have more than the share α of their voxels flagged.",
        )
        return Calibration.of(scores, source)

    def score(self, case: Case, result: Result) -> None:
        scan = case.scan
        result.examined.update(scan.coverage)
        result.coverage.update(
            {name: np.count_nonzero(mask) / len(mask) for name, mask in scan.coverage.items()}
        )
        scores = self.scores(scan.features)
        add_flagged(case, result, scores, Parts.clusters(case, scores > case.threshold), {})

    def maps(self, channels: Channels) -> list[str]:
        return ["score", "anomaly"]

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        size = f"{options.components} " if options.components else ""
        controls = f"{people:,} control{'s' * (people != 1)}"
        return [
            f"A mixture of {size}{FAMILY_NAMES[options.model]} components was fitted to the voxels "
            f"({', '.join(options.features)}) of {controls}, read one at a time, by "
            "online EM (Cappé and Moulines 2009; Oudoumanessah et al. 2023).",
            "The slope heuristic chose the number of components." * (not size),
            f"Voxels were scored by {SCORES[self.score_kind]}, and flagged at a false-positive rate of "
            f"{options.alpha:g}.",
        ]
