"""What `ifme` and `ipga` save for --update: their arrays, what the points were, and whose they were."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.stacks.layouts import Layout, VolumeLayout, layout_from_record
from frugal_cli.io.stacks.sphere_points import PointStack
from frugal_cli.io.state.archive import open_state, save_state
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn

FORMAT = 1


@dataclass(frozen=True)
class SavedPoints:
    """Empty on a first run. `subjects` are IDs or, for a stack with none, digests of their values.

    Images have `voxels`; surfaces and arrays with named regions have a `layout`.
    """

    options: dict[str, Any]
    elements: dict[str, Any]
    subjects: list[str]
    arrays: dict[str, Array]
    voxels: VolumeLayout | None
    files: list[Path]
    layout: Layout | None = None

    @property
    def shape(self) -> list[int]:
        return list(self.elements["shape"])

    def array(self, name: str, shape: Sequence[int | None]) -> Array:
        """A saved array, checked because compiled code will index it. None is any length."""
        found = self.arrays.get(name, np.empty(()))
        fits = len(shape) == found.ndim and all(
            n in (None, m) for n, m in zip(shape, found.shape, strict=True)
        )
        if not (fits and found.dtype.kind == "f" and np.isfinite(found).all()):
            raise InputError(f"{self.files[-1]} is damaged: its {name} does not fit. Make the results again.")
        return np.ascontiguousarray(found, float)

    def _require_same_embedding(self, source: PointStack) -> None:
        earlier, path = self.options.get("embedding"), source.stack.path
        if not (isinstance(earlier, dict) and earlier and source.embedding):
            return
        for name in ("representation", "tau", "order"):
            if (now := source.embedding[name]) != earlier.get(name):
                raise InputError(
                    f"{path} was embedded with {name} {now}, and the subjects of {self.files[0]} with "
                    f"{earlier.get(name)}. Run `frugal embed` again with that."
                )
        if (now := source.embedding["b_values"]) != earlier.get("b_values"):
            warn(
                "b-values-differ",
                f"The b-values of {path} are {now}, and those of the saved results "
                f"{earlier.get('b_values')}, which alone will set their points apart.",
            )

    def require_fit(self, source: PointStack) -> None:
        """Refuse points that are not like the saved ones."""
        if not self.files:
            return
        if (elements := _describe_elements(source)) != self.elements:
            raise InputError(
                f"{source.stack.path} does not have the elements and components of {self.files[0]}: "
                f"{_brief(elements)}, against {_brief(self.elements)}. Give the same shape, names and order."
            )
        if self.layout is not None:
            # It refuses other vertices, or regions in another order.
            positions = self.layout.match(source.stack.layout, (self.shape[0],) * 2, source.stack.path)
            if positions is None or not np.array_equal(positions, np.arange(self.shape[0])):
                raise InputError(
                    f"{source.stack.path} holds {source.stack.layout.describe(source.stack.shape)} that "
                    f"do not match those of {self.files[0]}. Give data of the same kind."
                )
        self._require_same_embedding(source)


def _describe_elements(source: PointStack) -> dict[str, Any]:
    layout = source.stack.layout
    elements: dict[str, Any] = {"shape": list(source.stack.shape), "image": layout.grid is not None}
    if layout.keys:
        names = [*layout.keys.values(), source.stack.source.features]
        elements["names"] = [[name.casefold() for name in column] for column in names]
    return elements


def _brief(elements: Mapping[str, Any]) -> str:
    names = f" named {listing(elements['names'][0], 6)}" if elements.get("names") else ""
    return f"{'an image' if elements.get('image') else 'values'} of shape {elements.get('shape')}{names}"


def read_saved(folder: PathLike | None, command: str) -> SavedPoints:
    if folder is None:
        return SavedPoints({}, {}, [], {}, None, [])
    with open_state(folder, "state", kind=f"{command} state", newest_format=FORMAT) as state:
        content, arrays, voxels = state.content, dict(state.arrays), None
        if content["grid"] is not None:
            grid = Grid.from_record(content["grid"])
            limits.require_within(state.files[0], math.prod(grid.shape), limits.IMAGE_VOXELS, "voxels")
            mask = np.zeros(grid.size, bool)
            mask[arrays.pop("voxels")] = True
            voxels = VolumeLayout(grid, mask.reshape(grid.shape, order="F"))
        subjects = [str(name) for name in content["subjects"]]
        elements, layout = dict(content["sites"]), None
        if "layout" in content:
            layout = layout_from_record(content["layout"], arrays, elements["shape"][0])
        return SavedPoints(dict(content["options"]), elements, subjects, arrays, voxels, state.files, layout)


def write_saved(
    output: Callable[[str], Path],
    command: str,
    saved: SavedPoints,
    source: PointStack,
    added: Sequence[int],
    options: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    layout, names = source.stack.layout, source.identities
    content: dict[str, Any] = {
        "options": {
            "kind": source.kind,
            "sh_basis": source.sh_basis,
            "embedding": source.embedding,
            **options,
        },
        "sites": _describe_elements(source),
        "grid": layout.grid.to_record() if layout.grid else None,
        "subjects": saved.subjects + [names[row] for row in added],
    }
    located = {"voxels": layout.indices} if layout.grid else {}
    if not layout.grid and (layout.is_spatial or getattr(layout, "labels", None)):
        content["layout"], located = layout.to_record()
    save_state(
        output,
        "state",
        kind=f"{command} state",
        format=FORMAT,
        content=content,
        arrays={**arrays, **located},
        counted=lambda saved: saved["subjects"],
    )
