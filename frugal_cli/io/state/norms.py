"""The structures' norms in a saved reference."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.structures.design import Design
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.anomaly.structures.parameters import NormParameters
from frugal_cli.io.state.spatial_references import checked, covariates_from, parameters_from
from frugal_cli.runtime.arrays import Array

_OF_DESIGN, _OF_REGRESSIONS = ("overall", "spread_slopes", "bounds"), ("products", "counts")


def norms_record(norms: Norms) -> tuple[dict[str, Any], dict[str, Array]]:
    design = norms.design
    content = {
        "parameters": asdict(design.parameters),
        "covariates": [asdict(one) for one in design.options.norm_covariates],
    }
    arrays = {"keys": np.array(design.keys), "joint_sums": norms.joint_sums, "null": norms.null}
    arrays |= {name: getattr(design, name) for name in _OF_DESIGN}
    arrays |= {name: getattr(norms.regressions, name) for name in _OF_REGRESSIONS}
    return content, {f"norms_{name}": array for name, array in arrays.items()}


def norms_from(record: dict[str, Any], arrays: Mapping[str, Array], options: ReferenceOptions) -> Norms:
    options = replace(options, norm_covariates=covariates_from(record["covariates"]))
    keys = [(structure, measure) for structure, measure in arrays["norms_keys"].tolist()]
    empty = Norms.empty(Design.empty(options, parameters_from(NormParameters, record["parameters"]), keys))

    def filled(part: Any, names: tuple[str, ...]) -> Any:
        return replace(
            part, **{name: checked(arrays[f"norms_{name}"], getattr(part, name).shape) for name in names}
        )

    return Norms(
        filled(empty.design, _OF_DESIGN),
        filled(empty.regressions, _OF_REGRESSIONS),
        checked(arrays["norms_joint_sums"], empty.joint_sums.shape),
        checked(arrays["norms_null"], (arrays["norms_null"].size,)),
    )
