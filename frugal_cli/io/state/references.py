"""A saved reference: model.json, the arrays that scoring needs, and those that only --update needs.

docs/anomaly-methods.md describes the format.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.calibration import Calibration, NullDistribution
from frugal_cli.anomaly.controls import Control, Controls
from frugal_cli.anomaly.global_mixture import SCORES, GlobalMixture
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Provenance, Reference
from frugal_cli.anomaly.scan import Participant
from frugal_cli.io.state.archive import State, open_state, save_state
from frugal_cli.io.state.norms import norms_from, norms_record
from frugal_cli.io.state.reference_migration import migrated, with_scaled_null
from frugal_cli.io.state.spatial_references import checked, parameters_from, spatial_from, spatial_record
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.mixture.model import Mixture
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike

FORMAT = 3
KIND = "reference model"
# The name of the reference that ships with frugal, and its folder. NOTICE, beside that, has its credits.
BUILTIN, SHIPPED = "builtin", Path(__file__).parents[2] / "data" / "builtin"
_SAMPLES, _SAMPLE_PARTS = ("fitted", "left_out"), ("values", "keys", "owners")
_NULL = "null_"


def _null_arrays(null: NullDistribution) -> dict[str, Array]:
    return {_NULL + name: rows for name, rows in null.statistics.items()}


def _null_from(arrays: Mapping[str, Array]) -> NullDistribution:
    statistics = {name.removeprefix(_NULL): arrays[name] for name in arrays if name.startswith(_NULL)}
    return NullDistribution({name: checked(rows, rows.shape) for name, rows in statistics.items()})


def _control_arrays(controls: Controls) -> dict[str, Array]:
    people = [control.participant for control in controls.roster]
    arrays = {
        "ids": np.array([one.id for one in people]),
        "people": np.array([one.person for one in people]),
        "sessions": np.array([one.session or "" for one in people]),
        "covariates": controls.covariates,
        "held_out": np.array([control.held_out for control in controls.roster]),
        "fingerprints": np.array([control.fingerprint for control in controls.roster]),
        "voxels_seen": np.array([controls.fitted.seen, controls.left_out.seen]),
    }
    samples = {
        f"{name}_{part}": getattr(getattr(controls, name), part)
        for name in _SAMPLES
        for part in _SAMPLE_PARTS
    }
    return arrays | samples | _null_arrays(controls.null)


def _halved(array: Array) -> Array:
    """In half the space. Three digits are far more than the controls' own variation leaves meaningful."""
    fits = array.dtype == np.float32 and np.abs(array).max(initial=0) < np.finfo(np.float16).max
    return array.astype(np.float16) if fits else array


def save_reference(output: Callable[[str], Path], reference: Reference, controls: Controls | None) -> None:
    """A published reference has no `controls`."""
    options, mixture, scaling = reference.options, reference.mixture.mixture, reference.mixture.scaling
    allowance = reference.calibration.allowance
    spatial, arrays = spatial_record(reference, reference.baseline) if reference.baseline else (None, {})
    if controls is None:
        arrays = {name: one if name.startswith("rule_") else _halved(one) for name, one in arrays.items()}
    norms, norm_arrays = norms_record(reference.norms) if reference.norms else (None, {})
    content = {
        **{name: getattr(options, name) for name in ("model", "features", "normalize", "score", "alpha")},
        "provenance": asdict(reference.provenance),
        "scaling": {"centre": scaling.centre, "spread": scaling.spread},
        "mixture": {name: getattr(mixture, name) for name in ("weights", "means", "axes", "scales", "dof")},
        "spatial": spatial,
        "norms": norms,
        "calibration": {
            name: getattr(reference.calibration, name)
            for name in ("source", "voxels", "alphas", "thresholds")
        },
        "allowance": allowance and asdict(allowance),
    }

    def counted(saved: dict[str, Any]) -> list[str]:
        if saved["format"] < FORMAT:
            return list(saved["controls"])
        with np.load(output("model.json").with_name(saved["parts"]["controls"])) as part:
            return list(part["ids"])

    save_state(
        output,
        "model",
        kind=KIND,
        format=FORMAT,
        content=content,
        arrays=arrays | norm_arrays | _null_arrays(reference.calibration.null),
        parts={"controls": _control_arrays(controls)} if controls else None,
        counted=counted,
    )


