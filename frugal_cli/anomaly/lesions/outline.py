"""Outlining a lesion on the subject's own grid, by a mixture of two classes: the lesion and its surroundings.

The tests give each voxel's prior. Each class has a histogram in every image, so any contrast takes part,
and a lesion may be dark, bright or mixed. An image in which the classes look alike changes nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.lesions.rule import sigmoid, size_weights
from frugal_cli.anomaly.scan import Scan
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import subscripts, to_volume

# Raters follow a small lesion voxel by voxel, and draw a large one freely. So these lengths are shares of
# the seed's radius: how far the outline may reach, and the σ that smooth the prior and the posterior.
_REACH, _PRIOR_SIGMA, _POSTERIOR_SIGMA, _MIN_REACH_VOXELS = 0.55, 0.12, 0.04, 3.0
# A mean-field Potts prior: the log odds that a voxel gains if all of its neighbours are lesion, and the σ
# of that neighbourhood as a share of the seed's radius.
_NEIGHBOUR_LOG_ODDS, _NEIGHBOUR_SIGMA = 2.0, 0.25
_PRIOR_RANGE, _MAX_LOG_ODDS = (-5.0, 3.0), 4.0
# The rule was fitted with small lesions weighted up, and this power of that weight is taken out again. Real
# edges are fainter than simulated ones, hence the bonus. A contrast shows the edge itself, and needs neither.
_UNWEIGHTING, _EDGE_BONUS = 0.75, 1.0
_STEPS, _BINS, _BIN_SIGMA, _MIN_DENSITY = 3, 48, 1.5, 0.002
# The images are not independent, so each likelihood is raised to a power. Raters draw on the contrasts, so
# those share the last power, and the features beside them have the second.
_FEATURE_POWER, _BESIDE_CONTRASTS_POWER, _CONTRASTS_POWER = 0.7, 0.3, 1.4
# A piece is a crumb if it has less than this share of its seed's largest, or less than this volume.
_MIN_PIECE, _MIN_PIECE_MM3 = 0.05, 8.0
# A seed that peaks under this probability, beside a far plainer one, is only the fringe of a wide cluster.
_MIN_PEAK = 0.35
_KERNEL = np.exp(-0.5 * (np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / _BIN_SIGMA) ** 2)


def _log_odds(probability: Array) -> Array:
    clipped = np.clip(probability, 1e-3, 1 - 1e-3)
    return np.asarray(np.log(clipped / (1 - clipped)))


def _bins(values: Array) -> Array:
    """The last bin is for NaN."""
    known = ~np.isnan(values)
    low, high = np.quantile(subsample(values[known]), [0.002, 0.998]).tolist() if known.any() else (0, 1)
    scaled = np.clip((values - low) * ((_BINS - 1) / max(high - low, 1e-30)), 0, _BINS - 1)
    return np.where(known, scaled + 0.5, _BINS).astype(np.intp)


def _log_likelihood_ratio(bins: Array, lesion: Array, surroundings: Array) -> Array:
    """`lesion` and `surroundings` are each voxel's weight in that class."""
    counts = np.array([np.bincount(bins, weights, _BINS + 1)[:-1] for weights in (lesion, surroundings)])
    densities = counts @ _KERNEL + 1e-30
    inside, outside = np.log(densities / densities.sum(axis=1, keepdims=True) + _MIN_DENSITY)
    return np.asarray(np.r_[inside - outside, 0].astype(np.float32)[bins])


