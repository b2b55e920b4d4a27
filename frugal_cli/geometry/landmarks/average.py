"""The average of landmark shapes, and the momenta from it (Huzurbazar, Kuang and Lee, Algorithm 1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.geometry.landmarks.geodesics import MISS_TOLERANCE, ShapeTemplate, Shot
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.mixing import AndersonMixer
from frugal_cli.runtime.arrays import SD_PER_MAD, Array
from frugal_cli.runtime.workers import SERIAL, Workers

# The average has converged when its RMS step, in radii, is below this.
STEP_TOLERANCE = 1e-7
MAX_ITERATIONS = 100
OUTLIER_SCORE = 3.5
# Small shapes are handed to a thread several at a time.
_PAIRS_PER_TASK = 10_000
_FAILURES_ALLOWED = 2
_FIRST_TOLERANCE = 1e-4
_SECANTS = 6


@dataclass(frozen=True, eq=False)
class Average:
    """`steps` has the size of each iteration's step. A subject whose shot failed has weight 0."""

    template: ShapeTemplate
    shots: list[Shot]
    weights: Array
    steps: list[float]
    converged: bool


@dataclass(frozen=True, eq=False)
class ShootingRound:
    """A shot at each of (subjects, landmarks, dim), with the options of `ShapeTemplate.log`."""

    template: ShapeTemplate
    shapes: Array
    guesses: Sequence[Shot] = ()
    tolerance: float = MISS_TOLERANCE
    check: bool = True

    def shoot(self, workers: Workers = SERIAL) -> list[Shot]:
        count = len(self.shapes)
        size = max(1, _PAIRS_PER_TASK // len(self.template.shape) ** 2)

        def shoot_one(row: int) -> Shot:
            guess = self.guesses[row] if self.guesses else None
            return self.template.log(self.shapes[row], guess, self.tolerance, check=self.check)

        def shoot_some(first: int) -> list[Shot]:
            return [shoot_one(row) for row in range(first, min(first + size, count))]

        return [
            shot for some in workers.map(shoot_some, range(0, count, size), where="here") for shot in some
        ]


def median_weights(points: Array, resolution: float) -> Array:
    """Weights that sum to 1 and combine the rows of `points` into their geometric median.

    Weiszfeld's weights are 1/distance. Rows within `resolution` of the estimate would divide by
    zero, so they damp the step instead (Vardi and Zhang 2000).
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


def _weigh(template: ShapeTemplate, shots: list[Shot], robust: bool) -> tuple[Array, Array]:
    """Each subject's weight, and the weighted mean momentum."""
    hit = np.array([shot.converged for shot in shots])
    weights = hit / max(hit.sum(), 1)
    momenta = np.array([shot.momenta for shot in shots])[hit]
    if robust and hit.any():
        # In these coordinates the kernel's metric is Euclidean.
        flat = (template.factor.T @ momenta).reshape(len(momenta), -1)
        weights[hit] = median_weights(flat, MISS_TOLERANCE * template.radius)
    return weights, np.tensordot(weights[hit], momenta, 1)


def _initial_shape(shapes: Array, robust: bool) -> Array:
    """The Euclidean median or mean. A gross outlier is left out, or it would spoil every first shot."""
    flat = shapes.reshape(len(shapes), -1)
    median = median_weights(flat, 1e-6 * float(np.median(shapes.std(axis=1).max(axis=1)))) @ flat
    distances = np.linalg.norm(flat - median, axis=1)
    guess = median if robust else flat[distances <= 10 * np.median(distances)].mean(axis=0)
    return np.asarray(guess.reshape(shapes.shape[1:]))


def _next_tolerance(steps: list[float]) -> float:
    """Early shots need only be a few times more exact than the template's next step is likely to be."""
    shrinking = steps[-1] / steps[-2] if len(steps) > 1 else 0
    return max(steps[-1] * min(max(shrinking, 0.03), 1) / 8, MISS_TOLERANCE)


def average_shapes(
    shapes: Array,
    kernel: Kernel,
    *,
    robust: bool = False,
    shoot: Callable[[ShootingRound], list[Shot]] = ShootingRound.shoot,
    on_step: Callable[[int, float], None] = lambda iteration, step: None,
) -> Average:
    """The shape from which the weighted mean momentum to (subjects, landmarks, dim) is zero.

    Equal weights minimise the sum of squared geodesic distances, and robust ones the sum of distances.
    """
    template = ShapeTemplate(_initial_shape(shapes, robust), kernel)
    shots = [template.flat_guess(shape) for shape in shapes]
    failures = np.zeros(len(shapes), int)
    steps: list[float] = []
    tolerance, stride, exact = _FIRST_TOLERANCE, 1.0, False
    # Where landmarks are close, plain steps along the mean momentum oscillate.
    mixer = AndersonMixer(shapes[0].size, _SECANTS)
    while True:
        rows = np.flatnonzero(failures < _FAILURES_ALLOWED)
        found = shoot(ShootingRound(template, shapes[rows], [shots[row] for row in rows], tolerance, exact))
        for row, shot in zip(rows, found, strict=True):
            shots[row] = replace(shot, retries=max(shot.retries, shots[row].retries))
            failures[row] += not shot.converged
        weights, mean = _weigh(template, shots, robust)
        velocity = template.matrix @ mean
        step = template.separation(velocity, np.zeros_like(mean))
        if step <= STEP_TOLERANCE and weights.any() and not exact:
            tolerance, exact = MISS_TOLERANCE, True
            continue
        steps.append(step)
        on_step(len(steps), step)
        if step <= STEP_TOLERANCE or len(steps) >= MAX_ITERATIONS:
            return Average(template, shots, weights, steps, step <= STEP_TOLERANCE and bool(weights.any()))
        if len(steps) > 2 and step > max(*steps[-3:-1], 10 * tolerance):
            stride, mixer = max(stride / 2, 1 / 16), AndersonMixer(mean.size, _SECANTS)
        mixed, velocity = mixer.mix(template.shape, velocity)
        move = template.inverse @ (mixed - template.shape + stride * velocity)
        template = ShapeTemplate(template.exp(move), kernel)
        tolerance, exact = min(tolerance, _next_tolerance(steps)), False
        shots = [
            replace(shot, momenta=shot.momenta - move)
            if shot.converged
            else replace(template.flat_guess(shape), miss=shot.miss, retries=shot.retries)
            for shot, shape in zip(shots, shapes, strict=True)
        ]


def outlier_scores(distances: Array, radius: float) -> Array:
    """Robust z-scores of log distance (Iglewicz and Hoaglin 1993); NaN for fewer than four subjects.

    The spread is taken as at least 15%, so that a very even group has no marginal outliers, and
    distances that are mere rounding beside the shapes' `radius` count as equal.
    """
    logs = np.log(np.maximum(distances, 1e-5 * radius))
    if np.isfinite(logs).sum() < 4:
        return np.full(len(distances), np.nan)
    logs -= np.nanmedian(logs)
    return np.asarray(logs / max(SD_PER_MAD * float(np.nanmedian(np.abs(logs))), 0.15))
