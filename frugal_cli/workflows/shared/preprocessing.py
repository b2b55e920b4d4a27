"""Whether subjects were preprocessed as a reference's controls were."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import mode
from typing import Any

from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.derivatives import B_VALUES, SCALARS, read_preprocessing
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn

Record = dict[str, Any]
_RAW = "the raw scan"
_CURES = {
    "t1w_from": "Start everyone from the raw scans, or from the same pipeline's.",
    "dwi_from": "Start everyone from the raw scans, or from the same pipeline's.",
    B_VALUES: "FA and MD depend on the b-values, so take controls of the same protocol.",
}
_USUAL_CURE = "Preprocess them as the controls were, or everyone anew and then fit the reference again."


def _with_routes(record: Record) -> Record:
    """A record names another pipeline only if there was one."""
    kinds = ["t1w"] * bool(record) + ["dwi"] * any(key.startswith("dwi_") for key in record)
    return {f"{kind}_from": _RAW for kind in kinds} | record


def _records(cohort: Cohort, features: Sequence[str]) -> dict[str, Record]:
    """What bears on these features. The record of a scan that `preprocess` did not write is empty."""
    diffusion = not set(features).isdisjoint(SCALARS)
    return {
        name: {
            key: value
            for key, value in _with_routes(read_preprocessing(t1w)).items()
            if diffusion or "dwi_" not in key
        }
        for name, t1w in zip(cohort.ids, cohort.optional_files("t1w"), strict=True)
    }


def _commonest(records: Sequence[Record]) -> Record:
    """Key by key, since the records of earlier releases have fewer keys."""
    keys = dict.fromkeys(key for record in records for key in record)
    values = {key: [record[key] for record in records if key in record] for key in keys}
    return {key: mode(found) for key, found in values.items()}


def _differences(own: Mapping[str, Any], usual: Mapping[str, Any]) -> tuple[str, str]:
    """What differs, and the cure."""
    keys = sorted(key for key in own.keys() & usual.keys() if own[key] != usual[key])
    cures = dict.fromkeys(_CURES.get(key, _USUAL_CURE) for key in keys)
    return ", ".join(f"{key} is {own[key]}, not {usual[key]}" for key in keys), " ".join(cures)


def check_preprocessing(cohort: Cohort, features: Sequence[str], usual: Record | None = None) -> Record:
    """Name the subjects that differ from the `usual` record, by default the commonest. Returns that."""
    records = _records(cohort, features)
    if usual is None:
        usual = _commonest(list(records.values()))
    differing = defaultdict(list)
    for name, record in records.items():
        differing[_differences(record, _with_routes(usual))].append(name)
    for (difference, cure), names in differing.items():
        if difference:
            warn(
                "preprocessing-differs",
                f"Preprocessed otherwise than the controls ({difference}), which can pass for an anomaly: "
                f"{listing(names)}. {cure}",
            )
    return usual
