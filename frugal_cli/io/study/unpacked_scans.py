"""Scans in scratch files, which are far quicker to read again than compressed images."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.scan import Channels, Measured, Participant, Scan
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.study.scans import TRANSFORM_COLUMNS, ScanFiles
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True)
class UnpackedScan:
    """`grids` are the scan's and then its warps'. The folder at `path` has the truth too, if there is one."""

    participant: Participant
    channels: Channels
    path: Path
    grids: tuple[Grid, ...]
    fingerprint: str
    measured: Measured

    @classmethod
    def write(cls, subject: ScanFiles, path: Path) -> "UnpackedScan":
        scan = subject.read()
        warps = [one for one in (scan.to_template, scan.from_template) if one]
        arrays: dict[str, Any] = {"indices": scan.indices.astype(np.int32), "values": scan.values}
        arrays |= {"labels": scan.labels, "truth": subject.read_truth(scan)}
        arrays |= {name: one.coordinates for name, one in zip(TRANSFORM_COLUMNS, warps, strict=False)}
        for name, array in arrays.items():
            if array is not None:
                write_npy(path / f"{name}.npy", array)
        grids = (scan.grid, *(one.grid for one in warps))
        return cls(scan.participant, scan.channels, path, grids, scan.fingerprint(), scan.measured)

    @property
    def id(self) -> str:
        return self.participant.id

    def array(self, name: str) -> Any:
        path = self.path / f"{name}.npy"
        return np.load(path) if path.exists() else None

    def read(self) -> Scan:
        grid, *warp_grids = self.grids
        warps = {
            name: CoordinateMap(one, self.array(name))
            for name, one in zip(TRANSFORM_COLUMNS, warp_grids, strict=False)
        }
        indices, values, labels = map(self.array, ("indices", "values", "labels"))
        return Scan(
            self.participant, self.channels, grid, indices, values, labels, measured=self.measured, **warps
        )
