"""Lesions that are bright in a contrast that the controls lack, such as FLAIR, on the subject's own grid.

A voxel must be brighter than the subject's own healthy tissue of the kind that surrounds it. No control has
this contrast, so p-values come from the subject's own lesser clusters. For that reason a saved reference
depends on no constant here. docs/anomalies.md says which patients they were chosen on.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.clusters import Clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL, WITHIN_SUBJECT, FocalTest, with_false_discovery_rate
from frugal_cli.anomaly.lesions.descriptors import UsualImage
from frugal_cli.anomaly.lesions.neighbourhoods import Neighbourhoods
from frugal_cli.anomaly.lesions.rule import FLOOR, sigmoid
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.sampling import subsample
from frugal_cli.runtime.arrays import Array

_NOISE_MM, _SURROUNDINGS_MM, _BACKGROUND_MM, _RIM_MM = 0.6, 2.0, 5.0, 3.0
# In SDs: a lesion in white matter passes that tissue by the first and grey matter by the second. Elsewhere
# it passes grey matter by the third.
_OVER_WHITE, _OVER_GREY, _IN_GREY = 3.0, 1.0, 2.5
# To start a finding in grey matter takes this many more, and along the midline these too.
_BRIGHT_CORTEX, _MIDLINE_CORTEX = 1.0, 2.0
_MAX_Z, _LOG_ODDS_PER_SD = 10.0, 2.5
# The log of how much less a cluster weighs outside the white matter, where healthy brains have bright spots.
_GREY_DISCOUNT = 4.0
# Noise is taken to be independent between two voxels' worth of tissue, of at least this size each.
_NOISE_MM3 = 8.0
_MIN_BACKGROUND, _MIN_TISSUE_VOXELS, _MIN_P = 20, 30, 1e-4


def _ramp(values: Array, start: float, end: float) -> Array:
    return np.asarray(np.clip((values - start) / (end - start), 0, 1))


def _quantiles(values: Array, chosen: Array, shares: list[float]) -> Array:
    """Of the `chosen` values, or of all if those are too few."""
    return np.quantile(values[chosen] if chosen.sum() >= _MIN_TISSUE_VOXELS else values, shares).astype("f4")


@dataclass(frozen=True, eq=False)
class Anatomy:
    """At each voxel of `domain`: the subject's `own` structural image, and the controls' `usual` one.

    `usual` has CSF near 0 and white matter near 1.
    """

    domain: Domain
    own: Array
    usual: Array
    near_midline: Array

    @cached_property
    def whiteness(self) -> Array:
        """The subject's own image, with grey matter at 0 and white matter at 1."""
        known = ~np.isnan(subsample(self.own))
        if not known.any():
            return 2.5 * (self.usual - 0.6)
        own, usual = subsample(self.own)[known], subsample(self.usual)[known]
        grey, white = (_quantiles(own, tissue, [0.5]) for tissue in (abs(usual - 0.58) < 0.08, usual > 0.93))
        whiteness = (self.own - grey) / np.where(white == grey, np.float32(1), white - grey)
        return np.where(np.isnan(whiteness), 2.5 * (self.usual - 0.6), whiteness)

    def standardised(self, values: Array) -> tuple[Array, float]:
        """In SDs above the subject's own white matter, and the level of grey matter if that is higher."""
        some, whiteness, usual = map(subsample, (values, self.whiteness, self.usual))
        low, white, high = _quantiles(some, (usual > 0.9) & (whiteness > 0.6), [0.16, 0.5, 0.84])
        grey, upper = _quantiles(some, (abs(usual - 0.58) < 0.18) & (abs(whiteness) < 0.3), [0.5, 0.84])
        # Lesions widen the upper side of white matter, and CSF the lower side of grey.
        spread = max(
            (min(white - low, high - white) + upper - grey) / 2, 1e-3 * some.std(), np.float32(1e-30)
        )
        darkest = min(float(np.quantile(whiteness, 0.02)), -1)
        # CSF is bright in a T2w, in proportion to its share of the voxel.
        fluid = max(_quantiles(some, whiteness <= darkest, [0.5])[0] - grey, 0)
        z = (values - white - fluid * _ramp(self.whiteness, 0, darkest)) / spread
        return z, float(max(grey - white, 0) / spread)

    def surroundings(self, z: Array, grey: float) -> tuple[Array, Array]:
        """How surely each voxel is in white matter, from 0 to 1, and the brightness of the tissue near it.

        A lesion itself looks grey, so both go by the tissue around it, and the first by the controls too.
        The septum and the cortex along the midline are normally bright, so they count as less white.
        """
        healthy, white = (z < max(grey, 2)) & (z > -3), _ramp(self.whiteness, 0.25, 0.75)

        def around(values: Array, sigma_mm: float) -> Array:
            total, weight = self.domain.pool(np.array([values * healthy, healthy]), sigma_mm)
            return np.asarray(total / np.maximum(weight, 0.03))

        in_white = _ramp(around(white, _SURROUNDINGS_MM), 0.45, 0.75) * _ramp(self.usual, 0.65, 0.95)
        background = np.maximum(around(z - grey * (1 - white), _BACKGROUND_MM), 0)
        return in_white * (1 - self.near_midline / 2), background

    @cached_property
    def in_tissue(self) -> Array:
        """0 at the mask's rim, and in fat and flowing blood, which are brighter than white matter."""
        inside = _ramp(self.domain.support(_RIM_MM), 0.65, 0.85)
        return np.asarray(inside * _ramp(self.whiteness, 2, 1.3))


