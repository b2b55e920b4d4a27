"""Brains of 3 mm with a known truth, large enough for a spatial reference to find lesions in."""

import numpy as np
from scipy import ndimage

from tests.cohorts import save, write

SHAPE, AFFINE = (40, 44, 36), np.diag([3.0, 3, 3, 1])
X, Y, Z = 3.0 * (np.indices(SHAPE) - (np.array(SHAPE)[:, None, None, None] - 1) / 2)
BRAIN = (X / 58) ** 2 + (Y / 64) ** 2 + (Z / 52) ** 2 < 1
ANATOMY = 0.85 + 0.15 * np.tanh(3 * np.cos(X / 7) * np.sin(Y / 9 + Z / 11))


def ball(x, radius):
    return BRAIN & ((X - x) ** 2 + (Y - 10) ** 2 + Z**2 < radius**2)


def smooth(rng, sigma):
    noise = ndimage.gaussian_filter(rng.standard_normal(SHAPE), sigma)
    return noise / noise.std()


SCANNER = 0.04 * smooth(np.random.default_rng(0), 2)
AGEING = -0.04 * ball(0, 20)


def brain(rng, age=50, other_scanner=False):
    years = (age - 50) / 20
    noise = 0.02 * np.exp(0.2 * years) * (rng.standard_normal(SHAPE) + smooth(rng, 1.5) / 2)
    return (ANATOMY + years * AGEING + noise + other_scanner * SCANNER) * BRAIN


def cohort(folder, name, images, **columns):
    rows = {"participant_id": [f"{name}{number}" for number in range(len(images))]}
    rows["t1w"] = [
        save(folder / f"{one}.nii", data, AFFINE)
        for one, data in zip(rows["participant_id"], images, strict=True)
    ]
    return write(folder / f"{name}.tsv", rows | {"mask": save(folder / "mask.nii", BRAIN, AFFINE)} | columns)


def dice(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())
