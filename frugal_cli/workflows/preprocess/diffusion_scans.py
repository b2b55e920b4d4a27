"""Reading a subject's diffusion runs, with their faults repaired or left out, and named."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.io.study.diffusion_runs import Acquisition, RunGroup
from frugal_cli.mri.dwi import series
from frugal_cli.mri.dwi.checks import check_volumes
from frugal_cli.mri.dwi.gradients import SHELL_GAP, Gradients, join_gradients
from frugal_cli.mri.intensities import overflowed, unwrap
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import upright
from frugal_cli.runtime.messages import warn

# Runs whose gains differ by less are taken to share one, where only weighted volumes can tell.
_SAME_GAIN = 0.03
# In a scan with no b-values, volumes this bright against the brightest are b0s.
_B0_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class RawVolumes:
    """The valid volumes of one phase direction. `origins` holds each one's run and its index there."""

    volumes: list[Volume]
    gradients: Gradients
    origins: list[tuple[Acquisition, int]]
    left_out: int

    @property
    def first(self) -> Acquisition:
        return self.origins[0][0]

    @property
    def b0(self) -> Volume:
        return self.volumes[int(self.gradients.b0.argmax())]


def _mean(volumes: list[Volume], chosen: Array) -> Volume:
    return volumes[0].with_data(
        np.asarray(sum(volumes[index].data for index in np.flatnonzero(chosen)) / chosen.sum(), "f")
    )


def _read_run(name: str, run: Acquisition, table: Gradients) -> tuple[list[Volume], Gradients, Array]:
    """Every volume, the gradients in the order of the images, and which volumes to keep."""

    def warn_of(code: str, indices: Array | list[int], text: str) -> None:
        if len(indices):
            warn(code, f"{name}: volumes {listing(indices)} of {run.image.path.name} (counted from 0) {text}")

    grid = upright(run.image.grid)
    volumes = [
        Volume(np.nan_to_num(np.ascontiguousarray(data), copy=False, posinf=0, neginf=0), grid)
        for data in run.image.volumes(onto=grid)
    ]
    wrapped = [index for index, volume in enumerate(volumes) if unwrap(volume.data, may_be_signed=False)]
    warn_of("overflow", wrapped, "overflowed their integer type. The negative values are repaired.")
    if table.b0.all() and not run.has_gradients:
        levels = np.array([volume.data.mean() for volume in volumes])
        table = Gradients(np.where(levels >= _B0_SHARE * levels.max(), 0, 1000.0), table.directions)
    faults = check_volumes(volumes, table)
    table, keep = faults.gradients, faults.gradients.usable
    keep[faults.corrupt] = keep[faults.contradicting] = False
    warn_of("corrupt-volumes", faults.corrupt, "are empty or show no head. They are left out.")
    warn_of(
        "b-values-contradicted",
        faults.misplaced,
        f"show that {run.run.bval.name} lists the b0s in the wrong places. The b-values and directions "
        "are put in the order that fits the images; check the conversion.",
    )
    warn_of(
        "b-values-contradicted",
        faults.contradicting,
        f"do not fit their b-values in {run.run.bval.name}, or have lost many slices. They are left out; "
        "look at them, and check the conversion.",
    )
    weighted = _mean(volumes, keep & table.weighted).data if (keep & table.weighted).any() else None
    clipped = [
        index
        for index in np.flatnonzero(keep & table.b0).tolist()
        if overflowed(volumes[index].data, weighted)
    ]
    warn_of(
        "overflow",
        clipped,
        "are cut off or wrapped at the top of their integer type, so MD is too low in CSF. "
        "Convert the scan again.",
    )
    return volumes, table, keep


def _levels(volumes: list[Volume], table: Gradients) -> dict[float, float]:
    """The intensity of each shell, the b0's first."""
    shells = table.shells
    return {
        shell: series.signal_level(_mean(volumes, shells == shell)) for shell in np.unique(shells).tolist()
    }


def _gain(name: str, run: Acquisition, own: dict[float, float], known: dict[float, float]) -> float:
    """The factor that brings a run to the gain of those before it."""
    shared = [
        (ours, theirs)
        for ours in own
        for theirs in known
        if abs(ours - theirs) < (SHELL_GAP / 2 if ours else 1)
    ]
    where = f"{name}: {run.image.path.name}"
    if not shared:
        warn(
            "gain-unmatched",
            f"{where} has no b0 and shares no shell with another run, so its gain is taken on trust.",
        )
        return 1.0
    ours, theirs = shared[0]
    gain = known[theirs] / own[ours]
    if ours and abs(gain - 1) < _SAME_GAIN:
        return 1.0
    if ours:
        warn(
            "gain-matched",
            f"{where} has no b0. It is scaled by {gain:.2f}, to match the other volumes of b = {ours:g}.",
        )
    return gain


def read_volumes(name: str, group: RunGroup, *, denoise: bool) -> RawVolumes:
    """The valid volumes of a group's runs, all at the gain of the first run that has a b0."""
    parts, origins, left_out = [], [], 0
    for run, stated in zip(group.runs, group.tables, strict=True):
        volumes, table, keep = _read_run(name, run, stated)
        left_out += int((table.usable & ~keep).sum())
        volumes = [volume for volume, kept in zip(volumes, keep, strict=True) if kept]
        if denoise and len(volumes) > 6:
            cleaned = series.denoise(np.stack([volume.data for volume in volumes], axis=3))
            volumes = [
                volumes[0].with_data(np.ascontiguousarray(data)) for data in np.moveaxis(cleaned, 3, 0)
            ]
        if volumes:
            parts.append((run, volumes, table.take(keep)))
            origins += [(run, index) for index in np.flatnonzero(keep).tolist()]
    if not any(table.b0.any() for *_, table in parts):
        raise InputError(
            f"{group.runs[0].image.path} has no sound b0: it is empty, constant or as dark as a weighted "
            "volume. Check the b-values, and convert the scan again."
        )
    known: dict[float, float] = {}
    for run, volumes, table in sorted(parts, key=lambda part: not part[2].b0.any()) if len(parts) > 1 else ():
        own = _levels(volumes, table)
        gain = _gain(name, run, own, known) if known else 1.0
        for volume in volumes:
            np.multiply(volume.data, gain, out=volume.data)
        known = {shell: gain * level for shell, level in own.items()} | known
    everything = [volume for _, volumes, _ in parts for volume in volumes]
    return RawVolumes(everything, join_gradients([table for *_, table in parts]), origins, left_out)
