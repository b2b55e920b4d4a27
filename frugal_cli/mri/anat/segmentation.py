"""Whole-brain segmentation: the atlas is warped onto the T1w, then refined by EM on its intensities.

The warp to the template is gentle, so that it does not hide lesions, and follows the ventricles too little.
So the atlas gets a second, more flexible one. Then each class's intensities are a Student t around the
atlas's own, whose offsets and scale are fitted to the scan. A voxel that fits no class follows the atlas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.mri.anat.atlas_priors import Priors, priors_at
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.anat.brain_atlas import BrainAtlas, mirrored
from frugal_cli.mri.anat.nomenclature import CLASSES, CORTEX, CSF, LATERAL_VENTRICLE, VENTRICLES, WHITE_MATTER
from frugal_cli.mri.filters import box_mean, gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.deformation import Level, deform
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, isotropic, transformed, voxel_positions
from frugal_cli.runtime.spare_cores import each, spans

# The voxel size of the scans that the atlas is fitted to.
ATLAS_SCAN_MM = 2.0
# The standard intensity of grey matter, where CSF is 0 and white matter 1.
_GREY = 0.6
# A box around the lateral ventricles in the template: its centre and half widths.
_VENTRICLE_BOX = np.array([[0, -18, 12], [30, 45, 22]])
# The steps at 8, 4 and 2 mm. Then those on finer voxels, in a box around the deep structures.
_STEPS, _DEEP_STEPS, _FINEST_MM = (20, 10, 20), (15,), 1.0
_DEEP_BOX = np.array([[0, -8, 0], [44, 44, 36]])
_FlexibleLevel = partial(Level, window_radius=1, step_sigma=1.4, field_sigma=0.5)
_EM_VOXELS, _EM_STEPS, _DOF = 100_000, 3, 4
# Averaging over people blurs the atlas, and this power sharpens it again.
_PRIOR_POWER = 1.5
# The atlas's local intensities are largely partial volume. Voxels of half the size have this share of it.
_FINE_LOCALITY = 0.6
# The lateral ventricles' usual volume, as a share of the cortex and the white matter.
_USUAL_VENTRICLES = 0.02
# A voxel this far from its class's intensity is unexplained: about the contrast of grey to white matter.
_UNEXPLAINED = 0.4
_CHUNK = 1 << 16
_VENTRICLE, _CEREBRUM = CLASSES.index(LATERAL_VENTRICLE), [CLASSES.index(CORTEX), CLASSES.index(WHITE_MATTER)]
_IS_DEEP = np.array([one not in (CSF, CORTEX, *VENTRICLES) for one in CLASSES])


@dataclass(frozen=True, eq=False)
class TissueLevels:
    """A scan's intensities of CSF and of grey matter, where white matter is 1."""

    csf: float
    grey: float

    @classmethod
    def of(cls, brain: Brain, to_template: CoordinateMap) -> "TissueLevels":
        small, grey = brain.t1w.downsampled(ATLAS_SCAN_MM), np.clip(brain.metrics["grey_to_white"], 0.3, 0.95)
        centre, half_widths = _VENTRICLE_BOX
        near = (np.abs(to_template.at(voxel_positions(small.grid)) - centre) < half_widths).all(axis=1)
        values = small.data.ravel()[near & (small.data.ravel() > 0)]
        # The mean of the tissue class is mostly partial volume, so the ventricles' darkest voxels stand in.
        return cls(min(np.quantile(values, 0.01) if len(values) else 1, 0.6 * grey), grey)

    def standardise(self, values: Array) -> Array:
        levels = (self.csf, self.grey, 1, 2 - self.grey)
        return np.asarray(np.interp(values, levels, (0, _GREY, 1, 2 - _GREY)), np.float32)


def _deformed(
    image: Volume, mask: Array, start: CoordinateMap, atlas: BrainAtlas, mm: float, steps: Sequence[int]
) -> CoordinateMap:
    """A further deformation and then the map `start`, on voxels of `mm`. Each level halves their size."""
    grid = isotropic(image.grid, mm)
    fixed, inside = image.onto(grid), box_mean(image.with_data(mask).onto(grid).data, 1) > 0.05
    positions = mirrored(start.at(voxel_positions(grid)))
    expected = Volume(atlas.mean_intensities, atlas.grid).at(positions).reshape(grid.shape)
    # As blurred as the scan, so that the warp does not fit the blur of thick slices.
    excess = np.maximum(image.grid.spacing**2 - ATLAS_SCAN_MM**2, 0)
    moving, weight = Volume(gaussian(expected, np.sqrt(excess / 4) / mm), grid), fixed.with_data(inside)
    sizes = mm * 2.0 ** np.arange(len(steps))[::-1]
    levels = [
        _FlexibleLevel(
            fixed.downsampled(size), weight.downsampled(size, blur=mm).data, moving.blurred(size), count
        )
        for size, count in zip(sizes, steps, strict=True)
    ]
    moved = deform(levels, np.eye(4)).forward(grid).coordinates
    return CoordinateMap(grid, start.at(moved.reshape(-1, 3)).reshape(moved.shape))


