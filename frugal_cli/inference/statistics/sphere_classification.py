"""Nearest-neighbour classification of PGA scores over random splits: Table 2 of Salehian et al. (2015)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.geometry.sphere.pga import METHODS
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import SERIAL, Workers


@dataclass(frozen=True)
class Classification:
    """One method's rates (repeats,) on held-out subjects. Sensitivity is the rate among the cases."""

    accuracy: Array
    sensitivity: Array
    specificity: Array


def held_out(size: int, fraction: float) -> int:
    """How many of a group are tested in each split: at least one, and never all."""
    return min(max(round(size * fraction), 1), size - 1)


def _in_own_span(points: Array) -> Array:
    """The same points in at most n coordinates per element, by QR.

    Every angle is kept, and the methods use nothing else, so no result changes and nothing leaks.
    """
    if points.shape[2] <= len(points):
        return points
    coordinates = np.asarray(np.linalg.qr(points.transpose(1, 2, 0), mode="r"))
    return np.ascontiguousarray(coordinates.transpose(2, 0, 1))


def _split_rates(
    points: Array, is_case: Array, components: int, fraction: float, axial: bool, seed: tuple[int, int]
) -> Array:
    generator = np.random.default_rng(seed)
    groups = [np.flatnonzero(is_case == label) for label in (False, True)]
    test = np.concatenate([generator.permutation(rows)[: held_out(len(rows), fraction)] for rows in groups])
    # Shuffled, since iPGA depends on order and ties go to the first neighbour.
    train = generator.permutation(np.setdiff1d(np.arange(len(points)), test))
    training, truth, rates = points[train], is_case[test], []
    for method in METHODS.values():
        scores = method(training, components, axial=axial).scores(points)
        distances = (scores[train] ** 2).sum(axis=1) - 2 * scores[test] @ scores[train].T
        right = is_case[train][distances.argmin(axis=1)] == truth
        rates.append([right.mean(), right[truth].mean(), right[~truth].mean()])
    return np.array(rates)


def classify(
    points: Array,
    is_case: Array,
    *,
    components: int,
    repeats: int,
    test_fraction: float,
    axial: bool = False,
    seed: int,
    workers: Workers = SERIAL,
) -> dict[str, Classification]:
    """Each method on the same stratified splits of points (n, elements, k), fitted to the training part."""
    split = partial(_split_rates, _in_own_span(points), is_case, components, test_fraction, axial)
    results = workers.map(split, ((seed, repeat) for repeat in range(repeats)), where="here")
    rates = np.array(list(track(results, "Splits", repeats)))
    return {name: Classification(*rates[:, place].T) for place, name in enumerate(METHODS)}
