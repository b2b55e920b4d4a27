"""Choosing which diffusion runs to merge, and which scan gives the opposite phase direction."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.io.formats.gradients import read_bvals
from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.study.bids import DiffusionRun
from frugal_cli.io.study.bids_files import entities
from frugal_cli.io.study.other_pipelines import pipeline_of
from frugal_cli.mri.dwi.gradients import Gradients, join_gradients
from frugal_cli.mri.dwi.tensors import HIGHEST_TENSOR_B, tensor_volumes
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

_NAMED_DIRECTIONS = {"LR": (0, 1), "RL": (0, -1), "PA": (1, 1), "AP": (1, -1), "IS": (2, 1), "SI": (2, -1)}
# Phase axes within about 18° of each other count as one.
_PARALLEL = 0.95
# As in acq-AP or acq-b1000PA, but not acq-GRAPPA.
_DIRECTION_IN_LABEL = re.compile(r"(?<![A-Z])(AP|PA|LR|RL)(?![A-Z])|^(ap|pa|lr|rl)$")


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A run and how it was scanned. `phase` and `slice_normal` are unit vectors of the world.

    Unless `signed`, `phase` is only an axis, which serves for eddy currents but pairs no scans.
    """

    run: DiffusionRun
    image: ImageFile
    phase: Array | None
    signed: bool
    slice_normal: Array
    readout: float | None
    echo_ms: int | None

    @property
    def has_gradients(self) -> bool:
        return os.path.lexists(self.run.bval) and os.path.lexists(self.run.bvec)

    def polarity(self, other: "Acquisition") -> int | None:
        """1 for the same phase direction, or no sign of another; −1 for the opposite; None for any other."""
        cosine = 1.0 if self.phase is None or other.phase is None else float(self.phase @ other.phase)
        if abs(cosine) <= _PARALLEL:
            return None
        if self.signed and other.signed:
            return int(np.sign(cosine))
        return 1 if self.signed == other.signed and _labels(self.run) == _labels(other.run) else None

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


def _labels(run: DiffusionRun) -> tuple[str, str]:
    """The phase direction that `dir-` names, and that `acq-` hints at. A corrected series has none."""
    labels = {} if pipeline_of(run.dwi) else entities(run.dwi)
    hint = _DIRECTION_IN_LABEL.search(labels.get("acq", ""))
    return labels.get("dir", "").upper(), hint[0].upper() if hint else ""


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


def _phase(run: DiffusionRun, image: ImageFile, metadata: dict[str, Any]) -> tuple[Array | None, bool]:
    """The phase direction, and whether its sign is known."""
    if pipeline_of(run.dwi):
        return None, False
    if stated := metadata.get("PhaseEncodingDirection"):
        if (phase := _direction(stated, image)) is None:
            raise InputError(
                f"{run.dwi} has the phase-encoding direction {stated!r}. Give i, j or k, with a minus after "
                "it for the opposite direction."
            )
        return phase, True
    # Philips gives only the axis. The file's name may tell the direction, if it agrees with that.
    axis, (label, hint) = _direction(metadata.get("PhaseEncodingAxis"), image), _labels(run)
    named = _direction(label if label or axis is None else hint, image)
    if named is not None and (axis is None or abs(named @ axis) > _PARALLEL):
        return named, True
    return axis, False


def _readout(metadata: dict[str, Any], image: ImageFile, phase: Array | None) -> float | None:
    """BIDS defines it as the echo spacing times one less than the voxels along the phase axis."""
    axes = image.grid.affine[:3, :3] / image.grid.spacing
    for kind in ("", "Estimated"):
        if total := _seconds(metadata.get(f"{kind}TotalReadoutTime")):
            return total
        if (spacing := _seconds(metadata.get(f"{kind}EffectiveEchoSpacing"))) and phase is not None:
            return spacing * (image.grid.shape[int(np.abs(phase @ axes).argmax())] - 1)
    return None


