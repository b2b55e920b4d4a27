"""Removing position, rotation and size from shapes of (..., landmarks, dim) (Gower 1975)."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

_ITERATIONS = 200


def centred(shapes: Array) -> Array:
    return np.asarray(shapes - shapes.mean(axis=-2, keepdims=True))


def centroid_size(shapes: Array) -> Array:
    return np.asarray(np.linalg.norm(centred(shapes), axis=(-2, -1)))


def radius(shapes: Array) -> Array:
    """The RMS distance of the landmarks from their centroid."""
    return np.asarray(centroid_size(shapes) / np.sqrt(shapes.shape[-2]))


def rotations(shapes: Array, target: Array) -> Array:
    """(..., dim, dim): R that brings centred `shapes @ R` closest to `target`, never a reflection."""
    left, _, right = np.linalg.svd(shapes.mT @ target)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def _unit(shapes: Array) -> Array:
    return np.asarray(centred(shapes) / centroid_size(shapes)[..., None, None])


def _consensus(units: Array) -> Array:
    mean = units[0]
    for _ in range(_ITERATIONS):
        previous, mean = mean, _unit((units @ rotations(units, mean)).mean(axis=0))
        if np.linalg.norm(mean - previous) < 1e-13:
            break
    # Face the way that the subjects do, so that left stays left.
    return np.asarray(mean @ rotations(mean, units.mean(axis=0)))


@dataclass(frozen=True, eq=False)
class Superimposition:
    """`shapes * unit + origin` has the units and the mean position of the input."""

    shapes: Array
    unit: float
    origin: Array


def align_shapes(shapes: Array, method: str) -> Superimposition:
    """Generalised Procrustes analysis to centroid size 1, the same without scaling, or nothing."""
    if method == "none":
        return Superimposition(shapes, 1.0, np.zeros(shapes.shape[-1]))
    units = _unit(shapes)
    rotation, origin = rotations(units, _consensus(units)), shapes.mean(axis=(0, 1))
    if method == "rigid":
        return Superimposition(centred(shapes) @ rotation, 1.0, origin)
    return Superimposition(units @ rotation, float(np.median(centroid_size(shapes))), origin)


def mirrored(shapes: Array) -> Array:
    """(subjects,) bool: those whose mirror image fits the consensus at least twice as closely."""
    units = _unit(shapes)
    mean = _consensus(units)
    own, image = (
        np.linalg.norm(version @ rotations(version, mean) - mean, axis=(1, 2))
        for version in (units, units * np.r_[-1, np.ones(shapes.shape[-1] - 1)])
    )
    return np.asarray(2 * image + 1e-9 < own)


def principal_axes(shape: Array) -> Array:
    """(dim, dim): axes, as columns, that rotate with the shape. The landmarks' order sets their signs."""
    points = centred(shape)
    axes = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    along = points @ axes
    first_far = np.argmax(np.abs(along) > 0.6 * np.abs(along).max(axis=0), axis=0)
    return np.asarray(axes * np.where(along[first_far, np.arange(len(axes))] < 0, -1, 1))
