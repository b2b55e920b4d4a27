"""The passes over the controls that add up a spatial reference's sums."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from frugal_cli.anomaly.spatial.covariates import Slopes
from frugal_cli.anomaly.spatial.domain import interpolate
from frugal_cli.anomaly.spatial.focal import Channels, FocalReference
from frugal_cli.anomaly.spatial.model import Covariances, Means, Variances, clipped, outer_products
from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.runtime.arrays import Array

# Up to this many controls, leaving one out by subtraction is too rough, and refitting costs little.
MAX_REFITS = 9
# About the error of a registration. A lone control, moved by this, stands in for another person.
_DISPLACEMENT_MM = np.array([2.0, 2.0, 2.0])

# From a control's number and its array to its next array.
Step: TypeAlias = Callable[[int, Array], Array]
# Replaces each control's array by a step's result, and gives those; the text describes the progress.
Pass: TypeAlias = Callable[[Step, str], Iterable[Array]]


def displaced(means: Means) -> Array:
    domain = means.domain
    moved, cover = interpolate(means.mean, domain.indices, domain.grid, domain.positions + _DISPLACEMENT_MM)
    return np.where(cover > 0.5, moved, np.float32(np.nan))


def learn_slopes(
    means: Means, rows: Array, residuals: Iterable[Array], start: SpatialReference | None
) -> Slopes:
    """`residuals` are each new control's from the others' mean, and `rows` their covariates."""
    old = start.covariates.slopes if start and start.covariates else None
    count = len(rows) + (old.count if old else 0)
    centre = (rows.sum(axis=0) + (old.count * old.centre if old else 0)) / count
    offsets, cross = rows - centre, np.zeros((rows.shape[1], *means.mean.shape), np.float32)
    gram, to_whole_mean = offsets.T @ offsets, 1 - 1 / np.maximum(means.counts, 1)
    for offset, residual in zip(offsets.astype(np.float32), residuals, strict=True):
        cross += offset[:, None, None] * (np.nan_to_num(residual) * to_whole_mean)
    if start and old:
        # The earlier controls add their own sums, and their mean as one more point of weight `old.count`.
        offset = old.centre - centre
        gram += old.gram + old.count * np.outer(offset, offset)
        cross += old.cross + old.count * offset[:, None, None] * means.residual(start.means.mean)
    return Slopes(means.domain, count, centre, gram, cross)


def learn_spread(
    means: Means,
    features: int,
    pooling_mm: float,
    residual: Step,
    advance: Pass,
    start: SpatialReference | None = None,
    *,
    with_focal: bool = False,
) -> tuple[Covariances, FocalReference | None]:
    """Leaves each control as its rows of evidence, followed by its focal channels."""
    rows, voxels = means.mean.shape
    counts, squares = np.zeros(voxels, np.float32), np.zeros((rows, voxels))
    products = np.zeros((features * (features + 1) // 2, voxels))
    if start:
        counts += start.variances.counts
        squares += start.variances.squares
        products += start.covariances.products
    for own in advance(residual, "Local variances"):
        counts += (present := ~np.isnan(own[0]))
        np.add(squares, clipped(own) ** 2, out=squares, where=present)
    variances = Variances(means, counts, squares.astype(np.float32), pooling_mm, features)
    channels = Channels(variances) if with_focal else None

    def pooled(_: int, own: Array) -> Array:
        limited = clipped(own)
        precision = variances.precision_without(limited)
        evidence = variances.evidence(limited, precision)
        return np.vstack([evidence, channels.of(own, precision)]) if channels else evidence

    sizes = np.zeros((len(channels) if channels else 0, voxels))
    if start and start.focal:
        sizes += start.focal.sizes
    for own in advance(pooled, "Pooled covariances"):
        present = ~np.isnan(own[0])
        np.add(products, outer_products(own[:features]), out=products, where=present)
        np.add(sizes, np.abs(own[features + 1 :]), out=sizes, where=present)
    focal = FocalReference(channels, sizes.astype(np.float32)) if channels else None
    return Covariances(variances, products.astype(np.float32)), focal


def scores_after_refit(whole: Variances, controls: list[Array], left_out: int) -> Array:
    """One control's scores under a reference that is learnt afresh from the others."""
    others = controls[:left_out] + controls[left_out + 1 :]
    counts = np.array([~np.isnan(values[0]) for values in others], np.float32).sum(axis=0)
    mean = np.where(counts > 0, np.nansum(others, axis=0) / np.maximum(counts, 1), whole.means.mean)
    means, lone = replace(whole.means, counts=counts, mean=mean), len(others) == 1
    others = [displaced(means)] if lone else others

    def advance(step: Step, _: str) -> list[Array]:
        others[:] = (step(number, values) for number, values in enumerate(others))
        return others

    covariances, _ = learn_spread(
        means, whole.features, whole.pooling_mm, lambda _, own: means.residual(own, member=not lone), advance
    )
    residual = means.residual(np.where(counts > 0, controls[left_out], np.float32(np.nan)))
    return covariances.score(covariances.variances.evidence(clipped(residual)))
