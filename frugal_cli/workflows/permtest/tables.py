"""The tables of peaks and of clusters that `permtest` writes."""

from typing import Any

import numpy as np

from frugal_cli.inference.permutation.peaks import find_peaks, off_centre
from frugal_cli.runtime.arrays import Array
from frugal_cli.workflows.permtest.space import Space

MAX_PEAKS = 50
Table = dict[str, Any]


def _evidence(values: Array, alternative: str) -> Array:
    """The values, signed so that a larger one is more evidence for the alternative."""
    return {"greater": values, "less": -values}.get(alternative, np.abs(values))


def element_names(space: Space, elements: Array) -> Table:
    """Columns that say where some flat elements are."""
    index = list(np.unravel_index(elements, space.shape))
    names, labels = space.layout.locate(index[0]), space.layout.labels_at(index)
    if space.layout.lists_elements and len(index) == 2 and space.shape[1] == len(space.features):
        return names | {"measure": [space.features[place] for place in index[1]]}
    return names | {f"index_{axis}": places for axis, places in enumerate(index) if axis} | labels


def find_clusters(space: Space, maps: dict[str, Array]) -> Array:
    """Each element's cluster, numbered from 1 by p-value and then size, or 0.

    These are the clusters that were tested, or else the connected elements that pass FWE.
    """
    score, significant = space.score, maps["p_fwe"] <= space.options.alpha
    members = np.nan_to_num(maps[score]) != 0 if score and score != "tfce" else significant
    cluster_index = np.zeros(len(members), np.int32)
    if members.any():
        from frugal_cli.inference.permutation.clusters import label_components

        signs = np.where(members, np.sign(maps["stat"]), 0).astype(np.int8)
        labels = np.unique(label_components(space.graph, signs)[members], return_inverse=True)[1]
        least = np.ones(labels.max() + 1)
        np.minimum.at(least, labels, maps["p_fwe"][members])
        cluster_index[members] = np.argsort(np.lexsort((-np.bincount(labels), least)))[labels] + 1
    return cluster_index


def clusters_table(space: Space, maps: dict[str, Array], cluster_index: Array, distinct: Array) -> Table:
    """One row per cluster, located by its strongest element."""
    members = np.flatnonzero((cluster_index > 0) & distinct)
    order, grid = [-np.abs(maps["stat"][members]), cluster_index[members]], space.layout.grid
    if grid is not None and len(space.shape) == 1:
        # As one number, since a plateau lies within one cluster.
        order.insert(0, off_centre(order[0] + 1j * order[1], space.layout.voxels()[members]))
    members = members[np.lexsort(order)]
    clusters, starts, sizes = np.unique(cluster_index[members], return_index=True, return_counts=True)
    peaks = members[starts]
    table: Table = {"cluster": clusters, "size": sizes}
    if grid is not None:
        table["volume_mm3"] = (sizes * grid.voxel_mm3).round(2)
    table["mass"] = np.add.reduceat(maps["stat"][members], starts)
    table["p_fwe"] = np.minimum.reduceat(maps["p_fwe"][members], starts)
    table |= {"peak_stat": maps["stat"][peaks], "peak_effect": maps["effect"][peaks]}
    places = space.places(members, np.searchsorted(clusters, cluster_index[members]))
    return table | element_names(space, peaks) | places


def peaks_table(
    space: Space, maps: dict[str, Array], cluster_index: Array | None, distinct: Array, alternative: str
) -> Table:
    """The strongest elements. In an image: local maxima, with the size of their significant cluster."""
    heights, grid, extra = _evidence(maps.get("tfce", maps["stat"]), alternative), space.layout.grid, {}
    significant = maps["p_fwe"] <= space.options.alpha
    if grid is not None and cluster_index is not None and len(space.shape) == 1:
        elements = find_peaks(heights, space.layout.voxels(), grid, MAX_PEAKS)
        sizes = np.bincount(cluster_index)[cluster_index[elements]] * significant[elements]
        extra["cluster_mm3"] = (sizes * grid.voxel_mm3).round(2)
    else:
        elements = np.flatnonzero(distinct)
        most = max(MAX_PEAKS, int(significant[elements].sum()))
        elements = elements[np.argsort(-heights[elements], kind="stable")[:most]]
    found = {name: values[elements] for name, values in maps.items()}
    return element_names(space, elements) | found | extra | space.places(elements, np.arange(len(elements)))
