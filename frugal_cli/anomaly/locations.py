"""Where clusters lie: their structure, side, tissue, MNI coordinates and atlas names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.scan import Scan
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.mri.anat.brain_atlas import BrainAtlas
from frugal_cli.mri.anat.nomenclature import PLACES
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import world_positions

COLUMNS = ("side", "tissue", "mni_x", "mni_y", "mni_z", "atlas_region")
_CLASSES = 4
# A header's code for its space proves nothing, so the mask must fit the template's brain. Dice was 0.96 and
# 0.99 for IXI and glioma masks in MNI space, and up to 0.85 for IXI scans in their own, centred, space.
_MIN_DICE = 0.92
# Masks outside this range cannot reach that Dice, and are spared the reading of the template.
_PLAUSIBLE_ML = (1500, 2300)
# A warp that leaves more of the mask outside the template's brain has failed, or is another scan's.
_MIN_INSIDE = 0.8
# A cluster is bilateral, or in grey and white matter, if each has this share of it.
_MIN_SHARE = 0.25
_SAMPLED_VOXELS = 20_000


def _tissues(grey: Array, white: Array, csf: Array) -> Array:
    """From each cluster's voxels in each class."""
    names = np.array(["white matter", "grey matter", "CSF"], object)[np.argmax([white, grey, csf], axis=0)]
    total = grey + white + csf
    names[np.minimum(grey, white) >= _MIN_SHARE * total] = "grey and white matter"
    names[total == 0] = None
    return np.asarray(names)


@dataclass(frozen=True, eq=False)
class Locator:
    """`warp` is None for a scan in MNI space. `tissues` are the template's: 0 outside, then GM, WM, CSF."""

    scan: Scan
    warp: CoordinateMap | None
    tissues: Volume

    @classmethod
    def of(cls, scan: Scan, warp: CoordinateMap | None, tissues: Callable[[], Volume]) -> "Locator | None":
        """None unless the mask lands on the template's brain, as it is or through the warp."""
        mm3 = len(scan.indices) * scan.grid.voxel_mm3
        some = np.arange(0, len(scan.indices), len(scan.indices) // _SAMPLED_VOXELS | 1)
        if scan.to_template is None and _PLAUSIBLE_ML[0] < mm3 / 1000 < _PLAUSIBLE_ML[1]:
            direct = cls(scan, None, tissues())
            template_mm3 = np.count_nonzero(direct.tissues.data) * direct.tissues.grid.voxel_mm3
            if 2 * direct._share_inside(some) * mm3 / (mm3 + template_mm3) >= _MIN_DICE:
                return direct
        warped = cls(scan, warp, tissues()) if warp else None
        return warped if warped and warped._share_inside(some) >= _MIN_INSIDE else None

    def points(self, voxels: Array) -> Array:
        points = world_positions(self.scan.indices[voxels], self.scan.grid)
        return self.warp.at(points) if self.warp else points

    def _share_inside(self, voxels: Array) -> float:
        return float(np.mean(self.tissues.at(self.points(voxels), order=0) > 0))

    def columns(self, flags: Array, peaks: Array, atlases: Sequence[Atlas]) -> dict[str, Any]:
        """Coordinates and names are the peak's. Side and tissue are those of the whole cluster."""
        voxels, count = np.flatnonzero(flags), len(peaks)
        labels = label_clusters(self.scan.indices[voxels], self.scan.grid)
        rows = labels[np.searchsorted(voxels, peaks)]
        points, peaks = self.points(voxels), self.points(peaks)
        left = (np.bincount(labels, points[:, 0] < 0) / np.bincount(labels))[rows]
        right = (np.bincount(labels, points[:, 0] > 0) / np.bincount(labels))[rows]
        sides = np.where(left > right, "left", "right").astype(object)
        sides[np.maximum(left, right) < 1 - _MIN_SHARE] = "bilateral"
        classes = labels * _CLASSES + self.tissues.at(points, order=0)
        votes = np.bincount(classes, minlength=(labels.max() + 1) * _CLASSES).reshape(-1, _CLASSES)[rows]
        named = [[atlas.names.get(label) for label in atlas.at(peaks).tolist()] for atlas in atlases]
        values = (
            sides.tolist(),
            _tissues(*votes[:, 1:].T).tolist(),
            *(peaks.astype(float).round(1).T + 0),
            ["; ".join(filter(None, names)) or None for names in zip(*named, strict=True)] or [None] * count,
        )
        return dict(zip(COLUMNS, values, strict=True))


@dataclass(frozen=True, eq=False)
class Places:
    """What names the places of one scan: the `structures` of its labels, and atlases of the template.

    `anatomy` reads frugal's own atlas, and `atlases` are the user's.
    """

    structures: Mapping[int, str] = field(default_factory=dict)
    locator: Locator | None = None
    atlases: Sequence[Atlas] = ()
    anatomy: Callable[[], BrainAtlas] | None = None

    def names(self, voxels: Array, clusters: Array) -> Array:
        """In plain words, where most of each cluster lies. It is the atlas's, so a lesion cannot sway it."""
        if not (self.locator and self.anatomy and len(voxels)):
            return np.full(clusters.max(initial=-1) + 1, None)
        return np.array(self.anatomy().places(self.locator.points(voxels), clusters), object)

    def regions(self, scan: Scan, voxels: Array) -> tuple[list[str | None], Array]:
        """The names of the regions that hold these voxels, and each voxel's place in that list.

        They are those of frugal's atlas where it fits, and otherwise the scan's own labels.
        """
        if self.locator and self.anatomy and len(voxels):
            labels, members = np.unique(
                self.anatomy().likeliest(self.locator.points(voxels)), return_inverse=True
            )
            return [PLACES[label] for label in labels], members
        own = np.zeros(len(voxels), int) if scan.labels is None else np.maximum(scan.labels[voxels], 0)
        labels, members = np.unique(own, return_inverse=True)
        return [self.structure(label) for label in labels.tolist()], members

    def structure(self, label: int) -> str | None:
        return self.structures.get(label, str(label)) if label > 0 else None

    def columns(self, scan: Scan, flags: Array, peaks: Array) -> dict[str, Any]:
        """For the clusters of flagged voxels that have these peaks."""
        labels = [0] * len(peaks) if scan.labels is None else scan.labels[peaks].tolist()
        region = {"region": [self.structure(label) for label in labels]}
        if self.locator and len(peaks):
            return region | self.locator.columns(flags, peaks, self.atlases)
        return region | {name: [None] * len(peaks) for name in COLUMNS}
