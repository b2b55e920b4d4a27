"""Compiled steps on products of spheres. Points are (sites, k), and a zero vector is missing."""

import math

from frugal_cli.geometry.sphere import ANTIPODAL_MARGIN
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

OPPOSITE = math.pi - ANTIPODAL_MARGIN


@kernel(fast=True, inline=True)
def _separation(mean: Array, point: Array, site: int) -> tuple[float, float]:
    """The cosine and sine of the angle between the two at a site; both are 0 if the point is missing."""
    cosine = squared = 0.0
    for j in range(mean.shape[1]):
        cosine += mean[site, j] * point[site, j]
    for j in range(mean.shape[1]):
        squared += (point[site, j] - cosine * mean[site, j]) ** 2
    return cosine, math.sqrt(squared)


@kernel(fast=True, allocates=False)
def advance(mean: Array, tally: Array, point: Array, weight: float, axial: bool) -> int:
    """Move `mean` towards `point` by the point's share of the weight. Returns a site where it cannot, or −1.

    The rows of `tally` are the count, the weight, the scatter, and a bound on any point's distance.
    """
    for site in range(len(mean)):
        cosine, sine = _separation(mean, point, site)
        if cosine == 0 and sine == 0:
            continue
        sign = -1.0 if axial and cosine < 0 else 1.0
        theta = math.atan2(sine, sign * cosine) if tally[0, site] > 0 else 0.0
        if theta > OPPOSITE:
            return site
        tally[0, site] += 1
        tally[1, site] += weight
        step = theta * weight / tally[1, site]
        tally[2, site] += weight * theta * (theta - step)
        tally[3, site] = max(tally[3, site] + step, theta - step)
        towards = 1.0 if tally[0, site] == 1 else sign * math.sin(step) / sine if sine > 0 else 0.0
        keep, squared = math.cos(step) - towards * cosine, 0.0
        for j in range(mean.shape[1]):
            mean[site, j] = keep * mean[site, j] + towards * point[site, j]
            squared += mean[site, j] ** 2
        rescale = 1 / math.sqrt(squared)
        for j in range(mean.shape[1]):
            mean[site, j] *= rescale
    return -1


@kernel(fast=True, allocates=False)
def pull(mean: Array, points: Array, weights: Array, axial: bool, gradient: Array, tally: Array) -> int:
    """Add the weighted logarithms of `points` (n, sites, k) to `gradient`, and fill `advance`'s `tally`.

    Returns sample × sites + site for a point opposite to the mean, or −1.
    """
    for sample in range(len(points)):
        point, weight = points[sample], weights[sample]
        for site in range(len(mean)):
            cosine, sine = _separation(mean, point, site)
            if cosine == 0 and sine == 0:
                continue
            sign = -1.0 if axial and cosine < 0 else 1.0
            theta = math.atan2(sine, sign * cosine)
            if theta > OPPOSITE:
                return sample * len(mean) + site
            tally[0, site] += 1
            tally[1, site] += weight
            tally[2, site] += weight * theta * theta
            tally[3, site] = max(tally[3, site], theta)
            factor = sign * weight * theta / sine if sine > 0 else 0.0
            for j in range(mean.shape[1]):
                gradient[site, j] += factor * (point[site, j] - cosine * mean[site, j])
    return -1


@kernel(fast=True, allocates=False)
def transport(
    vectors: Array, heading: Array, turn: Array, probe: Array, products: Array, outside: Array
) -> None:
    """v ← v + (v · heading) turn at each site, in place; `products` receives each whole new v · probe.

    That product times v is taken from `outside`, while v is still in the cache.
    From m through the angle φ along the unit tangent e, parallel transport has the heading e and the turn
    (cos φ − 1) e − sin φ m.
    """
    for row in range(len(vectors)):
        vector, product = vectors[row], 0.0
        for site in range(len(heading)):
            along = 0.0
            for j in range(heading.shape[1]):
                along += vector[site, j] * heading[site, j]
            for j in range(heading.shape[1]):
                moved = vector[site, j] + along * turn[site, j]
                vector[site, j] = moved
                product += moved * probe[site, j]
        products[row] = product
        for site in range(len(heading)):
            for j in range(heading.shape[1]):
                outside[site, j] -= product * vector[site, j]
