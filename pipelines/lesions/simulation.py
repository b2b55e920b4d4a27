"""Lesions of every size and sign, added to a healthy preprocessed T1w, as another scanner might show them.

Every shape comes from random numbers, and none from a patient. White matter is 1 throughout.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from frugal_cli.mri.filters import gaussian

WHITE, VENTRICLES, CSF = (2, 41), (4, 5, 43, 44, 14, 15), 24
NUCLEI = (10, 11, 12, 13, 17, 18, 49, 50, 51, 52, 53, 54, 28, 60)
HINDBRAIN = (7, 8, 16, 46, 47)
APART_MM = 15


@dataclass
class Brain:
    """`lesions` numbers the voxels of each lesion. `mm` is the voxels' size along each axis."""

    t1w: np.ndarray
    labels: np.ndarray
    lesions: np.ndarray
    mm: np.ndarray
    grey: float
    rng: np.random.Generator

    @classmethod
    def healthy(cls, t1w, labels, mm, rng):
        grey = float(np.median(t1w[labels >= 1000]))
        return cls(t1w.copy(), labels, np.zeros(t1w.shape, np.uint8), np.asarray(mm, float), grey, rng)

    def log_uniform(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def noise(self, sigma_mm, shape=None):
        field = gaussian(self.rng.standard_normal(shape or self.t1w.shape, np.float32), sigma_mm / self.mm)
        return field / (1.48 * np.median(np.abs(field.ravel()[::7])))

    def among(self, labels):
        return np.isin(self.labels, labels)

    def distance_to(self, mask):
        return ndimage.distance_transform_edt(~mask, self.mm).astype(np.float32)

    def offsets(self, centre, reach_mm):
        """A box around a voxel, and each of its voxels' offsets in mm."""
        reach = (reach_mm / self.mm).astype(int) + 1
        ends = zip(np.maximum(centre - reach, 0), np.minimum(centre + reach + 1, self.t1w.shape), strict=True)
        box = tuple(slice(*pair) for pair in ends)
        return box, ((np.moveaxis(np.mgrid[box], 0, -1) - centre) * self.mm).astype(np.float32)

    def depth_in_blob(self, offsets, radius):
        """How far each offset lies within an ellipsoid of any shape, smooth or ragged."""
        axes = np.exp(self.rng.normal(0, self.rng.uniform(0, 0.35), 3))
        turned = offsets @ Rotation.random(rng=self.rng).as_matrix() / (axes / axes.prod() ** (1 / 3))
        raggedness = max(self.rng.uniform(-0.1, 0.3), 0)
        bumps = self.noise(radius * self.rng.uniform(0.25, 0.6), offsets.shape[:3]).clip(-2, 2)
        return radius * (1 + raggedness * bumps) - np.linalg.norm(turned, axis=-1)

    def edge(self, depth, widest_mm):
        return np.clip(0.5 + depth / max(self.rng.uniform(0, widest_mm), 1.5, self.mm.mean()), 0, 1)

    def mark(self, box, inside):
        self.lesions[box][inside & (self.lesions[box] == 0)] = self.lesions.max() + 1


def add_spot(brain, centre, diameter, faintest=1):
    """The smaller it is, the more contrast it gets."""
    rng = brain.rng
    box, offsets = brain.offsets(centre, diameter + 3)
    weight, t1w = brain.edge(brain.depth_in_blob(offsets, diameter / 2), diameter / 4), brain.t1w[box]
    tissue = (brain.labels[box] > 0) & ~np.isin(brain.labels[box], (CSF, *VENTRICLES))
    change = brain.log_uniform(faintest * np.clip(1.2 / diameter, 0.07, 0.22), 0.6)
    change = change * (1 + rng.uniform(0, 0.3) * brain.noise(2, t1w.shape))
    kind = rng.choice(["darker", "to a level", "brighter"], p=[0.45, 0.33, 0.22] if diameter < 25 else None)
    if kind == "to a level":
        target = np.minimum(t1w, np.quantile(t1w[weight > 0.5 * weight.max()], 0.75) * (1 - change))
        tissue &= target < 0.97 * t1w
    else:
        target = t1w * (1 + change if kind == "brighter" else 1 - change)
    t1w += weight * (target - t1w)
    brain.mark(box, tissue & (weight > 0.5))


def add_spots(brain, count):
    white = brain.among(WHITE)
    free = brain.distance_to(brain.lesions > 0) > 20 if brain.lesions.any() else True
    depth, to_ventricles = brain.distance_to(~white), brain.distance_to(brain.among(VENTRICLES))
    # Each site with its share of the lesions, the smallest diameter, and the contrast that the faintest need.
    masks, shares, smallest, faintest = zip(
        (depth > 3, 0.44, 4.5, 1),
        (white & (to_ventricles < 7), 0.14, 6, 1.4),
        (white & (depth <= 3), 0.1, 5, 1.5),
        (brain.among(NUCLEI), 0.18, 6, 1.1),
        (brain.among(HINDBRAIN), 0.07, 7, 1.6),
        (brain.labels >= 1000, 0.07, 9, 2.3),
        strict=True,
    )
    places, taken = [np.argwhere(mask & free) for mask in masks], np.full((1, 3), np.inf)
    for site in brain.rng.choice(len(masks), count, p=shares):
        centre = brain.rng.choice(places[site]) if len(places[site]) else None
        if centre is not None and np.linalg.norm((taken - centre) * brain.mm, axis=1).min() > APART_MM:
            taken = np.vstack([taken, centre])
            diameter = smallest[site] * (25 / smallest[site]) ** brain.rng.random() ** 1.6
            add_spot(brain, centre, diameter, faintest[site])


def add_confluent(brain):
    """Patches of white matter that run together along the ventricles."""
    rng, white = brain.rng, brain.among(WHITE)
    field = (
        brain.noise(rng.uniform(2, 4))
        + brain.noise(9)
        - brain.distance_to(brain.among(VENTRICLES)) / rng.uniform(3, 8)
    )
    field -= np.quantile(field[white], 1 - brain.log_uniform(0.005, 0.1))
    weight = np.clip(0.5 + field / rng.uniform(0.5, 1.5), 0, 1) * white
    level = 1 - (1 - brain.grey) * rng.uniform(0.5, 1.3) * (1 + 0.3 * brain.noise(3))
    brain.t1w += weight * np.minimum(level - brain.t1w, 0)
    brain.mark(..., weight > 0.5)


def _push_aside(brain, offsets, box, radius):
    """Tissue keeps its volume as it makes way for a ball. The skull stays where it is."""
    distance = np.linalg.norm(offsets, axis=-1) + 1e-3
    shift = np.cbrt(np.maximum(distance**3 - radius**3, 0)) - distance
    from_skull = np.clip(brain.distance_to(brain.labels == 0)[box] / 12, 0, 1)
    shift *= from_skull * np.clip(4 - distance / radius, 0, 1)
    sources = np.mgrid[box] + np.moveaxis(offsets * (shift / distance)[..., None] / brain.mm, -1, 0)
    brain.t1w[box] = ndimage.map_coordinates(brain.t1w, sources, order=3, mode="nearest")
    brain.labels = brain.labels.copy()
    brain.labels[box] = ndimage.map_coordinates(brain.labels, sources, order=0, mode="nearest")


def add_mass(brain):
    """A tumour with its oedema, or now and then an old infarct, of about 10 to 250 ml."""
    rng, radius = brain.rng, brain.rng.uniform(9, 30)
    cerebrum = brain.among(WHITE + NUCLEI) | (brain.labels >= 1000) & (rng.random() < 0.5)
    box, offsets = brain.offsets(rng.choice(np.argwhere(cerebrum)), 3 * radius + 10)
    infarct = rng.random() < 0.12
    if not infarct:
        _push_aside(brain, offsets, box, radius * rng.uniform(0.35, 0.85))
    t1w, labels, grey = brain.t1w[box], brain.labels[box], brain.grey
    inside, gap = (labels > 0) & ~np.isin(labels, VENTRICLES), 1 - grey
    depth = brain.depth_in_blob(offsets, radius)
    # Oedema reaches further along white matter than through the cortex.
    white = gaussian(np.isin(labels, WHITE), rng.uniform(1.5, 3) / brain.mm)
    reach = rng.uniform(0, 28) * (rng.uniform(0, 0.15) + white**2) * (1 + 0.4 * brain.noise(8, t1w.shape))
    oedema = brain.edge(depth + np.maximum(reach, 0), 7) * inside
    swollen = np.clip(t1w, grey - gap * rng.uniform(0, 1.5), 1 - gap * rng.uniform(0.2, 0.9))
    swollen -= gap * rng.uniform(0, 0.3) * np.clip(1 + depth / 12, 0, 1)
    t1w += oedema * (swollen + 0.1 * (t1w - swollen) - t1w)
    level = grey + gap * (rng.uniform(-1.6, -0.7) if infarct else rng.uniform(-0.8, 0.7))
    texture = sum(gap * rng.uniform(0.02, 0.22) * brain.noise(mm, t1w.shape) for mm in (1.5, 4))
    core = level + texture
    for chance, change in ((0.45, -rng.uniform(0.3, 1.3)), (0.2, rng.uniform(0.5, 1.6))):
        if rng.random() < chance:
            patch = np.clip(
                brain.noise(rng.uniform(2, 6), t1w.shape) + 2 * depth / radius - rng.uniform(1, 2.5), 0, 1
            )
            core += change * gap * patch
    t1w += brain.edge(depth, 9) * inside * rng.uniform(0.75, 1) * (np.maximum(core, 0.1) - t1w)
    brain.mark(box, oedema > 0.5)


def as_scanned(brain):
    """The T1w with another contrast, sharpness, bias field, noise and skull stripping."""
    rng, mask, t1w = brain.rng, brain.labels > 0, brain.t1w
    if rng.random() < 0.6:
        grey = rng.uniform(brain.grey - 0.1, 0.9)
        fluid = rng.uniform(0.25, 0.6) * grey
        t1w = np.interp(t1w, (0, 0.35 * brain.grey, brain.grey, 1, 3), (0, fluid, grey, 1, 3)).astype(
            np.float32
        )

    def blurred(sigma_mm):
        return gaussian(t1w * mask, sigma_mm / brain.mm) / np.maximum(
            gaussian(mask, sigma_mm / brain.mm), 1e-3
        )

    if (draw := rng.random()) < 0.3:
        t1w = blurred(np.eye(3)[rng.integers(3)] * rng.uniform(1, 3) + rng.uniform(0, 0.8))
    elif draw < 0.8 and brain.mm.min() > 1.5:
        # As sharp as a finer scan.
        t1w = t1w + rng.uniform(0.3, 1.2) * (t1w - blurred(1.6))
    t1w = t1w * np.exp(rng.uniform(0, 0.05) * brain.noise(30)) + rng.uniform(0, 0.015) * brain.noise(
        rng.uniform(0.5, 1.5)
    )
    if rng.random() < 0.5:
        mask = mask & (gaussian(mask & (brain.labels != CSF), 2 / brain.mm) > rng.uniform(0.05, 0.4)) | (
            brain.distance_to(~mask) > 8
        )
    return (np.maximum(t1w, 0.01) * mask).astype(np.float32)


def with_lesions(t1w, labels, mm, rng):
    """A lesioned copy of a scan, and each lesion's voxels by number. `labels` are its segmentation."""
    brain, draw = Brain.healthy(t1w, labels, mm, rng), rng.random()
    if draw < 0.5:
        add_mass(brain)
    elif draw < 0.68:
        add_confluent(brain)
    elif draw < 0.88:
        add_spot(brain, rng.choice(np.argwhere(brain.among(WHITE))), rng.uniform(25, 55), faintest=1.5)
    add_spots(brain, rng.integers(10, 25) if draw < 0.5 else rng.integers(20, 45))
    return (as_scanned(brain) if rng.random() < 0.6 else brain.t1w), brain.lesions


def with_spots(images, mm, rng):
    """A phantom's T1w, FA and MD with the same lesions in each, and each lesion's voxels by number."""
    tissue = images[0] > 0.6 * np.quantile(images[0], 0.95)
    brain = Brain(
        np.ones_like(images[0]), np.where(tissue, WHITE[0], 0), np.zeros(tissue.shape, np.uint8), mm, 0, rng
    )
    for centre in rng.choice(np.argwhere(brain.distance_to(~tissue) > 3), 25):
        add_spot(brain, centre, 6 * (40 / 6) ** rng.random() ** 1.6, faintest=1.4)
    change = np.log(np.maximum(brain.t1w, 0.1)) * tissue
    return images * np.exp([change, 2 * change, -change]), brain.lesions
