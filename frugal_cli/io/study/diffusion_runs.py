"""Choosing which diffusion runs to merge, and which scan gives the opposite phase direction."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.io.formats.gradients import read_bvals, read_gradients
from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.study.bids import DiffusionRun
from frugal_cli.io.study.bids_files import entities
from frugal_cli.mri.dwi.gradients import Gradients, join_gradients
from frugal_cli.mri.dwi.tensors import HIGHEST_TENSOR_B, tensor_volumes
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

_NAMED_DIRECTIONS = {"LR": (0, 1), "RL": (0, -1), "PA": (1, 1), "AP": (1, -1), "IS": (2, 1), "SI": (2, -1)}
# Phase axes within about 18° of each other count as one.
_PARALLEL = 0.95


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A run and how it was scanned. `phase` and `slice_normal` are unit vectors of the world."""

    run: DiffusionRun
    image: ImageFile
    phase: Array | None
    slice_normal: Array
    readout: float | None
    echo_ms: int | None

    @property
    def has_gradients(self) -> bool:
        return os.path.lexists(self.run.bval) and os.path.lexists(self.run.bvec)

    def polarity(self, other: "Acquisition") -> int | None:
        """1 for the same phase direction or none known, −1 for the opposite, None for any other."""
        if self.phase is None or other.phase is None:
            return 1 if self.phase is other.phase and _label(self.run) == _label(other.run) else None
        cosine = self.phase @ other.phase
        return int(np.sign(cosine)) if abs(cosine) > _PARALLEL else None

    def same_contrast(self, other: "Acquisition") -> bool:
        sizes = [np.sort(one.image.grid.spacing).round(1) for one in (self, other)]
        return self.echo_ms == other.echo_ms and np.array_equal(sizes[0], sizes[1])

    def readout_ratio(self, other: "Acquisition") -> float:
        """The ratio of the other scan's displacement to this one's, under the same field."""
        if self.readout is None or other.readout is None or self.phase is None or other.phase is None:
            return 1.0
        # A field of 1 Hz moves the signal by the readout time, in voxels.
        ours, theirs = (np.abs(self.phase @ one.image.grid.affine[:3, :3]).max() for one in (self, other))
        return float(other.readout * theirs / (self.readout * ours))


@dataclass(frozen=True, eq=False)
class RunGroup:
    """Runs of one protocol and phase direction, and the gradients of each, trace images included."""

    runs: list[Acquisition]
    tables: list[Gradients]

    @property
    def gradients(self) -> Gradients:
        """Those of the usable volumes, run after run."""
        return join_gradients([table.take(table.usable) for table in self.tables])


@dataclass(frozen=True, eq=False)
class DiffusionFiles:
    """`reverse` has the opposite phase direction. Unless `reverse_fitted`, only its b0s are used."""

    main: RunGroup
    reverse: RunGroup | None = None
    reverse_fitted: bool = False

    @property
    def fitted(self) -> list[RunGroup]:
        return [self.main, self.reverse] if self.reverse and self.reverse_fitted else [self.main]

    @property
    def images(self) -> list[ImageFile]:
        return [run.image for group in (self.main, self.reverse) if group for run in group.runs]


def _label(run: DiffusionRun) -> str:
    return entities(run.dwi).get("dir", "").upper()


def _direction(code: object, image: ImageFile) -> Array | None:
    """From a code such as j-, which names a voxel axis of the file, or from a name such as AP."""
    axes = image.grid.affine[:3, :3] / image.grid.spacing
    if found := re.fullmatch(r"([ijkxyz])([-+]?)", str(code).lower()):
        return np.asarray(axes[:, "ijkxyz".index(found[1]) % 3] * (-1 if found[2] == "-" else 1))
    if named := _NAMED_DIRECTIONS.get(str(code).upper()):
        nearest = axes[:, np.abs(axes[named[0]]).argmax()]
        return np.asarray(nearest * np.sign(nearest[named[0]]) * named[1])
    return None


