"""Clusters of a map on a neighbour graph, scored by their extent or their mass."""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.inference.permutation.neighbours import Graph
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel


@kernel(inline=True)
def _root(parents: Array, item: int) -> int:
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@kernel()
def _roots(signs: Array, links: Array, size: int) -> Array:
    """For each element, the first that it is joined to by elements of its own sign, other than 0."""
    sides, parents = np.empty(size, np.int8), np.arange(size)
    for item in range(size):
        sides[item] = signs[item] if item < len(signs) else 1 - 2 * ((item - len(signs)) & 1)
    for link in range(links.shape[1]):
        if sides[links[0, link]] * sides[links[1, link]] > 0:
            a, b = _root(parents, int(links[0, link])), _root(parents, int(links[1, link]))
            parents[max(a, b)] = min(a, b)
    for item in range(size):
        parents[item] = parents[parents[item]]
    return parents[: len(signs)]


@dataclass(frozen=True, eq=False)
class Clusters:
    """Elements beyond `threshold` get their cluster's extent, or with `mass` its sum of the statistic."""

    graph: Graph
    threshold: float
    mass: bool = False

    def on(self, kept: Array) -> "Clusters":
        return replace(self, graph=self.graph.take(kept))

    def __call__(self, maps: Array, alternative: str) -> Array:
        """Signed scores of `maps` (maps, elements), in place. NaN, and an untested sign, score 0."""
        for row in maps:
            above = (row > self.threshold) & (alternative != "less")
            below = (row < -self.threshold) & (alternative != "greater")
            signs, members = above.view(np.int8) - below.view(np.int8), np.flatnonzero(above | below)
            roots = _roots(signs, self.graph.links, self.graph.size)[members]
            totals = np.bincount(roots, (row if self.mass else signs)[members] * self.graph.extents[members])
            row.fill(0)
            row[members] = totals[roots]
        return maps
