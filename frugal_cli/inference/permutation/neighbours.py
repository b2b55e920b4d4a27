"""Which elements are neighbours: one kind of graph for voxels, vertices, tract nodes and network edges."""

import itertools
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

# Voxels are joined through faces, also through edges, or also through corners.
CONNECTIVITIES = {6: 1, 18: 2, 26: 3}


@dataclass(frozen=True, eq=False)
class Graph:
    """`links` (2, links) join elements. `extents` (elements,) is what each adds to a cluster's size.

    Numbers past the last element are junctions: hubs that replace the links between all pairs of their
    elements. They come in pairs, one for positive values and one for negative.
    """

    links: Array
    extents: Array
    junctions: int = 0

    @classmethod
    def of(cls, links: Array, elements: int) -> "Graph":
        return cls(np.ascontiguousarray(links, np.uint32), np.ones(elements, np.uint8))

    @property
    def size(self) -> int:
        return len(self.extents) + self.junctions

    def take(self, kept: Array) -> "Graph":
        """The graph of the elements that are `kept` (elements,), numbered anew."""
        if kept.all():
            return self
        staying = np.r_[kept, np.ones(self.junctions, bool)]
        links = (np.cumsum(staying) - 1)[self.links[:, staying[self.links].all(axis=0)]]
        return Graph(np.ascontiguousarray(links, np.uint32), self.extents[kept], self.junctions)

    def for_measures(self, count: int) -> "Graph":
        """A separate copy for each of `count` measures, which are the last axis of the elements."""
        if count == 1:
            return self
        assert not self.junctions
        links = np.hstack([self.links * count + measure for measure in range(count)])
        return Graph.of(links, len(self.extents) * count)


def lattice(points: Array, connectivity: int = 6) -> Graph:
    """For integer `points` (elements, axes), such as the indices of voxels."""
    places = points - points.min(axis=0) + 1
    numbers = np.full(places.max(axis=0) + 2, -1, np.int32)
    numbers[tuple(places.T)] = np.arange(len(points))
    links = []
    for step in itertools.product((-1, 0, 1), repeat=points.shape[1]):
        if step > (0,) * len(step) and np.count_nonzero(step) <= CONNECTIVITIES[connectivity]:
            others = numbers[tuple((places + step).T)]
            links.append(np.array([np.flatnonzero(others >= 0), others[others >= 0]], np.uint32))
    return Graph.of(np.hstack(links), len(points))


def mesh(triangles: Array, vertices: Array) -> Graph:
    """The mesh's edges. `vertices` is each element's vertex, or −1 for an element off the mesh."""
    count, numbers = len(vertices), np.full(max(triangles.max(), vertices.max()) + 2, -1, np.int64)
    numbers[vertices] = np.arange(count)
    sides = np.sort(numbers[triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)], axis=1)
    sides = sides[sides[:, 0] >= 0]
    return Graph.of(np.array(np.divmod(np.unique(sides[:, 0] * count + sides[:, 1]), count)), count)


def profiles(tracts: Array, positions: Array) -> Graph:
    """A chain of nodes along each tract, in order of `positions`. It breaks where nodes are left out."""
    order = np.lexsort((positions, tracts))
    steps, same = np.diff(positions[order]), tracts[order][1:] == tracts[order][:-1]
    joined = same & (steps < 1.5 * np.median(steps[same])) if same.any() else same
    return Graph.of(np.array([order[:-1][joined], order[1:][joined]]), len(tracts))


def network(nodes: int, *, symmetric: bool) -> Graph:
    """The entries of a matrix, joined where they share a node (Zalesky et al. 2010).

    The lower triangle of a `symmetric` matrix joins its clusters, but adds nothing to their size.
    """
    rows, columns = np.indices((nodes, nodes)).reshape(2, -1)
    edges = np.flatnonzero(rows != columns)
    links = [[edges, nodes**2 + 2 * ends[edges] + sign] for ends in (rows, columns) for sign in (0, 1)]
    extents = rows <= columns if symmetric else np.ones(nodes**2)
    return Graph(np.hstack(links).astype(np.uint32, order="C"), extents.astype(np.uint8), 2 * nodes)