def _seconds(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None


def _acquisition(run: DiffusionRun) -> Acquisition:
    image, metadata = open_image(run.dwi), run.metadata()
    stated = metadata.get("PhaseEncodingDirection")
    # Philips gives only the axis, and then the file's name may tell the direction.
    codes = [stated] if stated else [_label(run), metadata.get("PhaseEncodingAxis")]
    phase = next((one for code in codes if (one := _direction(code, image)) is not None), None)
    if stated and phase is None:
        raise InputError(
            f"{run.dwi} has the phase-encoding direction {stated!r}. Give i, j or k, with a minus after it "
            "for the opposite direction."
        )
    normal = _direction(metadata.get("SliceEncodingDirection"), image)
    echo = _seconds(metadata.get("EchoTime"))
    return Acquisition(
        run,
        image,
        phase,
        image.grid.affine[:3, 2] / image.grid.spacing[2] if normal is None else normal,
        _seconds(metadata.get("TotalReadoutTime") or metadata.get("EstimatedTotalReadoutTime")),
        None if echo is None else round(1000 * echo),
    )


def _protocols(runs: list[Acquisition]) -> list[list[Acquisition]]:
    """Groups of runs that share their contrast and their distortion."""
    groups: list[list[Acquisition]] = []
    for run in runs:
        for group in groups:
            if (
                group[0].same_contrast(run)
                and group[0].polarity(run) == 1
                and abs(group[0].readout_ratio(run) - 1) < 0.05
            ):
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def _bvals(run: Acquisition) -> Array | None:
    """None if the file is missing, damaged, or another scan's."""
    with suppress(InputError):
        return read_bvals(run.run.bval, run.image)
    return None


def _is_series(run: Acquisition) -> bool:
    """A lone volume with no gradient files of its own is a map or a b0, whatever files it could inherit."""
    return run.image.volume_count > 1 or (run.has_gradients and _bvals(run) is not None)


def _with_gradients(runs: list[Acquisition], b0_threshold: float) -> RunGroup:
    for one in runs:
        if missing := [path for path in (one.run.bval, one.run.bvec) if not os.path.lexists(path)]:
            raise InputError(f"{one.run.dwi} needs {listing(missing)}. Put its gradient files there.")
    return RunGroup(
        runs,
        [read_gradients(one.image, one.run.bval, one.run.bvec, b0_threshold=b0_threshold) for one in runs],
    )


def _tensor_fitness(runs: list[Acquisition], b0_threshold: float) -> tuple[bool, bool, int]:
    """Low shells suit a tensor best. Damaged b-values are reported if their protocol is the largest."""
    count = sum(run.image.volume_count for run in runs)
    try:
        bvals = np.concatenate([read_bvals(one.run.bval, one.image) for one in runs])
    except InputError:
        return count > 6, count > 6 and all(one.has_gradients for one in runs), count
    weighted = bvals[bvals >= b0_threshold]
    enough = 6 <= len(weighted) < len(bvals)
    return enough, enough and int(np.sum(weighted <= HIGHEST_TENSOR_B + 50)) >= 6, count


def require_a_tensor(gradients: Gradients, bval: object, b0_threshold: float) -> Array:
    """The volumes to fit."""
    if not gradients.b0.any():
        raise InputError(
            f"{bval} has no b-value below {b0_threshold:g}, so there is no b0. "
            "Add one, or raise --b0-threshold."
        )
    if (used := tensor_volumes(gradients)) is None:
        raise InputError(
            f"{bval} and its directions give {gradients.weighted.sum()} weighted volumes, which do not "
            "determine a tensor. It takes six well-spread directions, and b-values in s/mm²."
        )
    return used


def _b0s_of(run: Acquisition, b0_threshold: float) -> RunGroup:
    """Only the b0s are usable. With no b-values, any volume may be one, and intensity will tell."""
    if (bvals := _bvals(run)) is None:
        bvals = np.zeros(run.image.volume_count)
    return RunGroup([run], [Gradients(np.where(bvals < b0_threshold, 0, bvals), np.zeros((len(bvals), 3)))])


def _paired(main: RunGroup, groups: list[list[Acquisition]], b0_threshold: float) -> DiffusionFiles:
    """With the opposite direction from a series like the main one, else another run, else a field map."""
    first = main.runs[0]
    opposite = [group for group in groups if first.polarity(group[0]) == -1]
    for group in opposite:
        if first.same_contrast(group[0]) and all(_is_series(run) and run.has_gradients for run in group):
            reverse = _with_gradients(group, b0_threshold)
            if reverse.gradients.b0.any():
                return DiffusionFiles(main, reverse, bool(reverse.gradients.weighted.any()))
    field_maps = dict.fromkeys(epi for one in main.runs for epi in one.run.field_maps)
    for run in [*(run for group in opposite for run in group), *map(_acquisition, field_maps)]:
        if first.polarity(run) == -1 and (reverse := _b0s_of(run, b0_threshold)).gradients.b0.any():
            return DiffusionFiles(main, reverse)
    if field_maps:
        warn(
            "field-map-unused",
            f"{listing(epi.dwi.name for epi in field_maps)} cannot correct {first.run.dwi.name}: their "
            "PhaseEncodingDirection is missing, or not opposite.",
        )
    return DiffusionFiles(main)


def open_diffusion(
    name: str, runs: Sequence[DiffusionRun], *, b0_threshold: float, pair: bool = True
) -> DiffusionFiles:
    """The protocol that suits a tensor best and, if `pair`, a scan with the opposite phase direction."""
    everything = [_acquisition(run) for run in runs]
    if runs[-1].opposite:
        phase = everything[0].phase
        everything[-1] = replace(everything[-1], phase=None if phase is None else -phase)
        if phase is None:
            raise InputError(
                f"{runs[0].dwi} has a dwi_reverse, but no phase-encoding direction. "
                "Give it (such as j or j-) in the column phase_encoding_direction."
            )
    series = [run for run in everything if _is_series(run)] or everything
    groups = _protocols(series)
    main = _with_gradients(max(groups, key=lambda group: _tensor_fitness(group, b0_threshold)), b0_threshold)
    require_a_tensor(main.gradients, main.runs[0].run.bval, b0_threshold)
    lone = [[run] for run in everything if run not in series]
    files = _paired(main, groups + lone, b0_threshold) if pair else DiffusionFiles(main)
    used = [image.path for image in files.images]
    if others := [run.image.path.name for run in everything if run.image.path not in used]:
        warn(
            "runs-left-out",
            f"{name}: {listing(path.name for path in used)} used, and {listing(others)} left out. "
            "Runs are merged only if they are series with the same echo time and voxel size, and their "
            "distortions agree or are corrected.",
        )
    return files
