"""One subject's preprocessing in progress: its files, options, quality metrics and timings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.options.preprocess import ProcessingOptions
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.messages import log
from frugal_cli.runtime.spare_cores import cpu_seconds


@dataclass
class SubjectWork:
    """`metrics` go into quality.tsv; `seconds` is the CPU time of each stage.

    `features` are the maps that are measured in each structure, at the voxels of the output's mask.
    """

    name: str
    files: Derivatives
    options: ProcessingOptions
    metrics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    features: dict[str, Array] = field(default_factory=dict)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.debug("%s: %s", self.name, name)
        started = cpu_seconds()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + cpu_seconds() - started
