"""Putting every subject's rows and columns in one order, by their labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.matrices import Labelled
from frugal_cli.io.formats.numbers import are_row_numbers, label_key
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn

# Files that share fewer of their labels than this use another atlas, or another way of naming it.
_MIN_SHARED = 0.5


@dataclass(frozen=True, eq=False)
class LabelOrder:
    """All the files' `labels` along each axis, or None to go by position, and their common `shape`."""

    first: Path
    shape: tuple[int, ...]
    labels: list[list[str] | None]

    def apply(self, path: Path, file: Labelled) -> Array:
        """The file's values in the common order, with NaN for the labels that it lacks."""
        values = file.values
        for axis, (ours, theirs) in enumerate(zip(self.labels, file.labels, strict=False)):
            wanted, keys = (list(map(label_key, labels or [])) for labels in (ours, theirs))
            if wanted and keys and wanted != keys:
                found = {key: position for position, key in enumerate(keys)}
                padded = np.concatenate([values, np.full_like(values.take([0], axis), np.nan, float)], axis)
                values = padded.take([found.get(key, -1) for key in wanted], axis)
        if values.shape != self.shape:
            raise InputError(
                f"{path} has the shape {file.values.shape}, and {self.first.name} gives {self.shape}. "
                "Make them agree, or label their rows and columns."
            )
        return values


def _merge_axis(files: dict[Path, list[str] | None]) -> list[str] | None:
    """The labels along one axis, in the order in which they first appear."""
    labelled = {path: labels for path, labels in files.items() if labels}
    if all(map(are_row_numbers, labelled.values())):
        return None
    first, merged = next(iter(labelled.items()))
    order = list(map(label_key, merged))
    union = dict(zip(order, merged, strict=True))
    keys = {path: own for path, labels in labelled.items() if (own := list(map(label_key, labels))) != order}
    for path, own in keys.items():
        if len(set(own)) < len(own) or len(set(order)) < len(order):
            raise InputError(
                f"{path} and {first} differ in their labels, and some are repeated. "
                "Give each row and column a name of its own."
            )
        if len(set(own) & set(order)) < _MIN_SHARED * max(len(own), len(order)):
            raise InputError(
                f"{path} has the labels {listing(labelled[path], 6)}, and {first} has {listing(merged, 6)}. "
                "Give every subject the same ones."
            )
        union |= {key: label for key, label in zip(own, labelled[path], strict=True) if key not in union}
    if bare := [path.name for path in files if path not in labelled]:
        if keys:
            raise InputError(
                f"{listing(bare)}: no labels, and the other subjects' files are in more than one order. "
                "Label them all."
            )
        warn(
            "matched-by-order", f"With no labels, taken to be in the order of {first.name}: {listing(bare)}."
        )
    if not keys:
        return merged
    warn(
        "matched-by-name",
        f"Matched by label to the order of {first.name}, which the results have: "
        f"{listing(path.name for path in keys)}.",
    )
    gaps = [
        f"{path.name} ({listing((union[key] for key in union if key not in present), 3)})"
        for path in labelled
        if len(present := set(keys.get(path, order))) < len(union)
    ]
    if gaps:
        warn(
            "missing-values",
            f"These files lack labels that others have, which count as missing: {listing(gaps)}.",
        )
    return list(union.values())


def common_order(files: Iterable[tuple[Path, Labelled]]) -> LabelOrder:
    """The union of the files' labels. Only labels are kept in memory, and equal lists only once."""
    seen: dict[tuple[str, ...], list[str]] = {}
    shapes, labels = {}, {}
    for path, file in files:
        shapes[path] = file.values.shape
        labels[path] = [names and seen.setdefault(tuple(names), names) for names in file.labels]
    first, shape = next(iter(shapes.items()))
    if odd := next((path for path in shapes if len(shapes[path]) != len(shape)), None):
        raise InputError(f"{odd} has the shape {shapes[odd]}, and {first.name} {shape}. Make them agree.")
    axes = [
        _merge_axis({path: own[axis] if axis < len(own) else None for path, own in labels.items()})
        for axis in range(len(shape))
    ]
    shape = tuple(len(names) if names else size for names, size in zip(axes, shape, strict=True))
    limits.require_within(first, int(np.prod(shape)), limits.ARRAY_VALUES_PER_SUBJECT, "values per subject")
    return LabelOrder(first, shape, axes)
