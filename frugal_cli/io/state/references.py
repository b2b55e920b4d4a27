"""model.json and its arrays. docs/formats.md describes the format."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import LEVELS
from frugal_cli.anomaly.reference import Reference, Samples
from frugal_cli.anomaly.scores import SCORES
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.model import Covariances, Means, SpatialReference, Variances
from frugal_cli.anomaly.thresholds import Calibration
from frugal_cli.io.state.archive import State, open_state, save_state
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.grid import Grid

FORMAT = 1
KIND = "reference model"
_SAMPLES = ("fitted", "left_out")


def _spatial_record(spatial: SpatialReference) -> tuple[dict[str, Any], dict[str, Array]]:
    means, variances = spatial.means, spatial.covariances.variances
    content = {
        "grid": spatial.grid.to_record(),
        "through_transforms": spatial.through_transforms,
        "working_grid": spatial.domain.grid.to_record(),
        "pooling_mm": variances.pooling_mm,
        "tissue_variance": means.tissue_variance,
        "has_gain": means.has_gain,
    }
    arrays = {
        "indices": spatial.domain.indices.astype(np.int32),
        "counts": means.counts,
        "mean": means.mean,
        "residual_counts": variances.counts,
        "residual_squares": variances.squares,
        "departure_products": spatial.covariances.products,
        "control_masses": spatial.control_masses,
    }
    return content, arrays


def save_reference(output: Callable[[str], Path], reference: Reference, samples: Samples) -> None:
    mixture, calibration = reference.mixture, reference.calibration
    spatial, arrays = _spatial_record(reference.spatial) if reference.spatial else (None, {})
    reservoirs: dict[str, Reservoir] = {name: getattr(samples, name) for name in _SAMPLES}
    for name, sample in reservoirs.items():
        arrays |= {
            f"{name}_values": sample.values,
            f"{name}_keys": sample.keys,
            f"{name}_owners": sample.owners,
        }
    content = {
        "model": mixture.family,
        "features": reference.features,
        "normalize": reference.normalize,
        "score": reference.score,
        "alpha": reference.alpha,
        "controls": reference.controls,
        "held_out": reference.held_out,
        "voxels_seen": {name: sample.seen for name, sample in reservoirs.items()},
        "scaling": {"centre": reference.scaling.centre, "spread": reference.scaling.spread},
        "mixture": {name: getattr(mixture, name) for name in ("weights", "means", "axes", "scales", "dof")},
        "spatial": spatial,
        "calibration": {
            name: getattr(calibration, name) for name in ("source", "voxels", "alphas", "thresholds")
        },
    }
    save_state(
        output,
        "model",
        kind=KIND,
        format=FORMAT,
        content=content,
        arrays=arrays,
        counted=lambda saved: saved["controls"],
    )


def _checked(values: Any, shape: tuple[int, ...], dtype: Any = float, *, positive: bool = False) -> Array:
    """Kernels do not check bounds, so no array of the wrong shape may reach them."""
    array = np.asarray(values, dtype)
    if array.shape != shape or not np.isfinite(array).all() or (positive and not (array > 0).all()):
        raise ValueError(f"expected {'positive' if positive else 'finite'} numbers of shape {shape}")
    return array


def _mixture(record: dict[str, Any], family: str, features: int) -> Mixture:
    count = len(record["weights"])
    limits.require_within("The model", count, limits.COMPONENTS, "components")
    return Mixture(
        _checked(record["weights"], (max(count, 1),), positive=True),
        _checked(record["means"], (count, features)),
        _checked(record["axes"], (count, features, features)),
        _checked(record["scales"], (count, features), positive=True),
        _checked(record["dof"], (count, features), positive=True)
        if {"mst": True, "gmm": False}[family]
        else None,
    )


def _spatial(record: dict[str, Any], arrays: Mapping[str, Array], features: int) -> SpatialReference:
    grid, indices = Grid.from_record(record["working_grid"]), arrays["indices"].astype(np.int64)
    limits.require_within("The model", grid.size, limits.IMAGE_VOXELS, "voxels")
    if indices[0] < 0 or indices[-1] >= grid.size or (np.diff(indices) <= 0).any():
        raise ValueError("its voxels are not on its grid")
    voxels, masses = len(indices), arrays["control_masses"]
    means = Means(
        Domain(grid, indices),
        _checked(arrays["counts"], (voxels,), np.float32),
        _checked(arrays["mean"], (features, voxels), np.float32),
        _checked(record["tissue_variance"], (features,), positive=True),
        _checked(record["has_gain"], (features,), bool),
    )
    variances = Variances(
        means,
        _checked(arrays["residual_counts"], (voxels,), np.float32),
        _checked(arrays["residual_squares"], (features, voxels), np.float32),
        float(_checked(record["pooling_mm"], (), positive=True)),
    )
    products = _checked(arrays["departure_products"], (features * (features + 1) // 2, voxels), np.float32)
    return SpatialReference(
        Covariances(variances, products),
        _checked(masses, (len(masses), len(LEVELS))),
        Grid.from_record(record["grid"]),
        bool(record["through_transforms"]),
    )


def _reference(state: State) -> Reference:
    content, calibration = state.content, state.content["calibration"]
    features, rungs = len(content["features"]), (max(len(calibration["alphas"]), 2),)
    limits.require_within("The model", features, limits.FEATURES, "features")
    return Reference(
        [str(name) for name in content["features"]],
        [str(name) for name in content["normalize"]],
        SCORES[SCORES.index(content["score"])],
        float(content["alpha"]),
        Scaling(
            _checked(content["scaling"]["centre"], (features,)),
            _checked(content["scaling"]["spread"], (features,), positive=True),
        ),
        _mixture(content["mixture"], content["model"], features),
        Calibration(
            _checked(calibration["alphas"], rungs, positive=True),
            _checked(calibration["thresholds"], rungs),
            int(calibration["voxels"]),
            str(calibration["source"]),
        ),
        [str(name) for name in content["controls"]],
        [str(name) for name in content["held_out"]],
        None if content["spatial"] is None else _spatial(content["spatial"], state.arrays, features),
    )


def _open(source: PathLike) -> AbstractContextManager[State]:
    return open_state(source, "model", kind=KIND, newest_format=FORMAT)


def load_reference(source: PathLike) -> tuple[Reference, list[Path]]:
    """The reference in a folder or a model.json, and the files that it is saved in."""
    with _open(source) as state:
        return _reference(state), state.files


def load_samples(source: PathLike) -> Samples:
    with _open(source) as state:
        parts = [
            [state.arrays[f"{name}_{part}"] for part in ("values", "keys", "owners")] for name in _SAMPLES
        ]
        seen = [int(state.content["voxels_seen"][name]) for name in _SAMPLES]
        return Samples(*(Reservoir(a, b, c, count) for (a, b, c), count in zip(parts, seen, strict=True)))
