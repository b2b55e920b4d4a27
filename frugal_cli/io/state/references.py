"""model.json and its arrays. docs/anomaly-methods.md describes the format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from frugal_cli.anomaly.reference import Provenance, Reference, Samples
from frugal_cli.anomaly.scores import SCORES
from frugal_cli.anomaly.thresholds import Calibration
from frugal_cli.io.state.archive import State, open_state, save_state
from frugal_cli.io.state.spatial_references import checked, spatial_from, spatial_record
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime import limits
from frugal_cli.runtime.files import PathLike

FORMAT = 2
KIND = "reference model"
_SAMPLES = ("fitted", "left_out")


def save_reference(output: Callable[[str], Path], reference: Reference, samples: Samples) -> None:
    mixture, calibration = reference.mixture, reference.calibration
    spatial, arrays = spatial_record(reference.spatial) if reference.spatial else (None, {})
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
        "fingerprints": reference.fingerprints,
        "provenance": asdict(reference.provenance),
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


def _mixture(record: dict[str, Any], family: str, features: int) -> Mixture:
    count = len(record["weights"])
    limits.require_within("The model", count, limits.COMPONENTS, "components")
    return Mixture(
        checked(record["weights"], (max(count, 1),), positive=True),
        checked(record["means"], (count, features)),
        checked(record["axes"], (count, features, features)),
        checked(record["scales"], (count, features), positive=True),
        checked(record["dof"], (count, features), positive=True)
        if {"mst": True, "gmm": False}[family]
        else None,
    )


def _reference(state: State) -> Reference:
    content, calibration = state.content, state.content["calibration"]
    origin = content.get("provenance", {})
    if content["format"] == 1 and (content["spatial"] or {}).get("through_transforms"):
        # Only the first revision of `preprocess` can have made those transforms.
        origin = {"preprocessing": {"revision": 1}}
    features, rungs = len(content["features"]), (max(len(calibration["alphas"]), 2),)
    limits.require_within("The model", features, limits.FEATURES, "features")
    return Reference(
        [str(name) for name in content["features"]],
        [str(name) for name in content["normalize"]],
        SCORES[SCORES.index(content["score"])],
        float(content["alpha"]),
        Scaling(
            checked(content["scaling"]["centre"], (features,)),
            checked(content["scaling"]["spread"], (features,), positive=True),
        ),
        _mixture(content["mixture"], content["model"], features),
        Calibration(
            checked(calibration["alphas"], rungs, positive=True),
            checked(calibration["thresholds"], rungs),
            int(calibration["voxels"]),
            str(calibration["source"]),
        ),
        [str(name) for name in content["controls"]],
        [str(name) for name in content["held_out"]],
        None if content["spatial"] is None else spatial_from(content["spatial"], state.arrays, features),
        {str(digest): str(name) for digest, name in content.get("fingerprints", {}).items()},
        Provenance(
            dict(origin.get("selection", {})),
            dict(origin.get("preprocessing", {})),
            int(origin.get("adapted_from", 0)),
        ),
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