def _acquisition(run: DiffusionRun, *, opposite_of: Acquisition | None = None) -> Acquisition:
    image, metadata = open_image(run.dwi), run.metadata()
    phase, signed = _phase(run, image, metadata)
    if opposite_of and opposite_of.phase is not None:
        phase, signed = -opposite_of.phase, True
    normal = _direction(metadata.get("SliceEncodingDirection"), image)
    echo = _seconds(metadata.get("EchoTime"))
    return Acquisition(
        run,
        image,
        phase,
        signed,
        image.grid.affine[:3, 2] / image.grid.spacing[2] if normal is None else normal,
        _readout(metadata, image, phase),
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
    return RunGroup(runs, [one.run.gradients(one.image, b0_threshold) for one in runs])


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


def _paired(
    main: RunGroup, groups: list[list[Acquisition]], field_maps: list[Acquisition], b0_threshold: float
) -> DiffusionFiles:
    """With the opposite direction from a series like the main one, else another run, else a field map."""
    first = main.runs[0]
    opposite = [group for group in groups if first.polarity(group[0]) == -1]
    for group in opposite:
        if first.same_contrast(group[0]) and all(_is_series(run) and run.has_gradients for run in group):
            reverse = _with_gradients(group, b0_threshold)
            if reverse.gradients.b0.any():
                return DiffusionFiles(main, reverse, bool(reverse.gradients.weighted.any()))
    for run in [*(run for group in opposite for run in group), *field_maps]:
        if first.polarity(run) == -1 and (reverse := _b0s_of(run, b0_threshold)).gradients.b0.any():
            return DiffusionFiles(main, reverse)
    return DiffusionFiles(main)


def _why_unused(run: Acquisition, files: DiffusionFiles, *, pair: bool, field_map: bool) -> str:
    first = files.main.runs[0]
    polarity, other = first.polarity(run), first.image.path.name
    if polarity == -1:
        if not pair:
            return "it has the opposite phase direction, and --susceptibility is none"
        return "another scan gives the opposite phase direction" if files.reverse else "it has no b0"
    if (field_map or polarity is None) and not (first.signed and run.signed):
        return f"its PhaseEncodingDirection, or that of {other}, is not known"
    if polarity is None:
        return f"its phase axis is not that of {other}"
    if field_map:
        return f"its phase direction is that of {other}, and not the opposite"
    if not _is_series(run):
        return "it is one volume with no gradient files of its own"
    differing = "readout time" if first.same_contrast(run) else "echo time or voxel size"
    return f"its {differing} is not that of {other}"


def _warn_of_assumptions(name: str, files: DiffusionFiles) -> None:
    first, names = files.main.runs[0], listing(image.path.name for image in files.images)
    if len(files.main.runs) > 1 and not first.signed and not pipeline_of(first.run.dwi):
        warn(
            "phase-direction-assumed",
            f"{name}: {names} are merged as one phase direction, which their sidecars do not state. If any "
            "are opposite, give each its PhaseEncodingDirection.",
        )
    if files.reverse and (first.readout is None) != (files.reverse.runs[0].readout is None):
        warn(
            "readout-assumed",
            f"{name}: not all of {names} have a TotalReadoutTime or EffectiveEchoSpacing, so their readouts "
            "are taken to be equal.",
        )


def open_diffusion(
    name: str, runs: Sequence[DiffusionRun], *, b0_threshold: float, pair: bool = True
) -> DiffusionFiles:
    """The protocol that suits a tensor best and, if `pair`, a scan with the opposite phase direction."""
    everything = [_acquisition(run) for run in runs if not run.opposite]
    if runs[-1].opposite:
        if pipeline_of(runs[0].dwi):
            raise InputError(f"{runs[0].dwi} is corrected already. Leave its dwi_reverse empty.")
        if everything[0].phase is None:
            raise InputError(
                f"{runs[0].dwi} has a dwi_reverse, but no phase-encoding direction. "
                "Give it (such as j or j-) in the column phase_encoding_direction."
            )
        # The table says that the two are opposite, so the axis is enough.
        everything = [replace(everything[0], signed=True), _acquisition(runs[-1], opposite_of=everything[0])]
    series = [run for run in everything if _is_series(run)] or everything
    groups = _protocols(series)
    main = _with_gradients(max(groups, key=lambda group: _tensor_fitness(group, b0_threshold)), b0_threshold)
    require_a_tensor(main.gradients, main.runs[0].run.bval, b0_threshold)
    lone = [[run] for run in everything if run not in series]
    linked = dict.fromkeys(epi for one in main.runs for epi in one.run.field_maps)
    field_maps = list(map(_acquisition, linked)) if pair else []
    files = _paired(main, groups + lone, field_maps, b0_threshold) if pair else DiffusionFiles(main)
    used = [image.path for image in files.images]
    for run in (run for run in (*everything, *field_maps) if run.image.path not in used):
        reason = _why_unused(run, files, pair=pair, field_map=run in field_maps)
        code = "field-map-unused" if run in field_maps else "runs-left-out"
        warn(code, f"{name}: {run.image.path.name} is left out, as {reason}.")
    for epi in dict.fromkeys(epi for run in runs for epi in run.field_maps if pair and epi not in linked):
        warn("field-map-unused", f"{name}: {epi.dwi.name} is left out, as no run that it links to is fitted.")
    _warn_of_assumptions(name, files)
    return files
