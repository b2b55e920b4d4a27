"""The spatial part of a saved reference: its baseline, and each evidence model's parameters and sums."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from frugal_cli.anomaly.lesions.evidence import Lesions
from frugal_cli.anomaly.lesions.rule import LesionRule
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import SPATIAL_EVIDENCE, Reference
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.baseline import Baseline, Means, Variances
from frugal_cli.anomaly.spatial.covariates import CovariateModel, Slopes, spread_terms
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.anomaly.spatial.sampling import ANATOMY
from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid

Parameters = TypeVar("Parameters")


def _compact(counts: Array) -> Array:
    """One row, if every channel has the same counts."""
    return np.asarray(counts[0]) if (counts == counts[0]).all() else counts


def spatial_record(reference: Reference, baseline: Baseline) -> tuple[dict[str, Any], dict[str, Array]]:
    means, variances, models = baseline.means, baseline.variances, reference.spatial_models
    content: dict[str, Any] = {
        "grid": baseline.grid.to_record(),
        "through_transforms": reference.options.through_transforms,
        "working_grid": means.domain.grid.to_record(),
        "pooling_mm": reference.options.pooling,
        "anatomy": bool(means.channels.anatomy),
        "tissue_variance": means.tissue_variance,
        "has_gain": means.has_gain,
        "covariates": None,
        "parameters": asdict(means.parameters),
        "evidence": {model.name: asdict(model.parameters) for model in models},
    }
    arrays = {
        "indices": means.domain.indices.astype(np.int32),
        "counts": _compact(means.counts),
        "mean": means.mean,
        "residual_counts": _compact(variances.counts),
        "residual_squares": variances.squares,
        **{f"sums_{model.name}": model.sums for model in models},
    }
    if Lesions.name in content["evidence"]:
        rule = content["evidence"][Lesions.name].pop("rule")
        arrays |= {f"rule_{name}": weights for name, weights in rule.items()}
    if covariates := baseline.covariates:
        content["covariates"] = {
            "columns": [asdict(one) for one in covariates.covariates],
            **{name: getattr(covariates, name) for name in ("bounds", "spread", "spread_prior")},
            **{name: getattr(covariates.slopes, name) for name in ("count", "centre", "gram")},
        }
        arrays["covariate_products"] = covariates.slopes.cross
    return content, arrays


def checked(values: Any, shape: tuple[int, ...], dtype: Any = float, *, positive: bool = False) -> Array:
    """Kernels do not check bounds, so no array of the wrong shape may reach them."""
    array = np.asarray(values, dtype)
    if array.shape != shape or not np.isfinite(array).all() or (positive and not (array > 0).all()):
        raise ValueError(f"expected {'positive' if positive else 'finite'} numbers of shape {shape}")
    return array


def parameters_from(kind: type[Parameters], record: Mapping[str, Any], **fields: Any) -> Parameters:
    """Every other field comes from the record. Today's default gives only its type, shape and sign."""
    for name, default in vars(kind()).items():
        if name in fields:
            continue
        example = np.array(default)
        value = checked(record[name], example.shape, example.dtype)
        if example.dtype != bool and (value * example < 0).any():
            raise ValueError(f"{name} has the wrong sign")
        fields[name] = tuple(value.tolist()) if value.ndim else value.item()
    return kind(**fields)


def _domain(record: dict[str, Any], arrays: Mapping[str, Array]) -> Domain:
    grid, indices = Grid.from_record(record["working_grid"]), arrays["indices"].astype(np.int64)
    limits.require_within("The model", grid.size, limits.IMAGE_VOXELS, "voxels")
    if indices[0] < 0 or indices[-1] >= grid.size or (np.diff(indices) <= 0).any():
        raise ValueError("its voxels are not on its grid")
    return Domain(grid, indices)


