"""What landmark-average and landmark-detect share: checks, alignment, averaging and their tables."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from frugal_cli.geometry.landmarks import procrustes
from frugal_cli.geometry.landmarks.average import (
    OUTLIER_SCORE,
    Average,
    ShootingRound,
    average_shapes,
    outlier_scores,
)
from frugal_cli.geometry.landmarks.geodesics import ShapeTemplate, Shot
from frugal_cli.geometry.landmarks.kernels import CONIC, Kernel, separations
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.landmarks.collection import LandmarkSet
from frugal_cli.io.landmarks.markups import write_markups
from frugal_cli.io.landmarks.specimen import AXES
from frugal_cli.io.landmarks.tps import write_tps
from frugal_cli.options.shared import LandmarkOptions
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, RunError, listing
from frugal_cli.runtime.messages import log, warn
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.shooting import Shooting

OUTPUTS = ("average.tsv", "average.mrk.json", "average.tps", "aligned.tsv", "momenta.tsv", "subjects.tsv")
_SAME_PLACE = 1e-9
_STIFF_CONDITION = 1e6
_WORST_CONDITION = 1e11
_REMEDY = "Check for swapped or misplaced landmarks and for mixed units, or use a smaller --kernel-width."


def _require_apart(landmarks: LandmarkSet) -> None:
    clashes = []
    for name, shape in zip(landmarks.ids, landmarks.shapes, strict=True):
        together = np.triu(separations(shape) <= _SAME_PLACE * procrustes.radius(shape), 1)
        if together.any():
            first, second = np.argwhere(together)[0]
            clashes.append(f"{name} (landmarks {landmarks.labels[first]} and {landmarks.labels[second]})")
    if clashes:
        raise InputError(
            f"{landmarks.source}: two landmarks are at the same place in {listing(clashes)}, and no smooth "
            "deformation can join or part them. Correct them, or remove one of the two from every subject."
        )


def _choose_kernel(alignment: procrustes.Superimposition, width: float | None, order: float) -> Kernel:
    radii = procrustes.radius(alignment.shapes)
    radius, median_shape = float(np.median(radii)), alignment.shapes[np.argsort(radii)[len(radii) // 2]]
    # Smoother kernels reach further at the same width.
    kernel = Kernel(radius * CONIC / order if width is None else width / alignment.unit, order)
    given, actual = kernel.width * alignment.unit, radius * alignment.unit
    sizes = f"The kernel is {given:.4g} wide, and the shapes' radius is {actual:.4g}."
    if kernel.width < 1e-6 * radius:
        raise InputError(f"{sizes} Give --kernel-width in the landmarks' units, or leave it out.")
    matrix = kernel.matrix(median_shape)
    spectrum = np.linalg.eigvalsh(matrix)
    if not spectrum[0] * _WORST_CONDITION > spectrum[-1]:
        raise InputError(
            f"{sizes} It cannot tell the closest landmarks apart. Lower --kernel-width or --kernel-order."
        )
    if spectrum[0] * _STIFF_CONDITION < spectrum[-1]:
        warn(
            "kernel-too-wide",
            f"{sizes} It barely tells the closest landmarks apart, so shooting may be slow or fail.",
        )
    if np.triu(matrix, 1).max() < 0.01:
        warn("kernel-too-narrow", f"{sizes} No landmark feels another, so momenta are plain displacements.")
    return kernel


def momenta_of(shots: Sequence[Shot]) -> Array:
    """(subjects, landmarks, dim), NaN for a shot that missed."""
    return np.array(
        [shot.momenta if shot.converged else np.full_like(shot.momenta, np.nan) for shot in shots]
    )


def _hamiltonian_drift(template: ShapeTemplate, shot: Shot) -> float:
    """The relative change along the geodesic, which exact integration would keep at 0."""
    if not shot.converged:
        return np.nan
    if not (start := float(template.hamiltonian(shot.momenta))):
        return 0.0
    end, momenta = template.shoot(shot.momenta, shot.steps)
    return abs(float(np.vdot(momenta, template.kernel.matrix(end) @ momenta)) / (2 * start) - 1)


def by_axis(vectors: Array, prefix: str = "") -> dict[str, Array]:
    return {prefix + axis: vectors[..., i].ravel() for i, axis in enumerate(AXES[: vectors.shape[-1]])}


class LandmarkStudy:
    """The subjects, checked and aligned, with the kernel in the aligned shapes' units.

    `groups` has each subject's group. The alignment does not look at them, so it cannot favour one.
    """

    def __init__(
        self, run: Run, landmarks: LandmarkSet, groups: Sequence[str | None], options: LandmarkOptions
    ) -> None:
        _require_apart(landmarks)
        self.run, self.landmarks, self.groups = run, landmarks, groups
        self.robust = options.weights == "robust"
        self.alignment = procrustes.align_shapes(landmarks.shapes, options.align)
        self.shapes, self.mirrored = self.alignment.shapes, procrustes.mirrored(landmarks.shapes)
        if self.mirrored.any():
            warn(
                "mirrored-subjects",
                f"These subjects look mirrored: {listing(compress(landmarks.ids, self.mirrored))}. "
                "They are used as they are; check their left and right, and the signs of their axes.",
            )
        self.kernel = _choose_kernel(self.alignment, options.kernel_width, options.kernel_order)

    def average(self, shooting: Shooting, count: int) -> tuple[Average, list[Shot]]:
        """The average of the first `count` subjects, and the shots from it to everyone."""
        log.info("Averaging %d subject(s)", count)
        average = average_shapes(
            self.shapes[:count],
            self.kernel,
            robust=self.robust,
            shoot=shooting.shoot,
            on_step=shooting.show_step,
        )
        if not average.weights.any():
            raise RunError(f"No geodesic reached any subject of {self.landmarks.source}. {_REMEDY}")
        if not average.converged:
            raise RunError(
                f"The average did not converge: after {len(average.steps)} iterations it still moves by "
                f"{average.steps[-1]:.2g} of its radius. {_REMEDY} --weights robust also helps against "
                "outliers."
            )
        others = self.shapes[count:]
        shots = average.shots + (
            shooting.shoot(ShootingRound(average.template, others)) if len(others) else []
        )
        missed = compress(self.landmarks.ids, (not shot.converged for shot in shots))
        reason = f"Shooting did not reach it, even with smaller steps, so it is left out. {_REMEDY}"
        self.run.record_failures(dict.fromkeys(missed, reason))
        return average, shots

    def _subjects_table(self, average: Average, shots: Sequence[Shot], by_group: bool) -> dict[str, Any]:
        momenta = momenta_of(shots)
        hamiltonians = average.template.hamiltonian(momenta)
        distances, scores = np.sqrt(2 * hamiltonians), np.empty(len(shots))
        peers = np.array(self.groups) if by_group else np.zeros(len(shots))
        for group in np.unique(peers):
            scores[peers == group] = outlier_scores(distances[peers == group], average.template.radius)
        strongest = np.linalg.norm(momenta, axis=2).argmax(axis=1)
        return {
            "participant_id": self.landmarks.ids,
            **({"group": self.groups} if any(self.groups) else {}),
            "distance": distances,
            "hamiltonian": hamiltonians,
            "weight": np.pad(average.weights, (0, len(shots) - len(average.weights))),
            "outlier": scores > OUTLIER_SCORE,
            "outlier_score": scores,
            "strongest_landmark": [
                self.landmarks.labels[i] if d > 0 else None for i, d in zip(strongest, distances, strict=True)
            ],
            "mirrored": self.mirrored,
            "centroid_size": procrustes.centroid_size(self.landmarks.shapes),
            "converged": [shot.converged for shot in shots],
            "hamiltonian_drift": np.array([_hamiltonian_drift(average.template, shot) for shot in shots]),
        }

    def save(self, average: Average, shots: Sequence[Shot], *, by_group: bool) -> dict[str, Any]:
        """Write the outputs and the metrics, and return subjects.tsv. `by_group` seeks outliers in groups."""
        run, ids, labels, shape = self.run, self.landmarks.ids, self.landmarks.labels, average.template.shape
        subjects = self._subjects_table(average, shots, by_group)
        write_table(run.output("average.tsv"), {"landmark": labels, **by_axis(shape)})
        placed = shape * self.alignment.unit + self.alignment.origin
        write_markups(run.output("average.mrk.json"), placed, labels)
        write_tps(run.output("average.tps"), {"average": placed})
        keys = {"participant_id": [name for name in ids for _ in labels], "landmark": labels * len(ids)}
        write_table(run.output("aligned.tsv"), {**keys, **by_axis(self.shapes)})
        write_table(run.output("momenta.tsv"), {**keys, **by_axis(momenta_of(shots))})
        write_table(run.output("subjects.tsv"), subjects)
        if outliers := list(compress(ids, subjects["outlier"])):
            robust = "" if self.robust else ", or use --weights robust"
            warn(
                "outlying-subjects",
                f"Outliers, far from the average: {listing(outliers, 50)}. Check their landmarks{robust}.",
            )
        run.metrics |= {
            "subjects": len(ids),
            "landmarks": len(labels),
            "dimensions": shape.shape[1],
            "kernel_width": self.kernel.width * self.alignment.unit,
            "unit": self.alignment.unit,
            "converged": average.converged and all(shot.converged for shot in shots),
            "iterations": len(average.steps),
            "last_step": average.steps[-1],
            "retried": sum(shot.retries > 0 for shot in shots),
            "largest_miss": max(shot.miss for shot in shots if shot.converged),
            "hamiltonian_drift": np.nanmax(subjects["hamiltonian_drift"]),
            "median_distance": np.nanmedian(subjects["distance"]),
            "outliers": outliers,
            "mirrored": list(compress(ids, self.mirrored)),
        }
        return subjects