def atlas_positions(
    image: Volume, mask: Array, to_template: CoordinateMap, atlas: BrainAtlas, points: Array
) -> Array:
    """Where points of a standardised T1w lie in the atlas. Finer scans get a finer warp in the deep brain."""
    whole = _deformed(image, mask, to_template, atlas, ATLAS_SCAN_MM, _STEPS)
    positions, finer_mm = whole.at(points), max(image.grid.spacing.max(), _FINEST_MM)
    deep = np.flatnonzero((np.abs(positions - _DEEP_BOX[0]) < _DEEP_BOX[1]).all(axis=1))
    if finer_mm < 0.9 * ATLAS_SCAN_MM and len(deep):
        voxels = transformed(np.linalg.inv(image.grid.affine), points[deep])
        box = tuple(slice(max(int(along.min()), 0), int(along.max()) + 2) for along in voxels.T)
        finer = _deformed(image.cropped(box), mask[box], whole, atlas, finer_mm, _DEEP_STEPS)
        positions[deep] = finer.at(points[deep])
    return positions


@dataclass(frozen=True, eq=False)
class IntensityModel:
    """A class's intensities are a t of this `scale`, around its offset plus `locality` times the atlas's.

    `ventricles` is the log of their relative size, which the atlas's slopes turn into log odds.
    """

    locality: float
    offsets: Array
    scale: float
    ventricles: float = 0.0

    @classmethod
    def fit(cls, values: Array, priors: Priors, voxel_mm: float) -> "IntensityModel":
        locality = float(np.interp(voxel_mm, (ATLAS_SCAN_MM / 2, ATLAS_SCAN_MM), (_FINE_LOCALITY, 1)))
        classes, residuals = priors.classes.astype(np.intp), values - locality * priors.intensities
        posteriors = priors.probabilities ** (2 * _PRIOR_POWER)
        posteriors /= posteriors.sum(axis=0)

        def by_class(weights: Array) -> Array:
            return np.bincount(classes.ravel(), weights.ravel(), len(CLASSES))

        for _ in range(_EM_STEPS):
            sizes = by_class(posteriors) + 1e-6
            offsets = (by_class(posteriors * residuals) / sizes).astype(np.float32)
            variances = by_class(posteriors * (residuals - offsets[classes]) ** 2) / sizes
            # With a scale of its own, the widest class would take every mixed voxel.
            model = cls(locality, offsets, float(np.sqrt(np.median(variances) + 1e-4)))
            posteriors = model.posteriors(values, priors)
        sizes = by_class(posteriors) + 1
        relative = sizes[_VENTRICLE] / sizes[_CEREBRUM].sum() / _USUAL_VENTRICLES
        return cls(locality, offsets, model.scale, float(np.clip(np.log(relative), -2, 2)))

    def residuals(self, values: Array, priors: Priors) -> Array:
        return np.asarray(values - self.locality * priors.intensities - self.offsets[priors.classes])

    def posteriors(self, values: Array, priors: Priors) -> Array:
        spread = 1 + self.residuals(values, priors) ** 2 / np.float32(_DOF * self.scale**2)
        joint = priors.probabilities**_PRIOR_POWER * spread ** (-(_DOF + 1) / 2)
        return np.asarray(joint / joint.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Segmentation:
    """For each voxel given: its label, and its lobe if it is cerebral white matter."""

    labels: Array
    lobes: Array
    metrics: dict[str, float]


def segment_structures(
    brain: Brain, to_template: CoordinateMap, atlas: BrainAtlas, grid: Grid, points: Array, t1w: Array
) -> Segmentation:
    """Label the voxels of `grid` that lie at `points`, and have the corrected intensities `t1w`."""
    levels = TissueLevels.of(brain, to_template)
    image = brain.t1w.with_data(levels.standardise(brain.t1w.data))
    positions = atlas_positions(image, brain.mask, to_template, atlas, points)
    values, some = levels.standardise(t1w), slice(None, None, len(points) // _EM_VOXELS | 1)
    spacing = np.maximum(np.sort(grid.spacing), np.sort(image.grid.spacing))
    model = IntensityModel.fit(values[some], priors_at(atlas, positions[some]), spacing.prod() ** (1 / 3))
    # A smooth warp stretches the caudate and the hippocampus along with the ventricles beside them.
    odds = np.exp(atlas.ventricle_slopes * model.ventricles).astype(np.float32)
    labels, lobes = np.empty((2, len(points)), np.int16)

    def label(part: slice) -> int:
        """Returns the number of its unexplained voxels."""
        priors = priors_at(atlas, positions[part])
        best = (model.posteriors(values[part], priors) * odds[priors.classes]).argmax(axis=0)[None]
        classes = np.take_along_axis(priors.classes, best, 0)[0]
        errors = np.take_along_axis(model.residuals(values[part], priors), best, 0)[0]
        labels[part], lobes[part] = atlas.labels(positions[part], classes)
        return int(np.sum((np.abs(errors) > _UNEXPLAINED) & _IS_DEEP[classes]))

    unexplained = sum(each(label, spans(len(points), _CHUNK)))
    metrics = {"unexplained_ml": unexplained * grid.voxel_mm3 / 1000, "coarsest_mm": float(spacing.max())}
    return Segmentation(labels, lobes, metrics)
