"""Clusters of a map on a neighbour graph, scored by their extent or their mass."""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.inference.permutation.neighbours import Graph
from frugal_cli.inference.union_find import join, number_components
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel


@kernel()
def _label(signs: Array, links: Array, size: int) -> Array:
    sides, labels = np.empty(size, np.int8), np.arange(size)
    for item in range(size):
        sides[item] = signs[item] if item < len(signs) else 1 - 2 * ((item - len(signs)) & 1)
    for link in range(links.shape[1]):
        if sides[links[0, link]] * sides[links[1, link]] > 0:
            join(labels, links[0, link], links[1, link])
    number_components(labels)
    return labels[: len(signs)]


def label_components(graph: Graph, signs: Array) -> Array:
    """Connected components of equal `signs`, 1 or −1. An element of sign 0 is a component of its own."""
    return _label(signs, graph.links, graph.size)


@dataclass(frozen=True, eq=False)
class ClusterStatistic:
    """Elements beyond `threshold` get their cluster's extent, or with `mass` its sum of the statistic."""

    graph: Graph
    threshold: float
    mass: bool = False

    def on(self, kept: Array) -> "ClusterStatistic":
        return replace(self, graph=self.graph.take(kept))

    def __call__(self, maps: Array, alternative: str) -> Array:
        """Signed scores of `maps` (maps, elements), in place. NaN, and an untested sign, score 0."""
        for row in maps:
            above = (row > self.threshold) & (alternative != "less")
            below = (row < -self.threshold) & (alternative != "greater")
            signs, members = above.view(np.int8) - below.view(np.int8), np.flatnonzero(above | below)
            labels = label_components(self.graph, signs)[members]
            totals = np.bincount(labels, (row if self.mass else signs)[members] * self.graph.extents[members])
            row.fill(0)
            row[members] = totals[labels]
        return maps