def _mixture(content: dict[str, Any], features: int) -> GlobalMixture:
    record, count = content["mixture"], len(content["mixture"]["weights"])
    limits.require_within("The model", count, limits.COMPONENTS, "components")
    has_dof = {"mst": True, "gmm": False}[content["model"]]
    mixture = Mixture(
        checked(record["weights"], (max(count, 1),), positive=True),
        checked(record["means"], (count, features)),
        checked(record["axes"], (count, features, features)),
        checked(record["scales"], (count, features), positive=True),
        checked(record["dof"], (count, features), positive=True) if has_dof else None,
    )
    scaling = Scaling(
        checked(content["scaling"]["centre"], (features,)),
        checked(content["scaling"]["spread"], (features,), positive=True),
    )
    if content["score"] not in SCORES:
        raise ValueError(f"unknown score {content['score']!r}")
    return GlobalMixture(mixture, scaling, content["score"])


def _reference(state: State) -> Reference:
    content, features = state.content, [str(name) for name in state.content["features"]]
    limits.require_within("The model", len(features), limits.FEATURES, "features")
    mixture = _mixture(content, len(features))
    options = ReferenceOptions(
        features=features,
        normalize=[str(name) for name in content["normalize"]],
        model=content["model"],
        components=mixture.mixture.components,
        alpha=float(content["alpha"]),
        score=content["score"],
    )
    saved, origin = content["calibration"], content["provenance"]
    rates = (max(len(saved["alphas"]), 2),)
    calibration = Calibration(
        checked(saved["alphas"], rates, positive=True),
        checked(saved["thresholds"], rates),
        int(saved["voxels"]),
        str(saved["source"]),
        _null_from(state.arrays),
        parameters_from(ScannerAllowance, content["allowance"]) if content.get("allowance") else None,
    )
    provenance = Provenance(
        **{name: type(empty)(origin.get(name, empty)) for name, empty in asdict(Provenance()).items()}
    )
    if content["spatial"] is None:
        return Reference(options, mixture, None, (mixture,), calibration, provenance)
    options, baseline, models = spatial_from(content["spatial"], state.arrays, options)
    if not content.get("norms"):
        return Reference(options, mixture, baseline, models, calibration, provenance)
    norms = norms_from(content["norms"], state.arrays, options)
    return Reference(norms.design.options, mixture, baseline, (*models, norms), calibration, provenance)


def _roster(arrays: Mapping[str, Array]) -> list[Control]:
    names = ("ids", "people", "sessions", "covariates", "held_out", "fingerprints")
    return [
        Control(
            Participant(name, id_key(name), person, session or None, tuple(covariates)), held_out, fingerprint
        )
        for name, person, session, covariates, held_out, fingerprint in zip(
            *(arrays[name].tolist() for name in names), strict=True
        )
    ]


def is_builtin(source: PathLike) -> bool:
    """A user's own model in a folder of that name comes first, as it did before frugal had one."""
    return Path(source) == Path(BUILTIN) and not Path(BUILTIN, "model.json").exists()


@contextmanager
def _open(source: PathLike) -> Iterator[State]:
    with open_state(
        SHIPPED if is_builtin(source) else source, "model", kind=KIND, newest_format=FORMAT
    ) as state:
        yield state if state.content["format"] == FORMAT else migrated(state)


def load_reference(source: PathLike) -> tuple[Reference, list[Path]]:
    """The reference in a folder or a model.json, and the files that it is saved in, model.json first."""
    with _open(source) as state:
        reference = _reference(state)
        if state.content["format"] < FORMAT:
            part = state.parts["controls"]
            reference = with_scaled_null(reference, _null_from(part), part["covariates"])
        return reference, state.files


def load_roster(source: PathLike) -> list[Control]:
    """Who the controls are. Empty if the model came without the file of its controls."""
    with _open(source) as state:
        return _roster(state.parts["controls"]) if "controls" in state.parts else []


def load_controls(source: PathLike) -> Controls:
    with _open(source) as state:
        if state.content.get("allowance"):
            raise InputError(f"{source} is a published reference, which --update cannot add to. Use --adapt.")
        if "controls" not in state.parts:
            raise InputError(
                f"--update needs {state.content['parts']['controls']}, which is not beside {state.files[0]}. "
                "Restore it, or use --adapt, which does not need it."
            )
        arrays = state.parts["controls"]
        fitted, left_out = (
            Reservoir(**{part: arrays[f"{name}_{part}"] for part in _SAMPLE_PARTS}, seen=seen)
            for name, seen in zip(_SAMPLES, arrays["voxels_seen"].tolist(), strict=True)
        )
        return Controls(_roster(arrays), fitted, left_out, _null_from(arrays))