@dataclass(frozen=True, eq=False)
class Outliner:
    """The probabilities of lesion at each voxel: `against_controls`, and `in_contrasts` if there are any."""

    scan: Scan
    against_controls: Array
    in_contrasts: Array | None

    @cached_property
    def _ranks(self) -> Array:
        ranks = np.arange(len(self.scan.indices), dtype=np.int32)
        return to_volume(ranks, self.scan.indices, self.scan.grid, fill=-1)

    @cached_property
    def _powers(self) -> Array:
        """Of each channel's likelihood."""
        powers = np.full(len(self.scan.values), _FEATURE_POWER, np.float32)
        if self.in_contrasts is not None:
            features = len(self.scan.channels.features)
            contrasts = sum(name in self.scan.coverage for name in self.scan.channels.contrasts)
            powers[:features], powers[features:] = _BESIDE_CONTRASTS_POWER, _CONTRASTS_POWER / contrasts
        return powers

    def _domain(self, voxels: Array) -> Domain:
        return Domain.cropped(self.scan.grid, self.scan.indices[voxels])

    def _near(self, seed: Array, reach_mm: float) -> tuple[Array, Array]:
        """The voxels within about this reach of the seed, and which of them are in it."""
        places = subscripts(self.scan.indices[seed], self.scan.grid)
        margin = np.ceil(reach_mm / self.scan.grid.spacing).astype(int)
        box = map(slice, np.maximum(places.min(axis=1) - margin, 0), places.max(axis=1) + margin + 1)
        voxels = self._ranks[tuple(box)].ravel(order="F")
        voxels = voxels[voxels >= 0]
        inside = np.zeros(len(voxels), bool)
        inside[np.searchsorted(voxels, seed)] = True
        near = inside | (self._domain(voxels).pool(inside, reach_mm / 2.5) > 0.004)
        return voxels[near], inside[near]

    def _prior(self, domain: Domain, voxels: Array, seed_mm3: float, radius_mm: float) -> Array:
        prior = _log_odds(domain.smooth(self.against_controls[voxels], _PRIOR_SIGMA * radius_mm))
        if self.in_contrasts is None:
            prior += _EDGE_BONUS - _UNWEIGHTING * max(float(np.log(size_weights(np.array(seed_mm3)))), 0)
        else:
            prior = np.maximum(prior, _log_odds(self.in_contrasts[voxels]))
        return np.asarray(np.clip(prior, *_PRIOR_RANGE))

    def outline(self, seed: Array) -> tuple[Array, Array]:
        """The voxels around a connected `seed`, and their probability: over a half in the lesion alone."""
        seed_mm3 = len(seed) * self.scan.grid.voxel_mm3
        radius_mm = float(np.cbrt(3 * seed_mm3 / (4 * np.pi)))
        voxels, inside = self._near(
            seed, _MIN_REACH_VOXELS * self.scan.grid.spacing.min() + _REACH * radius_mm
        )
        domain, images = self._domain(voxels), [_bins(values[voxels]) for values in self.scan.values]
        prior = self._prior(domain, voxels, seed_mm3, radius_mm)
        lesion, surroundings = inside * sigmoid(prior), ~inside
        for step in range(_STEPS):
            evidence = self._powers @ [_log_likelihood_ratio(bins, lesion, surroundings) for bins in images]
            if step:
                evidence += _NEIGHBOUR_LOG_ODDS * (
                    2 * domain.smooth(lesion, _NEIGHBOUR_SIGMA * radius_mm) - 1
                )
            log_odds = np.clip(prior + evidence, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
            lesion = sigmoid(domain.smooth(log_odds, _POSTERIOR_SIGMA * radius_mm))
            surroundings = 1 - lesion
        if not (lesion[inside] > 0.5).any():
            # A significant seed is a finding, even where no intensity sets it apart.
            return voxels, np.where(inside, np.float32(0.51), np.minimum(lesion, 0.5))
        found = np.flatnonzero(lesion > 0.5)
        pieces = label_clusters(domain.indices[found], domain.grid)
        sizes = np.bincount(pieces) * (np.bincount(pieces, inside[found]) > 0)
        lesion[found[(sizes < _MIN_PIECE * sizes.max())[pieces]]] = 0.5
        return voxels, lesion

    def probability(self, seeds: Array) -> Array:
        """At all voxels. It is 0 far from the mask of `seeds`."""
        probability, seeds = np.zeros(len(seeds), np.float32), np.flatnonzero(seeds)
        labels = label_clusters(self.scan.indices[seeds], self.scan.grid)
        peaks = np.zeros(labels.max(initial=-1) + 1)
        np.maximum.at(peaks, labels, self.against_controls[seeds])
        if self.in_contrasts is not None:
            np.maximum.at(peaks, labels, self.in_contrasts[seeds])
        for label in np.flatnonzero(peaks >= min(_MIN_PEAK, peaks.max(initial=0) / 2)):
            voxels, own = self.outline(seeds[labels == label])
            probability[voxels] = np.maximum(probability[voxels], own)
        found = np.flatnonzero(probability > 0.5)
        pieces = label_clusters(self.scan.indices[found], self.scan.grid)
        volumes = np.bincount(pieces) * self.scan.grid.voxel_mm3
        # The largest stays however small, so that a significant subject has a finding.
        probability[found[(volumes < min(_MIN_PIECE_MM3, volumes.max(initial=0)))[pieces]]] = 0.5
        return probability
