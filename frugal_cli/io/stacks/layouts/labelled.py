"""The layout of arrays whose rows or columns have names, as connectivity matrices do."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from frugal_cli.io.formats import cifti
from frugal_cli.io.formats.numbers import label_key
from frugal_cli.io.stacks.layouts.base import Layout, Output, Record
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class LabelledLayout(Layout):
    """`labels` has the names along each of the first axes, or None. `parcels` is the axis of a .pconn.nii."""

    labels: list[list[str] | None]
    parcels: Any = None

    def write(self, output: Output, name: str, values: Array, **options: Any) -> None:
        if self.parcels is not None and values.shape == (len(self.parcels),) * 2:
            cifti.write_connectivity(output(f"{name}.pconn.nii"), values, self.parcels)
        else:
            super().write(output, name, values)

    def labels_at(self, index: list[Array]) -> dict[str, list[str]]:
        axes = enumerate(zip(self.labels, index, strict=False))
        return {f"label_{axis}": [names[i] for i in positions] for axis, (names, positions) in axes if names}

    def _positions_in(self, other: Any, counts: tuple[int, int], source: object) -> Array | None:
        for ours, theirs in zip(self.labels, getattr(other, "labels", []), strict=False):
            if ours and theirs and list(map(label_key, ours)) != list(map(label_key, theirs)):
                raise InputError(
                    f"{source} has the labels {listing(theirs, 6)}, and the saved state {listing(ours, 6)}. "
                    "Give its first subject's file the same labels in the same order."
                )
        return super()._positions_in(other, counts, source)

    def to_record(self) -> Record:
        arrays = {} if self.parcels is None else {"cifti": cifti.axis_to_bytes(self.parcels)}
        return {"kind": self.kind, "labels": self.labels}, arrays

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        labels = [names and list(map(str, names)) for names in record["labels"]]
        if labels[0] and len(labels[0]) != count:
            raise ValueError("the labels do not fit")
        return cls(labels, cifti.axis_from_bytes(np.asarray(arrays["cifti"])) if "cifti" in arrays else None)