def _weighed_clusters(excess: Array, white: Array, domain: Domain) -> Clusters:
    clusters = Clusters.above(excess, 0, domain.indices, domain.grid)
    share = np.bincount(clusters.labels, white[clusters.voxels]) / np.bincount(clusters.labels)
    return replace(clusters, masses=clusters.masses * np.exp(_GREY_DISCOUNT * (share - 1)))


def _expected_clusters(masses: Array, background: Array, voxel_mm3: float) -> Array:
    """How many of the `background` clusters would be as heavy by chance.

    In a smooth random field, the ⅔ power of a cluster's size is exponential (Friston et al. 1994). That tail
    is fitted to all but the heaviest tenth. Single voxels stand in where there are too few clusters.
    """
    sizes, missing = masses ** (2 / 3), max(_MIN_BACKGROUND - len(background), 0)
    background = np.r_[background, np.full(missing, voxel_mm3 / 2)] ** (2 / 3)
    median, upper = np.quantile(background, [0.5, 0.9])
    scale = max((upper - median) / np.log(5), median / 4)
    return np.asarray(len(background) / 2 * np.exp(-(sizes - median) / scale))


def _expected_from_noise(clusters: Clusters, z: Array, domain: Domain) -> Array:
    """The same for Gaussian noise. In a scan with no bright anatomy, its clusters would be the heaviest."""
    voxels_per_sample = 2 * max(_NOISE_MM3 / domain.grid.voxel_mm3, 1)
    pooled = np.sqrt(np.bincount(clusters.labels, z[clusters.voxels] ** 2) / voxels_per_sample)
    return np.asarray(len(domain) / voxels_per_sample * scipy.special.ndtr(-pooled))


def compare_within(values: Array, anatomy: Anatomy) -> tuple[Array, FocalTest]:
    """The z map, against the tissue that is usual at each voxel, and the test of a contrast's `values`."""
    domain = anatomy.domain
    z, grey = anatomy.standardised(domain.smooth(values, _NOISE_MM))
    white, background = anatomy.surroundings(z, grey)
    bar = white * max(_OVER_WHITE, grey + _OVER_GREY) + (1 - white) * (grey + _IN_GREY)
    brightness = (z - background) * anatomy.in_tissue
    # The plexus and flow lie in the usual CSF, and some cortex is normally bright. An outline may reach into
    # those, but it takes more to start a finding there.
    excess = np.minimum(brightness, _MAX_Z + grey) * _ramp(anatomy.usual, 0.15, 0.4) - bar
    lesser = _weighed_clusters(excess, white, domain)
    excess -= (_BRIGHT_CORTEX + _MIDLINE_CORTEX * anatomy.near_midline) * (1 - white)
    clusters = _weighed_clusters(excess, white, domain)
    expected = _expected_clusters(clusters.masses, lesser.masses, domain.grid.voxel_mm3)
    expected = np.maximum(expected, _expected_from_noise(clusters, z, domain))
    family_wise = np.maximum(-np.expm1(-expected), _MIN_P)
    of_clusters = np.array([with_false_discovery_rate(family_wise, expected), family_wise])
    p = np.ones((2, len(domain)), np.float32)
    p[:, clusters.voxels] = np.where(of_clusters[0] < LEVEL, of_clusters, 1)[:, clusters.labels]
    scores, probability = np.maximum(excess - FLOOR, 0), sigmoid(_LOG_ODDS_PER_SD * (brightness - bar) + 1)
    test = FocalTest(WITHIN_SUBJECT, scores, probability, p, float(family_wise.min(initial=1)))
    return z - grey * (1 - _ramp(anatomy.usual, 0.6, 0.9)), test


def _filled(values: Array, mask: Array, fill: float = 0) -> Array:
    whole = np.full((*values.shape[:-1], len(mask)), fill, np.float32)
    whole[..., mask] = values
    return whole


@dataclass(frozen=True)
class NoParameters:
    pass


class WithinSubject(SpatialEvidence[NoParameters]):
    """Adds a test for each of a scan's contrasts."""

    name = "within-subject"
    parameter_type = NoParameters

    @cached_property
    def _on_domain(self) -> Array:
        means, around = self.variances.means, Neighbourhoods(self.domain)
        return np.array([UsualImage(around, means.mean[0], means.covered[0]).values, around.near_midline])

    def score(self, case: Case, result: Result) -> None:
        scan, placement, scored = case.scan, case.placed, result.scored
        for name in filter(scan.coverage.__contains__, scan.channels.contrasts):
            if not len(voxels := np.flatnonzero(examined := scored & scan.coverage[name])):
                continue
            anatomy = Anatomy(
                Domain.cropped(scan.grid, scan.indices[voxels]),
                scan[scan.channels.structural][voxels],
                *(values for values, _ in placement.carry(self._on_domain, voxels)),
            )
            z, test = compare_within(scan[name][voxels], anatomy)
            maps = (
                _filled(test.scores, examined),
                _filled(test.probability, examined),
                _filled(test.p, examined, 1),
            )
            result.tests.append(FocalTest(test.against, *maps, test.smallest_p))
            result.maps[f"z_{name}"], result.examined[name] = _filled(z, examined), examined
            result.coverage[name] = float(len(voxels) / scored.sum() * placement.present.mean())

    def maps(self, channels: Channels) -> list[str]:
        return [f"z_{name}" for name in channels.contrasts]

    def methods(self, options: ReferenceOptions, channels: Channels, people: int) -> list[str]:
        return [
            f"Bright lesions were also sought in {', '.join(channels.contrasts)}, which the controls lack: "
            "each voxel was compared with the subject's own white or grey matter, and each cluster with the "
            "subject's own lesser clusters. The tests shared the significance level equally (Bonferroni)."
        ] * bool(channels.contrasts)
