"""Geodesic shooting, with checkpoints from which an interrupted run resumes.

Each round of shots is saved under a digest of everything that it depends on. A second run takes the
same steps as the first and finds those rounds done, so it ends with the very same numbers.
"""

import hashlib
import shutil
import zipfile
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from frugal_cli import __version__
from frugal_cli.geometry.landmarks.average import ShootingRound
from frugal_cli.geometry.landmarks.geodesics import Shot
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.messages import log
from frugal_cli.workflows.shared.run import Run

# Subjects × landmarks². A smaller study takes seconds, and is neither saved nor shown step by step.
LONG_RUN_PAIRS = 2_000_000
_FIELDS = [field.name for field in fields(Shot)]


def _digest(shots: ShootingRound) -> str:
    options = (__version__, shots.template.kernel, shots.tolerance, shots.check, shots.shapes.shape)
    digest = hashlib.sha256(repr([options, [(one.steps, one.converged) for one in shots.guesses]]).encode())
    for array in (shots.template.shape, shots.shapes, *(guess.momenta for guess in shots.guesses)):
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]


class Shooting:
    """Make one only after `run.start()`, since it writes into the output folder."""

    def __init__(self, run: Run, shapes: Array) -> None:
        self._run = run
        self._folder = run.out / ".frugal" / "shots"
        self._long = len(shapes) * shapes.shape[1] ** 2 > LONG_RUN_PAIRS
        self._replayed = False
        # The same command with --force would start again.
        run.resumes = self._long and not run.settings.force
        if run.settings.force:
            self.discard()

    def shoot(self, shots: ShootingRound) -> list[Shot]:
        if not self._long:
            return shots.shoot(self._run.workers)
        path = self._folder / f"{_digest(shots)}.npz"
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            saved = np.load(file)
            momenta, *others = (saved[name] for name in _FIELDS)
            if not self._replayed:
                log.info("Going on from the shots of an interrupted run")
            self._replayed = True
            return list(map(Shot, momenta, *(column.tolist() for column in others)))
        found, self._replayed = shots.shoot(self._run.workers), False
        columns: dict[str, Any] = {name: [getattr(shot, name) for shot in found] for name in _FIELDS}
        with atomic_write(path) as output:
            np.savez(output, **columns)
        return found

    def show_step(self, iteration: int, step: float) -> None:
        show = log.info if self._long and not self._replayed else log.debug
        show("Iteration %d: the average moves by %.2g of its radius", iteration, step)

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
