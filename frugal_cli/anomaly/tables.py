"""A result's tables: its clusters of flagged voxels, and its structures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.clusters import describe_clusters, label_clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.result import Result
from frugal_cli.mri.anat.measures import Key, Measures, measure_columns
from frugal_cli.runtime.arrays import Array

# A channel is named as deviating in a cluster where its mean z is past this; the furthest always is.
_DEVIATING_Z = 2.0


@dataclass(frozen=True, eq=False)
class Parts:
    """Some of a scan's `voxels`, divided by `labels`, from 0, into clusters or structures."""

    voxels: Array
    labels: Array

    @classmethod
    def clusters(cls, case: Case, flags: Array) -> "Parts":
        """The clusters of flagged voxels that are large enough to list."""
        scan, voxels = case.scan, np.flatnonzero(flags)
        labels = label_clusters(scan.indices[voxels], scan.grid)
        # The margin keeps a cluster of exactly the stated volume, whatever the rounding of the affine.
        large = np.bincount(labels) >= max(case.min_cluster_mm3 * (1 - 1e-6) / scan.grid.voxel_mm3, 1)
        return cls(voxels[large[labels]], (np.cumsum(large) - 1)[labels[large[labels]]])

    def __len__(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    def sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values[self.voxels])


def _examined_with(result: Result, parts: Parts, channels: Iterable[str]) -> Array:
    """For each part, the channels that examined at least half of it."""
    half, words = np.bincount(parts.labels) / 2, np.full(len(parts), "", object)
    for name in channels:
        if name in result.examined:
            words[parts.sums(result.examined[name]) >= half] += f",{name}"
    return np.array([one[1:] or None for one in words], object)


def deviations(result: Result, parts: Parts, channels: Sequence[str]) -> dict[str, Array]:
    """Each cluster's mean z in each channel, where that was examined, and the same in words."""
    means = np.full((len(channels), len(parts)), np.nan)
    for row, name in zip(means, channels, strict=True):
        if name in result.examined:
            count = parts.sums(result.examined[name])
            np.divide(parts.sums(result.maps[f"z_{name}"]), count, out=row, where=count > 0)
    words = []
    for z, size in zip(means.T, np.nan_to_num(np.abs(means.T), nan=-1), strict=True):
        named = [m for m in np.argsort(-size) if size[m] >= min(_DEVIATING_Z, max(size.max(), 0))]
        words.append(", ".join(f"{channels[m]} {'high' if z[m] > 0 else 'low'}" for m in named))
    columns = {f"z_{name}": row.round(2) for name, row in zip(channels, means, strict=True)}
    return {"deviation": np.array(words, object), **columns}


def add_table(
    case: Case,
    result: Result,
    kind: str,
    scores: Array,
    parts: Parts,
    extra: dict[str, Array],
    last: dict[str, Array],
) -> Array:
    """Add the table of a `kind` of cluster, largest first. Returns each voxel's number in it, or 0.

    The `extra` columns follow the sizes and positions, and the `last` ones end the table.
    """
    scan = case.scan
    columns, peaks = describe_clusters(
        scan.indices[parts.voxels], scores[parts.voxels], parts.labels, scan.grid
    )
    order = np.lexsort((-columns["peak_score"], -columns["voxels"]))
    peaks = result.peaks[f"{kind}s"] = parts.voxels[peaks[order]]
    numbers = np.zeros(len(scores), np.min_scalar_type(len(parts)))
    numbers[parts.voxels] = np.argsort(order)[parts.labels] + 1
    channels = scan.channels.names if kind == "finding" else scan.channels.features
    result.tables[f"{kind}s"] = {
        kind: np.arange(1, len(parts) + 1),
        **{name: column[order] for name, column in (columns | extra).items()},
        **case.places.columns(scan, numbers > 0, peaks),
        "examined_with": _examined_with(result, parts, channels)[order],
        "place": case.places.names(parts.voxels, parts.labels)[order],
        **{name: column[order] for name, column in last.items()},
    }
    return numbers


def _regions(case: Case, result: Result, flags: Array) -> dict[str, Any]:
    """The share of flagged voxels in each structure."""
    labels = np.zeros(0, int) if case.scan.labels is None else case.scan.labels * result.scored
    voxels = np.flatnonzero(labels > 0)
    present, members = np.unique(labels[voxels], return_inverse=True)
    parts, sizes = Parts(voxels, members), np.bincount(members)
    abnormal = parts.sums(flags).astype(int)
    return {
        "label": present,
        "region": [case.places.structure(label) for label in present.tolist()],
        "voxels": sizes,
        "abnormal_voxels": abnormal,
        "percent_abnormal": 100 * abnormal / sizes,
        "examined_with": _examined_with(result, parts, case.scan.channels.features),
    }


def structure_table(values: Measures, tests: Mapping[Key, tuple[float, float]]) -> dict[str, Any]:
    """A row for each value. `tests` has the z and the corrected p of those that have a norm."""
    z, p = np.reshape([tests.get(key, (np.nan, np.nan)) for key in values], (-1, 2)).T
    return measure_columns(values) | {
        "z": z.round(3) + 0,
        "centile": (100 * scipy.special.ndtr(z)).round(3) if tests else z,
        "p_corrected": p.round(6),
    }


def add_flagged(case: Case, result: Result, scores: Array, clusters: Parts, extra: dict[str, Array]) -> None:
    """Add a map of voxel scores and the clusters that it flags, which have the `extra` columns."""
    flags = add_table(case, result, "cluster", scores, clusters, extra, {}) > 0
    result.maps.update(score=scores, anomaly=flags)
    result.tables["regions"] = _regions(case, result, flags)
    scored = int(np.count_nonzero(result.scored))
    result.summary.update(
        percent_abnormal=100 * len(clusters.voxels) / scored,
        voxels=scored,
        abnormal_voxels=len(clusters.voxels),
        abnormal_mm3=round(len(clusters.voxels) * case.scan.grid.voxel_mm3, 3),
        clusters=len(clusters),
        largest_cluster_mm3=result.tables["clusters"]["volume_mm3"].max(initial=0),
    )
