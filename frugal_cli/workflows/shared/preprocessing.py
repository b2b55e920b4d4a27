"""Whether subjects were preprocessed as a reference's controls were."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import mode
from typing import Any

from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.derivatives import SCALARS, read_preprocessing
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.messages import warn

Record = dict[str, Any]


def _records(cohort: Cohort, features: Sequence[str]) -> dict[str, Record]:
    """What bears on these features. The record of a scan that `preprocess` did not write is empty."""
    diffusion = not set(features).isdisjoint(SCALARS)
    return {
        name: {key: value for key, value in read_preprocessing(t1w).items() if diffusion or "dwi_" not in key}
        for name, t1w in zip(cohort.ids, cohort.optional_files("t1w"), strict=True)
    }


def _commonest(records: Sequence[Record]) -> Record:
    """Key by key, since the records of earlier releases have fewer keys."""
    keys = dict.fromkeys(key for record in records for key in record)
    values = {key: [record[key] for record in records if key in record] for key in keys}
    return {key: mode(found) for key, found in values.items()}


def _differences(own: Mapping[str, Any], usual: Mapping[str, Any]) -> str:
    shared = sorted(own.keys() & usual.keys())
    return ", ".join(f"{key} is {own[key]}, not {usual[key]}" for key in shared if own[key] != usual[key])


def check_preprocessing(cohort: Cohort, features: Sequence[str], usual: Record | None = None) -> Record:
    """Name the subjects that differ from the `usual` record, by default the commonest. Returns that."""
    records = _records(cohort, features)
    if usual is None:
        usual = _commonest(list(records.values()))
    differing = defaultdict(list)
    for name, record in records.items():
        differing[_differences(record, usual)].append(name)
    for difference, names in differing.items():
        if difference:
            warn(
                "preprocessing-differs",
                f"Preprocessed otherwise than the controls ({difference}), which can pass for an anomaly: "
                f"{listing(names)}. Run `frugal preprocess` on everyone with one version and the same "
                "options.",
            )
    return usual
