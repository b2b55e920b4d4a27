"""The spatial part of a saved model. Format 1 lacks the focal sums, the anatomy and the covariates."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import LEVELS
from frugal_cli.anomaly.spatial.calibration import Healthy
from frugal_cli.anomaly.spatial.covariates import CovariateModel, Slopes, spread_terms
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.focal import SCALES, Channels, FocalReference
from frugal_cli.anomaly.spatial.model import Covariances, Means, Variances
from frugal_cli.anomaly.spatial.reference import SpatialReference
from frugal_cli.anomaly.spatial.sampling import ANATOMY_ROWS
from frugal_cli.inference.covariates import Covariate, by_column
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


def spatial_record(spatial: SpatialReference) -> tuple[dict[str, Any], dict[str, Array]]:
    means, variances, healthy = spatial.means, spatial.variances, spatial.healthy
    content = {
        "grid": spatial.grid.to_record(),
        "through_transforms": spatial.through_transforms,
        "working_grid": spatial.domain.grid.to_record(),
        "pooling_mm": variances.pooling_mm,
        "tissue_variance": means.tissue_variance,
        "has_gain": means.has_gain,
        "focal": spatial.focal is not None,
        "covariates": None,
    }
    arrays = {
        "indices": spatial.domain.indices.astype(np.int32),
        "counts": means.counts,
        "mean": means.mean,
        "residual_counts": variances.counts,
        "residual_squares": variances.squares,
        "departure_products": spatial.covariances.products,
        "control_masses": healthy.masses,
    }
    if spatial.focal:
        arrays |= {
            "focal_sizes": spatial.focal.sizes,
            "control_medians": healthy.medians,
            "control_focal_masses": healthy.focal_masses,
        }
    if model := spatial.covariates:
        content["covariates"] = {
            "columns": [asdict(one) for one in model.covariates],
            **{name: getattr(model, name) for name in ("bounds", "spread", "spread_prior")},
            **{name: getattr(model.slopes, name) for name in ("count", "centre", "gram")},
        }
        arrays |= {"control_covariates": model.rows, "covariate_products": model.slopes.cross}
    return content, arrays


def checked(values: Any, shape: tuple[int, ...], dtype: Any = float, *, positive: bool = False) -> Array:
    """Kernels do not check bounds, so no array of the wrong shape may reach them."""
    array = np.asarray(values, dtype)
    if array.shape != shape or not np.isfinite(array).all() or (positive and not (array > 0).all()):
        raise ValueError(f"expected {'positive' if positive else 'finite'} numbers of shape {shape}")
    return array


def _domain(record: dict[str, Any], arrays: Mapping[str, Array]) -> Domain:
    grid, indices = Grid.from_record(record["working_grid"]), arrays["indices"].astype(np.int64)
    limits.require_within("The model", grid.size, limits.IMAGE_VOXELS, "voxels")
    if indices[0] < 0 or indices[-1] >= grid.size or (np.diff(indices) <= 0).any():
        raise ValueError("its voxels are not on its grid")
    return Domain(grid, indices)


def _covariates(
    record: dict[str, Any], arrays: Mapping[str, Array], means: Means, controls: int
) -> CovariateModel:
    covariates = tuple(
        Covariate(str(one["name"]), tuple(map(str, one["levels"])), float(one["centre"]), float(one["scale"]))
        for one in record["columns"]
    )
    row = np.zeros(len(by_column(covariates)))
    columns, terms = len(row), spread_terms(covariates, row).shape
    slopes = Slopes(
        means.domain,
        int(record["count"]),
        checked(record["centre"], (columns,)),
        checked(record["gram"], (columns, columns)),
        checked(arrays["covariate_products"], (columns, *means.mean.shape), np.float32),
    )
    return CovariateModel(
        covariates,
        checked(arrays["control_covariates"], (controls, columns)),
        checked(record["bounds"], (2, columns)),
        slopes,
        checked(record["spread"], terms),
        checked(record["spread_prior"], terms),
    )


def spatial_from(record: dict[str, Any], arrays: Mapping[str, Array], features: int) -> SpatialReference:
    domain, has_focal = _domain(record, arrays), bool(record.get("focal"))
    through_transforms, voxels = bool(record["through_transforms"]), len(domain)
    rows = features + (ANATOMY_ROWS if has_focal and through_transforms else 0)
    means = Means(
        domain,
        checked(arrays["counts"], (voxels,), np.float32),
        checked(arrays["mean"], (rows, voxels), np.float32),
        checked(record["tissue_variance"], (rows,), positive=True),
        checked(record["has_gain"], (rows,), bool),
        spares_lesions=has_focal,
    )
    variances = Variances(
        means,
        checked(arrays["residual_counts"], (voxels,), np.float32),
        checked(arrays["residual_squares"], (rows, voxels), np.float32),
        float(checked(record["pooling_mm"], (), positive=True)),
        features,
    )
    products = checked(arrays["departure_products"], (features * (features + 1) // 2, voxels), np.float32)
    masses, nobody, focal = arrays["control_masses"], Healthy.nobody(), None
    medians, focal_masses = nobody.medians, nobody.focal_masses
    if has_focal:
        channels, focal_masses = Channels(variances), arrays["control_focal_masses"]
        focal = FocalReference(channels, checked(arrays["focal_sizes"], (len(channels), voxels), np.float32))
        medians = checked(arrays["control_medians"], (len(masses),))
    healthy = Healthy(
        checked(masses, (len(masses), len(LEVELS))),
        medians,
        checked(focal_masses, (len(focal_masses), len(SCALES))),
    )
    covariates = record.get("covariates")
    return SpatialReference(
        Covariances(variances, products),
        focal,
        _covariates(covariates, arrays, means, len(masses)) if covariates else None,
        healthy,
        Grid.from_record(record["grid"]),
        through_transforms,
    )
