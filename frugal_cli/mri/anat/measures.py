"""What is measured in each structure: its volume, each feature's average, and their asymmetry."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.nomenclature import CLASSES, CORTEX, CSF, GYRI, NAMES, split_side
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel
from frugal_cli.runtime.spare_cores import each

# A structure and a measure.
Key = tuple[str, str]
Measures = dict[Key, float]
VOLUME, ASYMMETRY = "volume_mm3", "asymmetry_"
HEAD_SIZE = ("Head-Size", VOLUME)
# The columns of a cohort that hold structures.
LABEL_IMAGES = ("segmentation", "wm_lobes", "labels")
# A feature must cover this share of a structure to have an average there.
_MIN_COVERAGE = 0.5
# Values are clipped at this many mean absolute deviations, which is 1.35 SDs (Huber 1964).
_CLIP, _STEPS = 1.88, 10


@kernel(allocates=False)
def _interior_weights(labels: Array, indices: Array, strides: Array, out: Array) -> None:
    """Halved by each face that a voxel shares with another structure, whose signal it is likely to hold."""
    for n in range(len(indices)):
        at, weight = indices[n], 1.0
        if labels[at] <= 0:
            continue
        for stride in strides:
            for beside in (at - stride, at + stride):
                if not 0 <= beside < len(labels) or labels[beside] != labels[at]:
                    weight /= 2
        out[n] = weight


@kernel(fast=True, allocates=False)
def _robust_mean(values: Array, weights: Array) -> float:
    """Huber's M-estimate, with its scale fitted alongside."""
    mean, limit = 0.0, np.inf
    for step in range(_STEPS):
        total = shift = size = 0.0
        for n in range(len(values)):
            deviation = values[n] - mean
            deviation = deviation if deviation < limit else limit
            deviation = deviation if deviation > -limit else -limit
            total += weights[n]
            shift += weights[n] * deviation
            size += weights[n] * abs(deviation)
        mean += shift / total
        # The first step's deviations are from 0, so they say nothing of the spread.
        limit = _CLIP * size / total if step else np.inf
    return mean


@dataclass(frozen=True, eq=False)
class Voxels:
    """Each of the `features` has a value, or NaN, at these flat `indices` of a C-ordered volume."""

    indices: Array
    features: Mapping[str, Array]
    voxel_mm3: float

    def measure(self, labels: Array, names: Mapping[int, str], expected: Iterable[int] = ()) -> Measures:
        """Of the structures in a volume of `labels`. The `expected` ones have a volume of 0 if absent."""
        # NumPy sorts 16-bit integers by radix, which is several times quicker.
        flat = labels.ravel()
        if flat.dtype != np.int16:
            flat = np.maximum(flat, 0).astype(np.int16 if flat.max() < 2**15 else np.int64)
        present, sizes = np.unique(flat[flat > 0], return_counts=True)
        own = flat[self.indices]
        inside, weights = np.flatnonzero(own > 0), np.empty(len(own), np.float32)
        _interior_weights(flat, self.indices, np.array([labels[0].size, labels.shape[2], 1]), weights)
        inside = inside[np.argsort(own[inside], kind="stable")]
        members = np.split(inside, np.searchsorted(own[inside], present[1:]))
        found: dict[int, dict[str, float]] = {label: {VOLUME: 0.0} for label in expected if label > 0}
        for label, size, voxels in zip(present.tolist(), sizes, members, strict=False):
            found[label] = {VOLUME: size * self.voxel_mm3}
            for feature, values in self.features.items():
                known = voxels[~np.isnan(values[voxels])]
                if len(known) >= _MIN_COVERAGE * size:
                    found[label][feature] = _robust_mean(values[known].astype(np.float32), weights[known])
        # Names may repeat in a user's table, and then the later ones take their label too.
        unique: dict[str, int] = {}
        for label in sorted(found):
            name = names.get(label) or str(label)
            unique[f"{name} ({label})" if name in unique else name] = label
        return {(name, key): value for name, label in unique.items() for key, value in found[label].items()}

    def measure_segmentation(self, labels: Array) -> Measures:
        """The CSF around the brain is left out, since its volume is only the mask's."""
        expected = [label for one in CLASSES for label in one.names()]
        measures = self.measure(labels * (labels != CSF.left), NAMES, set(expected) - {CSF.left})
        for side in ("left", "right"):
            whole, *gyri = (NAMES[getattr(one, side)] for one in (CORTEX, *GYRI))
            volumes = {name: measures.get((name, VOLUME), 0) for name in (whole, *gyri)}
            total = measures[whole, VOLUME] = sum(volumes.values())
            for feature in self.features:
                parts = [name for name in volumes if (name, feature) in measures]
                means, weights = (
                    [measures[name, feature] for name in parts],
                    [volumes[name] for name in parts],
                )
                if parts and sum(weights) >= _MIN_COVERAGE * total:
                    measures[whole, feature] = float(np.average(means, weights=weights))
        return measures


def _asymmetries(measures: Measures) -> Measures:
    """100 (left − right) / their mean, under the structure's name without its side."""
    sides: dict[Key, dict[str | None, float]] = {}
    for (structure, measure), value in measures.items():
        name, side = split_side(structure)
        sides.setdefault((name, ASYMMETRY + measure.removesuffix("_mm3")), {})[side] = value
    pairs = {key: (own.get("left", -1), own.get("right", -1)) for key, own in sides.items()}
    return {key: 200 * (a - b) / (a + b) for key, (a, b) in pairs.items() if min(a, b) >= 0 < a + b}


def measure_brain(
    voxels: Voxels, images: Mapping[str, Array], names: Mapping[int, str], head_size_mm3: float
) -> Measures:
    """From any of LABEL_IMAGES. `names` are those of the last, since the others have FreeSurfer's."""
    if not images:
        return {}
    methods: dict[str, Callable[[Array], Measures]] = {
        "segmentation": voxels.measure_segmentation,
        "wm_lobes": lambda lobes: voxels.measure(lobes, NAMES),
    }
    measures = {HEAD_SIZE: head_size_mm3}
    for found in each(lambda kind: methods[kind](images[kind]), filter(images.__contains__, methods)):
        measures |= found
    if "labels" in images:
        taken = {structure for structure, _ in measures}
        names = {label: f"{name}-atlas" if name in taken else name for label, name in names.items()}
        measures |= voxels.measure(images["labels"], names, names)
    return {key: float(f"{value:.7g}") for key, value in (measures | _asymmetries(measures)).items()}


def measure_columns(measures: Measures) -> dict[str, list[str] | Array]:
    structures, names = ([key[part] for key in measures] for part in (0, 1))
    return {"structure": structures, "measure": names, "value": np.array(list(measures.values()), float)}
