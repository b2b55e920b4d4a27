"""Which of a stack's matrices can be averaged: the rest are refused by name, or left out and counted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.io.stacks.tensors import TENSOR_ORDERS, MatrixStack, packed_positions
from frugal_cli.io.study.plausibility import in_other_units
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import Workers

# Tensor fits clip negative eigenvalues to about 1e-9 mm²/s. An eigenvalue counts as clipped below this share
# of the trace's 99th percentile, which in a brain is 2e-8 to 1e-7 mm²/s.
_CLIPPED_SHARE = 1e-5
_TISSUE_DIFFUSIVITY = (1e-4, 5e-3)
_MAX_TISSUE_CONDITION_NUMBER = 20
_SUBSAMPLE_SIZE = 2_000


@dataclass(frozen=True)
class Screened:
    """A subject's matrices and logarithms (elements, q). The logarithms that are left out are NaN."""

    row: int
    stored: Array
    logs: Array

    @property
    def matrices(self) -> Array:
        return np.where(np.isnan(self.logs[:, :1]), np.nan, self.stored)


def _subsample(packed: Array) -> Array:
    """An evenly spaced subsample of the matrices that hold data."""
    for step in (len(packed) // _SUBSAMPLE_SIZE | 1, 1):
        chosen = packed[::step]
        chosen = chosen[np.isfinite(chosen).all(axis=1) & chosen.any(axis=1)]
        if len(chosen) > _SUBSAMPLE_SIZE // 20:
            break
    return chosen


def _is_tissue(sample: Array) -> bool:
    """Whether most of these 3 × 3 matrices look like diffusion tensors in mm²/s."""
    values = spd.decompose(sample).values
    low, high = _TISSUE_DIFFUSIVITY
    typical = values.min(axis=0) * _MAX_TISSUE_CONDITION_NUMBER > values.max(axis=0)
    return bool(np.mean(typical & (low < values.mean(axis=0)) & (values.mean(axis=0) < high)) > 0.5)


def _indefinite_share(packed: Array) -> float:
    return float(np.mean(spd.decompose(packed).values.min(axis=0) <= 0))


@dataclass
class Screening:
    """By row: the matrices `missing` (no data) and `failed` (an eigenvalue too small), and tensors' scale."""

    source: MatrixStack
    min_eigenvalue: float | None
    workers: Workers
    missing: dict[int, int] = field(default_factory=dict)
    failed: dict[int, int] = field(default_factory=dict)
    scales: dict[int, float] = field(default_factory=dict)

    def subjects(self, rows: Sequence[int]) -> Iterator[Screened]:
        """The subjects in the stack's order."""
        return self.workers.map(self._screen, self.source.read(rows, self.workers), where="here")

    def _screen(self, subject: tuple[int, Array]) -> Screened:
        row, packed = subject
        with np.errstate(invalid="ignore", over="ignore"):
            logs, least = spd.checked_log(packed, self._eigenvalue_floor(row, packed))
        unused = np.flatnonzero(np.isnan(logs[:, 0]))
        lacking = np.isnan(packed[unused]).all(axis=1)
        if self.source.is_volume or self.min_eigenvalue is not None:
            lacking |= ~packed[unused].any(axis=1)
        elif len(wrong := unused[~lacking & ~(least[unused] > 0)]):
            self._refuse(row, int(wrong[0]), least[wrong[0]], len(wrong))
        self.missing[row], self.failed[row] = int(lacking.sum()), int((~lacking).sum())
        return Screened(row, packed, logs)

    def _eigenvalue_floor(self, row: int, packed: Array) -> float:
        if self.source.size == 3 and len(sample := _subsample(packed)):
            self._check_order(row, sample)
            if self.source.is_volume or self.source.order or _is_tissue(sample):
                self.scales[row] = max(float(np.quantile(spd.trace(sample), 0.99)), 0)
        return (
            _CLIPPED_SHARE * self.scales.get(row, 0) if self.min_eigenvalue is None else self.min_eigenvalue
        )

    def _check_order(self, row: int, sample: Array) -> None:
        """Refuse a --tensor-format if another order makes far more of the tensors positive definite."""
        order = self.source.order
        if order is None or (share := _indefinite_share(sample)) < 0.3:
            return
        stored = sample[:, np.argsort(packed_positions(order))]
        for name, other in TENSOR_ORDERS.items():
            if _indefinite_share(stored[:, packed_positions(other)]) < share / 3:
                raise InputError(
                    f"{self.source.stack.path}: read as {' '.join(order)}, {share:.0%} of the tensors of "
                    f"subject {self.source.stack.ids[row]} are not positive definite, but in {name}'s order "
                    f"most are. Use --tensor-format {name} if every subject is stored that way."
                )

    def _refuse(self, row: int, element: int, least: float, count: int) -> None:
        cause = "it is singular" if least == 0 else f"its least eigenvalue is {least:.3g}"
        cause = "it has entries that are not finite" if np.isnan(least) else cause
        others = f" Nor are {count - 1} more of that subject's." if count > 1 else ""
        raise InputError(
            f"{self.source.name(row, element)} is not positive definite: {cause}.{others} "
            "Regularise or remove it, or leave all such matrices out with --min-eigenvalue 0."
        )

    def report(self) -> None:
        """Warn of what was left out, and of tensors in mixed units."""
        ids, path = self.source.stack.ids, self.source.stack.path
        scales = {ids[row]: scale for row, scale in sorted(self.scales.items()) if scale > 0}
        if self.source.elements > 1 and (odd := in_other_units(scales)):
            warn(
                "units-differ",
                f"{path}: the tensors of {odd} seem to be in other units than the rest. Rescale them.",
            )
        for counts, reason in (
            (self.missing, "with no data"),
            (self.failed, "as failed fits, with an eigenvalue that is negative, clipped or not finite"),
        ):
            if total := sum(counts.values()):
                subjects = listing(
                    f"{ids[row]} ({count:,})" for row, count in sorted(counts.items()) if count
                )
                warn("matrices-left-out", f"Left out {reason}: {total:,} matrices, of subjects {subjects}.")
