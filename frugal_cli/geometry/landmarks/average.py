"""The average of landmark shapes, and the momenta from it (Huzurbazar, Kuang and Lee, Algorithm 1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.geometry.landmarks.geodesics import MISS_TOLERANCE, Shot, Template
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import log
from frugal_cli.runtime.workers import SERIAL, Workers

WEIGHTS = ("equal", "robust")
# The average has converged when its RMS step, in radii, is below this.
STEP_TOLERANCE = 1e-7
MAX_ITERATIONS = 100
OUTLIER_SCORE = 3.5
_SUBJECTS_A_PIECE = 8
_FAILURES_ALLOWED = 2
_PAIRS_WORTH_PROGRESS = 5_000_000


@dataclass(frozen=True, eq=False)
class Average:
    """`steps` has the size of each iteration's step. A subject whose shot failed has weight 0."""

    template: Template
    shots: list[Shot]
    weights: Array
    steps: list[float]
    converged: bool


def shoot_all(
    template: Template,
    shapes: Array,
    guesses: Sequence[Shot | None] | None = None,
    *,
    tolerance: float = MISS_TOLERANCE,
    workers: Workers = SERIAL,
) -> list[Shot]:
    """Log of each of (subjects, landmarks, dim)."""

    def shoot_piece(first: int) -> list[Shot]:
        rows = range(first, min(first + _SUBJECTS_A_PIECE, len(shapes)))
        return [template.log(shapes[row], guesses[row] if guesses else None, tolerance) for row in rows]

    pieces = workers.map(shoot_piece, range(0, len(shapes), _SUBJECTS_A_PIECE), where="here")
    return [shot for piece in pieces for shot in piece]


def median_weights(points: Array, resolution: float) -> Array:
    """Weights that sum to 1 and combine the rows of `points` into their geometric median.

    Weiszfeld's weights are 1/distance. Rows within `resolution` of the estimate would divide by
    zero; they hold it back by their number instead (Vardi and Zhang 2000).
    """
    weights = np.full(len(points), 1 / len(points))
    for _ in range(1000):
        offsets = points - weights @ points
        distances = np.linalg.norm(offsets, axis=1)
        met = distances <= resolution
        if met.all():
            break
        pulls = np.where(met, 0, 1 / np.maximum(distances, resolution))
        previous, weights = weights, pulls / pulls.sum()
        if met.any():
            held = met.sum() / max(float(np.linalg.norm(pulls @ offsets)), met.sum())
            weights = (1 - held) * weights + held * met / met.sum()
        if np.linalg.norm((weights - previous) @ points) <= resolution / 100:
            break
    return weights


def _weigh(template: Template, shots: list[Shot], robust: bool) -> tuple[Array, Array]:
    """Each subject's weight, and the weighted mean momentum."""
    hit = np.array([shot.converged for shot in shots])
    weights = hit / max(hit.sum(), 1)
    momenta = np.array([shot.momenta for shot in shots])[hit]
    if robust and hit.any():
        # In these coordinates the kernel's metric is Euclidean.
        flat = (template.factor.T @ momenta).reshape(len(momenta), -1)
        weights[hit] = median_weights(flat, MISS_TOLERANCE * template.radius)
    return weights, np.tensordot(weights[hit], momenta, 1)


def _first_guess(shapes: Array, robust: bool) -> Array:
    """The flat median or mean. A wild subject is kept out, or it would spoil everyone's first shot."""
    flat = shapes.reshape(len(shapes), -1)
    median = median_weights(flat, 1e-6 * float(np.median(shapes.std(axis=1).max(axis=1)))) @ flat
    distances = np.linalg.norm(flat - median, axis=1)
    guess = median if robust else flat[distances <= 10 * np.median(distances)].mean(axis=0)
    return np.asarray(guess.reshape(shapes.shape[1:]))


def average_shapes(
    shapes: Array, kernel: Kernel, *, robust: bool = False, workers: Workers = SERIAL
) -> Average:
    """The shape from which the weighted mean momentum to (subjects, landmarks, dim) is zero.

    Equal weights minimise the sum of squared geodesic distances, and robust ones the sum of distances.
    """
    template = Template(_first_guess(shapes, robust), kernel)
    shots = [Shot(template.inverse @ (shape - template.shape)) for shape in shapes]
    failures = np.zeros(len(shapes), int)
    steps: list[float] = []
    tolerance, stride = 1e-4, 1.0
    tell = log.info if len(shapes) * shapes.shape[1] ** 2 > _PAIRS_WORTH_PROGRESS else log.debug
    while True:
        rows = np.flatnonzero(failures < _FAILURES_ALLOWED)
        found = shoot_all(
            template, shapes[rows], [shots[row] for row in rows], tolerance=tolerance, workers=workers
        )
        for row, shot in zip(rows, found, strict=True):
            shots[row] = replace(shot, retries=max(shot.retries, shots[row].retries))
            failures[row] += not shot.converged
        weights, mean = _weigh(template, shots, robust)
        steps.append(template.separation(template.matrix @ mean, np.zeros_like(mean)))
        tell("Iteration %d: the average moves by %.2g of its radius", len(steps), steps[-1])
        converged = steps[-1] <= STEP_TOLERANCE and tolerance == MISS_TOLERANCE
        if converged or len(steps) >= MAX_ITERATIONS or not weights.any():
            return Average(template, shots, weights, steps, converged and bool(weights.any()))
        if len(steps) > 1 and steps[-1] > max(steps[-2], 10 * tolerance):
            stride = max(stride / 2, 1 / 16)
        # Early shots need only be as exact as the template is.
        rough = steps[-1] > 100 * STEP_TOLERANCE and len(steps) < MAX_ITERATIONS - 1
        tolerance = min(tolerance, steps[-1] / 300) if rough else MISS_TOLERANCE
        template = Template(template.exp(stride * mean), kernel)
        shots = [
            replace(shot, momenta=shot.momenta - stride * mean)
            if shot.converged
            else Shot(template.inverse @ (shape - template.shape), miss=shot.miss, retries=shot.retries)
            for shot, shape in zip(shots, shapes, strict=True)
        ]


def outlier_scores(distances: Array, radius: float) -> Array:
    """Robust z-scores of log distance (Iglewicz and Hoaglin 1993); NaN for fewer than four subjects.

    The spread is taken as at least 15%, so that a very even group has no outliers by a hair, and
    distances that are mere rounding beside the shapes' `radius` count as equal.
    """
    logs = np.log(np.maximum(distances, 1e-5 * radius))
    if np.isfinite(logs).sum() < 4:
        return np.full(len(distances), np.nan)
    logs -= np.nanmedian(logs)
    return np.asarray(logs / max(1.4826 * float(np.nanmedian(np.abs(logs))), 0.15))
