"""Clusters of flagged voxels (touching by face, edge or corner) and their corrected p-values."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.union_find import join, number_components
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, subscripts
from frugal_cli.runtime.jit import kernel

# Beyond the heaviest control, p follows the tail of the others, down to this share of the smallest rank.
MIN_FOR_TAIL, _TAIL_FLOOR = 10, 0.1


@kernel(allocates=False)
def _link(indices: Array, nx: int, ny: int, labels: Array) -> None:
    """Join each flagged voxel to its earlier neighbours. They are too few for a pass over the volume."""
    for dy, dz in ((0, 0), (-1, 0), (-1, -1), (0, -1), (1, -1)):
        first, line, y = 0, -nx, 0
        for i in range(len(indices)):
            if indices[i] >= line + nx:
                line, y = indices[i] // nx * nx, indices[i] // nx % ny
            x = indices[i] - line
            if not 0 <= y + dy < ny:
                continue
            beside = indices[i] + (dy + dz * ny) * nx
            while first < i and indices[first] < beside - (x > 0):
                first += 1
            j = first
            while j < i and indices[j] <= beside + (x < nx - 1):
                join(labels, i, j)
                j += 1
    number_components(labels)


def label_clusters(indices: Array, grid: Grid) -> Array:
    """The cluster, from 0, of each voxel. `indices` are flat, in Fortran order, and rising."""
    labels = np.arange(len(indices))
    _link(indices.astype(np.int64, copy=False), grid.shape[0], grid.shape[1], labels)
    return labels


def describe_clusters(
    indices: Array, scores: Array, labels: Array, grid: Grid
) -> tuple[dict[str, Array], Array]:
    """Each cluster's size, peak and centre in world millimetres, and which of the voxels is its peak."""
    sizes = np.bincount(labels)
    peaks = Clusters(np.arange(len(labels)), scores, labels, sizes).peaks
    world = grid.to_world(subscripts(indices, grid).T)
    columns = {"voxels": sizes, "volume_mm3": (sizes * grid.voxel_mm3).round(3)}
    columns |= {f"peak_{name}": world[peaks, axis].round(2) + 0 for axis, name in enumerate("xyz")}
    for axis, name in enumerate("xyz"):
        columns[f"centre_{name}"] = (np.bincount(labels, world[:, axis]) / sizes).round(2) + 0
    columns["peak_score"] = scores[peaks].astype(float).round(5)
    columns["mean_score"] = (np.bincount(labels, scores) / sizes).round(5)
    return columns, peaks


@dataclass(frozen=True, eq=False)
class Clusters:
    """The `voxels` whose `scores` are above a threshold, with their cluster's label.

    A cluster's mass is the integral of score − threshold, in mm³.
    """

    voxels: Array
    scores: Array
    labels: Array
    masses: Array

    @classmethod
    def above(cls, scores: Array, threshold: float, indices: Array, grid: Grid) -> "Clusters":
        voxels = np.flatnonzero(scores > threshold)
        labels = label_clusters(indices[voxels], grid)
        return cls(
            voxels, scores[voxels], labels, np.bincount(labels, scores[voxels] - threshold) * grid.voxel_mm3
        )

    @property
    def peak_scores(self) -> Array:
        highest = np.zeros(len(self.masses), self.scores.dtype)
        np.maximum.at(highest, self.labels, self.scores)
        return highest

    @property
    def peaks(self) -> Array:
        """The voxel at each cluster's peak."""
        peaks, top = np.zeros(len(self.masses), int), self.scores == self.peak_scores[self.labels]
        peaks[self.labels[top]] = self.voxels[top]
        return peaks


def largest_masses(scores: Array, indices: Array, grid: Grid, levels: Array) -> Array:
    """The largest cluster mass at each of the rising cluster-forming `levels`.

    Where over a quarter of the voxels are above a level, nearly all of them touch. They are then
    taken as one cluster, which saves most of the work and can only raise a p-value.
    """
    ranked = np.sort(scores)
    counts = len(ranked) - np.searchsorted(ranked, levels, "right")
    largest = np.r_[0, np.cumsum(ranked[::-1], dtype=float)][counts] - counts * levels
    for step in np.flatnonzero((counts > 1) & (counts <= len(ranked) / 4)):
        above = np.flatnonzero(scores > levels[step])
        scores, indices = scores[above], indices[above]
        largest[step] = np.bincount(label_clusters(indices, grid), scores - levels[step]).max()
    return np.asarray(largest * grid.voxel_mm3)


def corrected_p(masses: Array, null: Array) -> Array:
    """The chance that a healthy subject has a heavier cluster anywhere, from n controls' heaviest ones.

    It is the rank among them over n + 1, interpolated so that the level is met rather than undershot,
    and so never below 1 / (n + 1).
    """
    if not len(null):
        return np.full(len(masses), np.nan)
    ranks = np.arange(len(null) + 1, 0, -1) / (len(null) + 1)
    return np.where(masses > 0, np.interp(np.log1p(masses), np.log1p(np.r_[0, np.sort(null)]), ranks), 1.0)


def p_with_tail(masses: Array, null: Array) -> Array:
    """`corrected_p`, continued past the heaviest control by an exponential tail in the log of the mass."""
    p, logs = corrected_p(masses, null), np.log1p(np.sort(null))
    if len(null) < MIN_FOR_TAIL:
        return p
    count = len(null) // 2
    total = max((logs[-count:] - logs[-count - 1]).sum(), 1e-6)
    # This is the predictive tail, which allows for the error of its own scale.
    tail = (1 + np.maximum(np.log1p(masses) - logs[-1], 0) / total) ** -count
    return np.asarray(p * np.maximum(tail, _TAIL_FLOOR))
