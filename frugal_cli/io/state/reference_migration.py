"""Opening references of formats 1 and 2 as format 3. No other module knows those formats.

They saved none of the constants that their null depends on, so those are written out here. They must
never follow a change of today's defaults.
"""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.calibration import NUMBERS, with_null
from frugal_cli.io.state.archive import State
from frugal_cli.io.study.identifiers import person_key, session_of
from frugal_cli.runtime.arrays import Array

# fmt: off
_BASELINE = {
    "working_mm": 2.0, "min_jacobian": 0.05, "detail_mm": 3.0, "min_detail": 0.05,
    "gain_mm": 40.0, "gain_degree": 3, "gain_voxels": 16_000, "gain_steps": 3, "gain_outlier": 8.0,
    "max_gain_change": 0.5, "clip": 0.9, "prior_controls": 1.0, "neighbourhood_mm": 2.0, "tissue_share": 0.1,
    "slope_mm": 2.0, "slope_shrinkage": 8.0, "gain_fixed_sample": False,
}
_DISTANCE = {
    "second_pooling": 0.5, "prior_controls": 4.0, "ridge": 1e-3,
    "lowest_level": 0.5, "highest_level": 32.0, "levels": 49,
}
_FOCAL = {
    "thresholds": [4.0, 2.0], "min_mass": 50.0, "outline_share": 0.2, "fine_mm": 1.5, "coarse_mm": 7.0,
    "surroundings_mm": 8.0, "smoothing_mm": 8.0, "min_smoothing_mm": 1.0, "prior_controls": 1.0,
    "anatomy_weights": [1.4, 1.0],
}
# fmt: on
_SUMS = {"sums_distance": "departure_products", "sums_focal": "focal_sizes"}
_OF_CONTROLS = {
    "null_cluster_masses": "control_masses",
    "null_median_scores": "control_medians",
    "null_focal_masses": "control_focal_masses",
    "covariates": "control_covariates",
}


def _spatial(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no focal model, and neither did its updates, which were saved as format 2."""
    focal = bool(record.get("focal"))
    evidence: dict[str, Any] = {
        "distance": _DISTANCE | {"pooling_mm": record["pooling_mm"], "tests_median": focal}
    }
    return record | {
        "anatomy": focal and record["through_transforms"],
        "covariates": record.get("covariates"),
        "parameters": _BASELINE | {"block_averaging": focal, "gain_spares_lesions": focal},
        "evidence": evidence | ({"focal": _FOCAL, "within-subject": {}} if focal else {}),
    }


def _provenance(content: dict[str, Any]) -> dict[str, Any]:
    # Only the first revision of `preprocess` can have made the warps of a model of format 1.
    warped = content["format"] == 1 and (content["spatial"] or {}).get("through_transforms")
    unrecorded = {"selection": {}, "preprocessing": {"revision": 1} if warped else {}, "adapted_from": 0}
    return {
        **unrecorded,
        **content.get("provenance", {}),
        "scans": len(content["controls"]),
        "people": len(set(map(person_key, content["controls"]))),
        "held_out": len(set(map(person_key, content["held_out"]))),
    }


def _controls(state: State) -> dict[str, Array]:
    content, ids = state.content, [str(name) for name in state.content["controls"]]
    fingerprints = {name: str(digest) for digest, name in content.get("fingerprints", {}).items()}
    arrays = {
        "ids": np.array(ids),
        "people": np.array([person_key(name) for name in ids]),
        "sessions": np.array([session_of(name) or "" for name in ids]),
        "covariates": np.empty((len(ids), 0)),
        "held_out": np.isin(ids, content["held_out"]),
        "fingerprints": np.array([fingerprints.get(name, "") for name in ids]),
        "voxels_seen": np.array([int(content["voxels_seen"][name]) for name in ("fitted", "left_out")]),
        **{new: state.arrays[old] for new, old in _OF_CONTROLS.items() if old in state.arrays},
    }
    # Those formats left out each scan, not each person.
    return arrays | {f"null_{NUMBERS}": np.arange(len(arrays.get("null_cluster_masses", ())))}


def migrated(state: State) -> State:
    """The state as format 3 lays it out, but for the null, which `with_scaled_null` adds."""
    content, saved = state.content, state.arrays
    content = content | {
        "provenance": _provenance(content),
        "spatial": content["spatial"] and _spatial(content["spatial"]),
    }
    sums = {new: saved[old] for new, old in _SUMS.items() if old in saved}
    return State(content, ChainMap(sums, saved), state.files, {"controls": ChainMap(_controls(state), saved)})  # type: ignore[arg-type]


def with_scaled_null(reference: Reference, null: NullDistribution, covariates: Array) -> Reference:
    if reference.baseline is None:
        return reference
    model = reference.baseline.covariates
    scales = model.scale(covariates) if model else np.ones(len(null[NUMBERS]))
    calibration = with_null(
        reference.calibration, reference.spatial_models, null, scales, reference.options.alpha
    )
    return replace(reference, calibration=calibration)
