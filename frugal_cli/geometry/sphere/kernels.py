"""Compiled steps on products of spheres. Points are (elements, k), and a zero vector is missing."""

import math

from frugal_cli.geometry.sphere import ANTIPODAL_MARGIN
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

OPPOSITE = math.pi - ANTIPODAL_MARGIN


@kernel(fast=True, inline=True)
def _separation(mean: Array, point: Array, element: int) -> tuple[float, float]:
    """The cosine and sine of the angle between the two at an element; both are 0 if the point is missing."""
    cosine = squared = 0.0
    for j in range(mean.shape[1]):
        cosine += mean[element, j] * point[element, j]
    for j in range(mean.shape[1]):
        squared += (point[element, j] - cosine * mean[element, j]) ** 2
    return cosine, math.sqrt(squared)


@kernel(fast=True, allocates=False)
def advance(mean: Array, totals: Array, point: Array, weight: float, axial: bool) -> int:
    """One iFME step of `mean` towards `point`. Returns an element where the two are antipodal, or −1.

    The rows of `totals` are the count, the weight, the scatter, and a bound on any point's distance.
    """
    for element in range(len(mean)):
        cosine, sine = _separation(mean, point, element)
        if cosine == 0 and sine == 0:
            continue
        sign = -1.0 if axial and cosine < 0 else 1.0
        theta = math.atan2(sine, sign * cosine) if totals[0, element] > 0 else 0.0
        if theta > OPPOSITE:
            return element
        totals[0, element] += 1
        totals[1, element] += weight
        step = theta * weight / totals[1, element]
        totals[2, element] += weight * theta * (theta - step)
        totals[3, element] = max(totals[3, element] + step, theta - step)
        towards = 1.0 if totals[0, element] == 1 else sign * math.sin(step) / sine if sine > 0 else 0.0
        keep, squared = math.cos(step) - towards * cosine, 0.0
        for j in range(mean.shape[1]):
            mean[element, j] = keep * mean[element, j] + towards * point[element, j]
            squared += mean[element, j] ** 2
        rescale = 1 / math.sqrt(squared)
        for j in range(mean.shape[1]):
            mean[element, j] *= rescale
    return -1


@kernel(fast=True, allocates=False)
def add_gradient(
    mean: Array, points: Array, weights: Array, axial: bool, gradient: Array, totals: Array
) -> int:
    """Add the weighted logarithms of `points` (n, elements, k) to `gradient`, and fill `advance`'s `totals`.

    Returns sample × elements + element for a point opposite to the mean, or −1.
    """
    for sample in range(len(points)):
        point, weight = points[sample], weights[sample]
        for element in range(len(mean)):
            cosine, sine = _separation(mean, point, element)
            if cosine == 0 and sine == 0:
                continue
            sign = -1.0 if axial and cosine < 0 else 1.0
            theta = math.atan2(sine, sign * cosine)
            if theta > OPPOSITE:
                return sample * len(mean) + element
            totals[0, element] += 1
            totals[1, element] += weight
            totals[2, element] += weight * theta * theta
            totals[3, element] = max(totals[3, element], theta)
            factor = sign * weight * theta / sine if sine > 0 else 0.0
            for j in range(mean.shape[1]):
                gradient[element, j] += factor * (point[element, j] - cosine * mean[element, j])
    return -1


@kernel(fast=True, allocates=False)
def transport(
    vectors: Array, heading: Array, bend: Array, probe: Array, products: Array, outside: Array
) -> None:
    """v ← v + (v · heading) bend at each element, in place; `products` receives each whole new v · probe.

    That product times v is taken from `outside`, while v is still in the cache.
    From m through the angle φ along the unit tangent e, parallel transport has the heading e and the bend
    (cos φ − 1) e − sin φ m.
    """
    for row in range(len(vectors)):
        vector, product = vectors[row], 0.0
        for element in range(len(heading)):
            along = 0.0
            for j in range(heading.shape[1]):
                along += vector[element, j] * heading[element, j]
            for j in range(heading.shape[1]):
                moved = vector[element, j] + along * bend[element, j]
                vector[element, j] = moved
                product += moved * probe[element, j]
        products[row] = product
        for element in range(len(heading)):
            for j in range(heading.shape[1]):
                outside[element, j] -= product * vector[element, j]
