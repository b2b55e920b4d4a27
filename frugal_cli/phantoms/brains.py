"""Brain-like T1w, FA and MD maps on a template's grid, with nuclei and known lesions.

Subjects differ by a smooth warp that stands for the error of registration, by their tissues' values,
by a gain field on the T1w, and by noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from frugal_cli.mri.registration.template import MniTemplate
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, voxel_positions

FEATURES = ("t1w", "fa", "md")
# T1w relative to white matter, FA, and MD in mm²/s.
_CSF, _GREY, _WHITE = np.array([[0.25, 0.06, 2.6e-3], [0.66, 0.15, 0.86e-3], [1.0, 0.48, 0.72e-3]])
_NOISE = np.array([0.025, 0.03, 0.04e-3])
# The relative change of each feature in a lesion of contrast 1.
_LESION = np.array([-1.0, -2.0, 1.0])
_WARP_MM = 1.0
_LESION_DEPTH_MM = 10.0
# Ellipsoids near the right-hand nuclei: centre and half axes in MNI mm, then T1w, FA and MD.
NUCLEI = {
    "Pu": ((26, 2, 0), (5, 15, 10), (0.80, 0.16, 0.70e-3)),
    "Ca": ((13, 11, 10), (5, 11, 9), (0.72, 0.17, 0.74e-3)),
    "NAC": ((9, 10, -8), (4, 5, 4), (0.68, 0.14, 0.78e-3)),
    "EXA": ((17, -1, -12), (6, 4, 4), (0.72, 0.22, 0.80e-3)),
    "GPe": ((20, -2, 0), (3, 9, 6), (0.90, 0.27, 0.72e-3)),
    "GPi": ((16, -6, -4), (3, 5, 4), (0.92, 0.32, 0.72e-3)),
    "SNr": ((10, -17, -13), (4, 6, 4), (0.88, 0.45, 0.68e-3)),
}
STRUCTURES = dict(enumerate((f"{name}_{side}" for name in NUCLEI for side in "LR"), 1))
# The nuclei that Parkinson's disease changes.
NIGRA_AND_PALLIDUM = [label for label, name in STRUCTURES.items() if name[:3] in ("SNr", "GPe", "GPi")]


@dataclass(frozen=True)
class Lesions:
    """Balls in which T1w falls by the share `contrast`, FA by twice that, and MD rises by it."""

    count: int
    radius_mm: float
    contrast: float


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What subjects share. `points` are those of `volume[mask]`; lesions lie at `lesion_centres`."""

    template: MniTemplate
    grid: Grid
    mask: Array
    points: Array
    lesion_centres: Array

    @classmethod
    def of(cls, template: MniTemplate, resolution_mm: float) -> "Anatomy":
        brain = template.brain
        inside = voxel_positions(brain.grid, brain.data > 0.5)
        low, high = inside.min(axis=0) - 8, inside.max(axis=0) + 8
        affine = np.diag([resolution_mm] * 3 + [1.0])
        affine[:3, 3] = np.floor(low)
        grid = Grid(tuple(int(size) + 1 for size in (high - low) // resolution_mm), affine, brain.grid.space)
        mask = (brain.at(voxel_positions(grid)) > 0.5).reshape(grid.shape)
        depth = ndimage.distance_transform_edt(brain.data > 0.5, sampling=brain.grid.spacing)
        centres = voxel_positions(brain.grid, (depth > _LESION_DEPTH_MM) & (template.white.data > 0.5))
        return cls(template, grid, mask, voxel_positions(grid, mask), centres)

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.grid.shape, values.dtype, order="F")
        volume[self.mask] = values
        return volume


@dataclass(frozen=True, eq=False)
class SimulatedBrain:
    """`features` (3, voxels), and the nucleus and the lesion flag of each voxel of the anatomy's mask."""

    features: Array
    labels: Array
    lesion: Array


def _smooth_field(points: Array, spacing_mm: float, channels: int, rng: np.random.Generator) -> Array:
    """Noise (points, channels) of about unit spread, which changes over `spacing_mm`."""
    size = int(260 // spacing_mm) + 2
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = -130 - rng.uniform(0, spacing_mm, 3)
    knots = 1.8 * rng.standard_normal((size, size, size, channels), np.float32)
    return Volume(knots, Grid((size,) * 3, affine)).at(points)


def _add_nuclei(features: Array, points: Array, rng: np.random.Generator) -> Array:
    labels = np.zeros(len(points), np.int16)
    central = np.flatnonzero((np.abs(points) < 35).all(axis=1))
    folded = np.column_stack([np.abs(points[central, 0]), points[central, 1:]])
    for number, (centre, half_axes, values) in enumerate(NUCLEI.values()):
        radius = np.linalg.norm((folded - centre) / half_axes, axis=1)
        share = np.clip((1.2 - radius) / 0.4, 0, 1)[:, None]
        features[central] += share * (values * rng.normal(1, 0.015, 3) - features[central])
        inside = central[radius < 1]
        labels[inside] = 2 * number + 1 + (points[inside, 0] > 0)
    return labels


def simulate_brain(
    anatomy: Anatomy, lesions: Lesions | None, rng: np.random.Generator, change: tuple[float, float] = (0, 0)
) -> SimulatedBrain:
    """FA and MD `change` by these shares in the nigra and the pallidum, which then count as lesion."""
    template = anatomy.template
    points = anatomy.points + _WARP_MM * _smooth_field(anatomy.points, 12, 3, rng)
    grey, white = (one.at(points)[:, None] for one in (template.grey, template.white))
    csf_values, grey_values, white_values = np.array([_CSF, _GREY, _WHITE]) * rng.normal(1, 0.012, (3, 3))
    # Tracts make FA vary over the white matter, in the same way in everyone.
    tracts = 1 + _smooth_field(points, 14, 1, np.random.default_rng(0)) * [0, 0.2, -0.03]
    features = (
        grey * grey_values + white * white_values * tracts + np.maximum(1 - grey - white, 0) * csf_values
    )
    labels = _add_nuclei(features, points, rng)
    lesion = np.zeros(len(points), bool)
    if lesions:
        for centre in rng.choice(anatomy.lesion_centres, lesions.count):
            lesion |= np.linalg.norm(anatomy.points - centre, axis=1) <= lesions.radius_mm
        features[lesion] *= 1 + lesions.contrast * _LESION
    if any(change):
        nuclei = np.isin(labels, NIGRA_AND_PALLIDUM)
        features[nuclei, 1:] *= np.add(1, change)
        lesion |= nuclei
    features *= 1 + 0.012 * _smooth_field(anatomy.points, 10, 3, rng)
    features[:, :1] *= 1 + 0.02 * _smooth_field(anatomy.points, 90, 1, rng)
    features = np.abs(features + _NOISE * rng.standard_normal(features.shape))
    features[:, 1] = np.minimum(features[:, 1], 1)
    return SimulatedBrain(features.T.astype(np.float32), labels, lesion)
