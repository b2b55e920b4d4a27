"""Landmark shapes and closed surfaces with known truth."""

import numpy as np

from frugal_cli.geometry.landmarks.kernels import separations
from frugal_cli.runtime.arrays import Array


def outline_angles(landmarks: int) -> Array:
    return np.linspace(0, 2 * np.pi, landmarks, endpoint=False)


def ellipse(half_axes: Array, landmarks: int = 20) -> Array:
    angles = outline_angles(landmarks)
    return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) * half_axes[..., None, :])


def heart(landmarks: int = 20) -> Array:
    """Equation 3.20 of Huzurbazar, Kuang and Lee."""
    angles = outline_angles(landmarks)
    along = np.cos(np.outer(angles, [1, 2, 3, 4])) @ np.array([13, -5, -2, -1])
    return np.column_stack([along / 5, 16 * np.sin(angles) ** 3 / 5])


def ellipses_and_hearts(outlier_share: float, rng: np.random.Generator, subjects: int = 20) -> Array:
    """(subjects, 20, 2): ellipses with half axes from N((4, 2), 0.2 I), and then the hearts."""
    hearts = round(outlier_share * subjects)
    ellipses = ellipse(rng.normal((4, 2), np.sqrt(0.2), (subjects - hearts, 2)))
    return np.concatenate([ellipses, np.tile(heart(), (hearts, 1, 1))])


def spread_landmarks(landmarks: int, dim: int, rng: np.random.Generator) -> Array:
    """(landmarks, dim): points well apart in an ellipsoid of a brain's size, in millimetres."""
    candidates = rng.normal(size=(20 * landmarks, dim))
    candidates *= (rng.random(len(candidates)) ** (1 / dim) / np.linalg.norm(candidates, axis=1))[:, None]
    candidates *= np.array([60, 80, 50])[:dim]
    chosen, nearest = [0], np.full(len(candidates), np.inf)
    while len(chosen) < landmarks:
        nearest = np.minimum(nearest, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
        chosen.append(int(nearest.argmax()))
    return np.asarray(candidates[chosen])


def landmark_cohort(template: Array, subjects: int, rng: np.random.Generator, *, noise: float = 1.0) -> Array:
    """(subjects, landmarks, dim): smooth warps of SD 2 × `noise`, and placement errors of SD `noise`."""
    covariance = 4 * np.exp(-((separations(template) / 50) ** 2)) + np.eye(len(template))
    return np.asarray(
        template + noise * np.linalg.cholesky(covariance) @ rng.normal(size=(subjects, *template.shape))
    )


def sphere_points(vertices: int) -> Array:
    """(vertices, 3): a Fibonacci spiral, which covers the unit sphere evenly."""
    height = 1 - (2 * np.arange(vertices) + 1) / vertices
    azimuth, ring = np.arange(vertices) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height])


def sphere_triangles(points: Array) -> Array:
    """(triangles, 3): the mesh of points on a sphere, facing outwards."""
    from scipy.spatial import ConvexHull

    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    return np.asarray(np.where(inward[:, None], triangles[:, ::-1], triangles))


def folded_surface(points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A folded ellipsoid over points of the unit sphere, and a noisy thickness that follows its folds."""
    folds = np.zeros(len(points))
    for frequency in np.linspace(3, 16, 30):
        direction = rng.normal(size=3)
        wave = frequency * points @ (direction / np.linalg.norm(direction))
        folds += np.cos(wave + rng.uniform(0, 2 * np.pi)) / frequency
    vertices = points * np.array([35, 70, 45]) * (1 + 0.1 * folds)[:, None]
    return vertices, 2.5 + 0.7 * folds + rng.normal(0, 0.15, len(points))
