"""The Wasserstein distance between networks' graph filtrations (Songdechakraiwut and Chung 2023).

Raising a threshold on the edges splits components at the weights of the maximum spanning tree
(births) and opens cycles at all the other weights (deaths). The squared 2-Wasserstein distance of
two networks is the squared Euclidean distance of their sorted births plus that of their sorted deaths.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.inference.permutation.plans import Shuffling
from frugal_cli.inference.statistics.sums import Observed, Tile, first_group_weights
from frugal_cli.runtime.arrays import Array

PARTS = ("births", "deaths", "both")


def _grow_tree(network: Array) -> tuple[Array, Array]:
    """Prim's maximum spanning tree: the nodes in the order reached, and the node each one hangs from.

    SciPy's would take a weight of zero for no edge.
    """
    size = len(network)
    order, parent = np.zeros((2, size), int)
    best, outside = np.full(size, -np.inf), np.ones(size, bool)
    for step in range(1, size):
        newest = order[step - 1]
        outside[newest], best[newest] = False, -np.inf
        closer = outside & (network[newest] > best)
        best[closer], parent[closer] = network[newest, closer], newest
        order[step] = best.argmax()
    return order, parent


def filtration(network: Array) -> Array:
    """The p − 1 sorted births, then the sorted deaths, of a symmetric (p, p) network."""
    order, parent = _grow_tree(network)
    nodes, parents = order[1:], parent[order[1:]]
    in_cycle = np.triu(np.ones(network.shape, bool), 1)
    in_cycle[nodes, parents] = in_cycle[parents, nodes] = False
    return np.concatenate([np.sort(network[nodes, parents]), np.sort(network[in_cycle])])


def network_with(values: Array, like: Array) -> Array:
    """A network whose filtration is `values`, such as a mean of filtrations. Many networks have it.

    Nodes join a growing clique in the order that the tree of `like` reaches them, each with the next
    birth and the next deaths. No graph has more deaths above its k-th birth than a clique has, and
    means keep that inequality, so the births are again a maximum spanning tree.
    """
    size = len(like)
    births, deaths = values[: size - 1][::-1], values[size - 1 :][::-1]
    order, network = _grow_tree(like)[0], np.zeros((size, size))
    for joined in range(1, size):
        node, used = order[joined], (joined - 1) * (joined - 2) // 2
        others = order[np.argsort(-like[node, order[:joined]], kind="stable")]
        network[node, others] = np.r_[births[joined - 1], deaths[used : used + joined - 1]]
    return network + network.T


def embed(chunks: Iterable[Array], nodes: int) -> Array:
    """(subjects, 3, subjects): classical MDS coordinates that keep the distances, for each of `PARTS`.

    `chunks` are successive columns (subjects, some) of the subjects' filtrations.
    """
    grams, births_left = np.zeros(()), nodes - 1
    for chunk in chunks:
        centred = chunk - chunk[0]
        births, deaths = np.split(centred - centred.mean(axis=0), [births_left], axis=1)
        grams = grams + np.stack([births @ births.T, deaths @ deaths.T])
        births_left -= births.shape[1]
    variances, axes = np.linalg.eigh(np.stack([*grams, grams.sum(axis=0)]))
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))[:, None]).transpose(1, 0, 2))


def squared_distances(points: Array) -> Array:
    """(subjects, subjects) for points (subjects, dimensions)."""
    lengths = np.square(points).sum(axis=1)
    return np.asarray(np.maximum(lengths[:, None] + lengths - 2 * points @ points.T, 0))


@dataclass(frozen=True)
class WassersteinRatio:
    """The sum of squared distances between groups over the sum within groups, for `embed`'s points.

    A group of m points has m Σ|x|² − |Σx|² within it, so the sums are the first group's Σx and Σ|x|².
    The key is the share between groups. The effect is the ratio of the two means, 1 under the null.
    """

    first: int
    second: int

    def observe(self, values: Array) -> Observed:
        ratios = []
        for points in values.transpose(1, 0, 2):
            distances, m = squared_distances(points), self.first
            ratios.append(2 * distances[:m, m:].sum() / (distances[:m, :m].sum() + distances[m:, m:].sum()))
        stat, m, n = np.array(ratios), self.first, self.second
        effect = stat * (m * (m - 1) + n * (n - 1)) / (2 * m * n)
        return Observed(stat, effect, np.isnan(stat), np.zeros(len(stat), bool))

    def tiles(self, values: Array, shuffling: Shuffling, single: bool) -> Iterator[Tile]:
        rows, elements, _ = values.shape
        points = values / np.sqrt(np.square(values).sum(axis=(0, 2), keepdims=True))
        features = np.concatenate([points, np.square(points).sum(axis=2, keepdims=True)], axis=2)
        weights = first_group_weights(self.first, rows)
        yield Tile(np.arange(elements), weights, features.reshape(1, rows, -1), partial(self._keys, elements))

    def _keys(self, elements: int, sums: Array) -> Array:
        by_element = sums.reshape(sums.shape[1], elements, -1)
        total, power = by_element[..., :-1], by_element[..., -1]
        within = self.first * power + self.second * (1 - power) - 2 * np.einsum("dsk,dsk->ds", total, total)
        return np.asarray(1 - within / (self.first + self.second))

    def to_key(self, stat: Array) -> Array:
        return np.asarray(1 - 1 / (1 + stat))

    def from_key(self, key: Array) -> Array:
        return np.asarray(key / (1 - key))