def _variances(record: dict[str, Any], arrays: Mapping[str, Array], features: list[str]) -> Variances:
    domain, channels = (
        _domain(record, arrays),
        Channels(tuple(features), anatomy=ANATOMY * bool(record["anatomy"])),
    )
    shape = len(channels.names), len(domain)

    def by_channel(name: str) -> Array:
        return checked(np.broadcast_to(arrays[name], shape), shape, np.float32)

    # Format 3 may lack this one. Either sample is as good as random, so the null holds for both.
    parameters = {"gain_fixed_sample": True} | record["parameters"]
    means = Means(
        domain=domain,
        channels=channels,
        parameters=parameters_from(BaselineParameters, parameters),
        counts=by_channel("counts"),
        mean=checked(arrays["mean"], shape, np.float32),
        tissue_variance=checked(record["tissue_variance"], shape[:1], positive=True),
        has_gain=checked(record["has_gain"], shape[:1], bool),
    )
    return Variances(
        means, by_channel("residual_counts"), checked(arrays["residual_squares"], shape, np.float32)
    )


def covariates_from(records: list[dict[str, Any]]) -> tuple[Covariate, ...]:
    return tuple(
        Covariate(str(one["name"]), tuple(map(str, one["levels"])), float(one["centre"]), float(one["scale"]))
        for one in records
    )


def _covariates(record: dict[str, Any], arrays: Mapping[str, Array], means: Means) -> CovariateModel:
    covariates = covariates_from(record["columns"])
    row = np.zeros(len(by_column(covariates)))
    columns, terms = len(row), spread_terms(covariates, row).shape
    slopes = Slopes(
        means.domain,
        means.parameters,
        count=int(record["count"]),
        centre=checked(record["centre"], (columns,)),
        gram=checked(record["gram"], (columns, columns)),
        cross=checked(arrays["covariate_products"], (columns, *means.mean.shape), np.float32),
    )
    return CovariateModel(
        covariates,
        checked(record["bounds"], (2, columns)),
        slopes,
        checked(record["spread"], terms),
        checked(record["spread_prior"], terms),
    )


def _rule(arrays: Mapping[str, Array]) -> LesionRule:
    saved = arrays["rule_proposer"], arrays["rule_judges"]
    return LesionRule(*(checked(weights, weights.shape, np.float32) for weights in saved))


def _model(
    name: str, parameters: Any, arrays: Mapping[str, Array], variances: Variances
) -> SpatialEvidence[Any]:
    kind = next((kind for kind in SPATIAL_EVIDENCE if kind.name == name), None)
    if kind is None:
        raise InputError(
            f"The model has evidence of a kind, {name!r}, that this frugal lacks. Upgrade frugal."
        )
    shape = kind.summed_rows(variances.means.channels), len(variances.means.domain)
    sums = checked(arrays[f"sums_{name}"] if shape[0] else np.empty(shape), shape, np.float32)
    given = {"rule": _rule(arrays)} if kind is Lesions else {}
    return kind(variances, parameters_from(kind.parameter_type, parameters, **given), sums)


def spatial_from(
    record: dict[str, Any], arrays: Mapping[str, Array], options: ReferenceOptions
) -> tuple[ReferenceOptions, Baseline, tuple[SpatialEvidence[Any], ...]]:
    """The `options` with their spatial ones, the baseline, and the evidence models."""
    variances = _variances(record, arrays, options.features)
    covariates = _covariates(record["covariates"], arrays, variances.means) if record["covariates"] else None
    options = replace(
        options,
        spatial=True,
        pooling=float(checked(record["pooling_mm"], (), positive=True)),
        gain=list(compress(options.features, variances.means.has_gain)),
        through_transforms=bool(record["through_transforms"]),
        covariates=covariates.covariates if covariates else (),
    )
    models = tuple(
        _model(name, parameters, arrays, variances) for name, parameters in record["evidence"].items()
    )
    if not models:
        raise ValueError("it has no evidence")
    return options, Baseline(variances, covariates, Grid.from_record(record["grid"])), models
