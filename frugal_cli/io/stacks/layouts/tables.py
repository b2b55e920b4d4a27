"""The layout of wide and long tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from frugal_cli.io.formats.numbers import are_whole, label_key
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.layouts.base import Layout, Output, Record
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing


@dataclass(frozen=True)
class TableLayout(Layout):
    """Values are (elements,) or (elements, columns). `keys` name the elements, such as by tract and node."""

    kind, lists_elements = "table", True
    keys: Mapping[str, list[str]] = field()

    def write(
        self, output: Output, name: str, values: Array, *, columns: list[str] | None = None, **options: Any
    ) -> None:
        flat = values.reshape(len(values), -1).T
        names = columns or ([name] if len(flat) == 1 else [f"{name}_{i + 1}" for i in range(len(flat))])
        write_table(output(f"{name}.tsv"), {**self.keys, **dict(zip(names, flat, strict=True))})

    @property
    def has_nodes(self) -> bool:
        """Whether the last key is an integer position within the others, as a node is within a tract."""
        *owners, last = self.keys.values()
        return bool(owners) and are_whole(last)

    def locate(self, elements: Array) -> dict[str, Any]:
        return {key: [cells[element] for element in elements] for key, cells in self.keys.items()}

    def name(self, element: int, shape: tuple[int, ...]) -> str:
        return " ".join(cells[element] for cells in self.keys.values())

    def _folded(self) -> list[tuple[str, ...]]:
        return [tuple(map(label_key, element)) for element in zip(*self.keys.values(), strict=True)]

    def _positions_in(self, other: Self, counts: tuple[int, int], source: object) -> Array | None:
        found = {element: position for position, element in enumerate(other._folded())}
        positions = np.array([found.pop(element, -1) for element in self._folded()])
        if found:
            raise InputError(
                f"{source} has elements that the saved state lacks: {listing(map(' '.join, found))}. "
                "Leave them out, or start again with all the subjects."
            )
        return positions

    def to_record(self) -> Record:
        return {"kind": self.kind, "keys": self.keys}, {}

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any, count: int) -> Self:
        keys = {name: list(map(str, cells)) for name, cells in record["keys"].items()}
        if set(map(len, keys.values())) != {count}:
            raise ValueError("the elements' names do not fit")
        return cls(keys)
