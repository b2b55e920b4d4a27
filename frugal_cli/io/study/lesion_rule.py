"""The file of the lesion rule, which ships with frugal. NOTICE, beside it, has its credits."""

import functools
from dataclasses import asdict
from pathlib import Path

import numpy as np

from frugal_cli.anomaly.lesions.rule import LesionRule
from frugal_cli.runtime.files import atomic_write

SHIPPED = Path(__file__).parents[2] / "data" / "lesion_rule.npz"


def write_lesion_rule(path: Path, rule: LesionRule) -> None:
    with atomic_write(path) as file:
        np.savez_compressed(file, **asdict(rule))


@functools.cache
def read_lesion_rule() -> LesionRule:
    with np.load(SHIPPED) as saved:
        return LesionRule(**saved)
