"""The reference that a run compares with."""

import hashlib
import json
from dataclasses import dataclass

from frugal_cli.anomaly.controls import Control
from frugal_cli.anomaly.fitting import warn_of_few_controls
from frugal_cli.anomaly.lesions.within_subject import WithinSubject
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.formats.opening import read_text
from frugal_cli.io.state.references import load_reference, load_roster
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.reference_options import require_alpha
from frugal_cli.workflows.shared.run import Run

# Fewer healthy voxels than this above the threshold leave it uncertain by a third or more.
_MIN_EXCEEDANCES = 10


@dataclass(frozen=True, eq=False)
class Model:
    """The `reference` at this run's α, and a `digest` of it that ignores which release saved it."""

    reference: Reference
    digest: str
    roster: list[Control]

    def can_add(self, contrast: str) -> bool:
        return self.reference.has(WithinSubject) and contrast not in self.reference.options.features


def open_model(run: Run, source: PathLike, alpha: float | None) -> Model:
    reference, files = load_reference(source)
    run.add_inputs(files)
    alpha = run.parameters["alpha"] = require_alpha(reference.options.alpha if alpha is None else alpha)
    if alpha * reference.calibration.voxels < _MIN_EXCEEDANCES:
        warn(
            "alpha-too-small",
            f"--alpha {alpha:g} is too small to be set well from {reference.calibration.voxels:,} voxels.",
        )
    if reference.baseline and not reference.provenance.adapted_from:
        warn_of_few_controls(reference.provenance.people)
    content = json.loads(read_text(files[0])) | {"version": None}
    digest = hashlib.sha256(ascii(content).encode()).hexdigest()
    return Model(reference.at_rate(alpha), digest, load_roster(source))
