"""Choosing which of a subject's diffusion runs to merge, and reading their volumes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frugal_cli.io.formats.gradients import read_gradients
from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.study.bids import DiffusionRun
from frugal_cli.mri.dwi.gradients import Gradients, join_gradients
from frugal_cli.mri.dwi.tensors import tensor_volumes
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn


@dataclass(frozen=True, eq=False)
class DiffusionFiles:
    """Runs that can be merged, and the gradients of each, trace images included."""

    images: list[ImageFile]
    tables: list[Gradients]

    @property
    def gradients(self) -> Gradients:
        """Those of the usable volumes, run after run."""
        return join_gradients([table.take(table.usable) for table in self.tables])


def _protocol(run: DiffusionRun, image: ImageFile) -> tuple[object, ...]:
    """Runs that differ in these have different distortions or contrasts."""
    metadata = run.metadata()
    label = re.search(r"_dir-([^_]+)", run.dwi.name)
    direction = metadata.get("PhaseEncodingDirection") or (label and label[1])
    echo = metadata.get("EchoTime")
    milliseconds = round(1000 * echo, 0) if isinstance(echo, float) else None
    return str(direction), milliseconds, *np.sort(image.grid.spacing).round(1)


def open_diffusion(name: str, runs: Sequence[DiffusionRun], *, b0_threshold: float) -> DiffusionFiles:
    """The runs of the protocol with the most volumes, checked to determine a tensor."""
    groups: dict[tuple[object, ...], list[tuple[DiffusionRun, ImageFile]]] = {}
    for run in runs:
        image = open_image(run.dwi)
        groups.setdefault(_protocol(run, image), []).append((run, image))
    chosen = max(groups.values(), key=lambda group: sum(image.volume_count for _, image in group))
    names = [run.dwi.name for run, _ in chosen]
    if others := [run.dwi.name for run in runs if run.dwi.name not in names]:
        warn(
            "runs-left-out",
            f"{name}: {listing(names)} used, and {listing(others)} left out. Runs with another phase "
            "direction, echo time or voxel size are not merged, as distortion is not corrected.",
        )
    for run, _ in chosen:
        if missing := [path for path in (run.bval, run.bvec) if not (path.exists() or path.is_symlink())]:
            raise InputError(f"{run.dwi} needs {listing(missing)}. Put its gradient files there.")
    files = DiffusionFiles(
        [image for _, image in chosen],
        [read_gradients(image, run.bval, run.bvec, b0_threshold=b0_threshold) for run, image in chosen],
    )
    gradients, bval = files.gradients, chosen[0][0].bval
    if not gradients.b0.any():
        raise InputError(
            f"{bval} has no b-value below {b0_threshold:g}, so there is no b0. "
            "Add one, or raise --b0-threshold."
        )
    if tensor_volumes(gradients) is None:
        raise InputError(
            f"{bval} and its directions give {gradients.weighted.sum()} weighted volumes, which do not "
            "determine a tensor. It takes six well-spread directions, and b-values in s/mm²."
        )
    return files
