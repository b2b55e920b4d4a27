"""SPD matrices, tensor fields and their diffusion signal, with known means. Matrices are packed."""

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.runtime.arrays import Array

_DIFFUSIVITY = 0.75e-3


def log_normal(generator: np.random.Generator, logs: Array, variances: Array | float, count: int) -> Array:
    """Logarithms (count, elements, q) of draws from LN(exp(`logs`), A I), with one A, or one per element."""
    noise = generator.standard_normal((count, *logs.shape)) / spd.isometry(logs.shape[1])
    return np.asarray(logs + np.sqrt(np.reshape(variances, (-1, 1))) * noise)


def fibre_logs(directions: Array, stretch: Array | float) -> Array:
    """Logarithms (elements, 6) of tensors exp(`stretch`) times longer along unit `directions` than across."""
    along = directions[:, :, None] * directions[:, None] - np.eye(3) / 3
    return spd.pack(np.log(_DIFFUSIVITY) * np.eye(3) + np.reshape(stretch, (-1, 1, 1)) * along)


def tract_logs(nodes: int, *, damage: float = 0.0) -> Array:
    """Mean logarithms along a bending tract, whose anisotropy falls by the share `damage` in one stretch."""
    place = np.linspace(0, 1, nodes)
    directions = np.column_stack([np.sin(0.6 * place), np.zeros(nodes), np.cos(0.6 * place)])
    stretch = (0.9 + 0.4 * np.sin(np.pi * place)) * (1 - damage * np.exp(-(((place - 0.6) / 0.12) ** 2)))
    return fibre_logs(directions, stretch)


def ring_logs(positions: Array, radius: float) -> Array:
    """Mean logarithms at positions (elements, 3), around a bundle that circles the z axis at this radius."""
    x, y, _ = positions.T
    distance = np.maximum(np.hypot(x, y), 1e-9)
    directions = np.column_stack([-y, x, np.zeros_like(x)]) / distance[:, None]
    return fibre_logs(directions, 1.5 * np.exp(-(((distance - radius) / (0.45 * radius)) ** 2)))


def diffusion_signal(tensors: Array, bvals: Array, directions: Array) -> Array:
    """exp(−b gᵀ D g), as (elements, volumes)."""
    products = spd.pack(directions[:, :, None] * directions[:, None]) * spd.isometry(6) ** 2
    return np.asarray(np.exp(-bvals * (tensors @ products.T)))


def with_rician_noise(generator: np.random.Generator, signal: Array, sigma: float) -> Array:
    real, imaginary = generator.normal(0, sigma, (2, *signal.shape))
    return np.asarray(np.hypot(signal + real, imaginary))
