"""Sizes past which input is refused before any memory is taken."""

from frugal_cli.runtime.errors import InputError

IMAGE_VOXELS = 2**28
IMAGE_VALUES = 2**34
ARRAY_VALUES_PER_SUBJECT = 2**30
TABLE_BYTES = 2**30
TABLE_ROWS = 10_000_000
FEATURES = 64
SPATIAL_FEATURES = 12
COMPONENTS = 256
LANDMARKS = 2_000
SURFACE_VERTICES = 5_000_000
HARMONIC_DEGREE = 200
MATRIX_SIZE = 2_000
DESIGN_COLUMNS = 1_000
DESIGN_VALUES = 10_000_000
PERMUTATIONS = 100_000_000
JOBS = 1_024


def require_within(source: object, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise InputError(
            f"{source}: {count:,} {unit} is past the limit of {limit:,}. "
            "Check that the input is not damaged, or make it smaller."
        )
