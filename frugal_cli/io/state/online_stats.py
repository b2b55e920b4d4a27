"""The saved state of `online-stats`: who has been counted, and each group's moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.inference.moments import Moments
from frugal_cli.io.stacks.layouts import Layout, layout_from_record
from frugal_cli.io.state.archive import open_state, save_state
from frugal_cli.runtime.files import PathLike

NAME, KIND, FORMAT = "state", "state of online-stats", 1


@dataclass(frozen=True)
class Member:
    """A counted subject: its ID if it has one, the number of its group, and a digest of its values.

    `telling` says that the digest identifies the subject: the values could not recur by chance.
    """

    id: str | None
    group: int
    digest: str
    telling: bool


@dataclass(frozen=True, eq=False)
class RunningState:
    """`moments` has an entry for each of `groups`, or a single one if there are none.

    `terms` are the covariates, each with the category that it marks or None. `double` says that
    the input was stored as float64, and `masked` that --mask chose its voxels or vertices.
    """

    layout: Layout
    shape: tuple[int, ...]
    features: list[str]
    group_by: str
    groups: list[str]
    terms: list[tuple[str, str | None]]
    members: list[Member]
    moments: list[Moments]
    double: bool
    masked: bool = False

    @property
    def ids(self) -> list[str]:
        return [member.id for member in self.members if member.id is not None]


def _counted(content: Any) -> list[str]:
    return [member["id"] or member["digest"] for member in content["members"]]


def save_running_state(output: Callable[[str], Path], state: RunningState) -> None:
    layout, arrays = state.layout.to_record()
    for position, moments in enumerate(state.moments):
        arrays |= {f"{name}_{position}": array for name, array in moments.arrays().items()}
    content = vars(state) | {"layout": layout, "members": [vars(member) for member in state.members]}
    del content["moments"]
    save_state(output, NAME, kind=KIND, format=FORMAT, content=content, arrays=arrays, counted=_counted)


def _moments(arrays: Any, position: int, elements: int, terms: int) -> Moments:
    model = Moments.empty(2, terms).arrays()
    loaded = {name: arrays[f"{name}_{position}"] for name in model}
    for name, array in loaded.items():
        *leading, last = model[name].shape
        if array.shape not in ((*leading, elements), (*leading, elements if last == 2 else 1)):
            raise ValueError(f"{name} has the shape {array.shape}")
    return Moments(**{name: np.asarray(array, np.float64) for name, array in loaded.items()})


def load_running_state(source: PathLike) -> tuple[RunningState, list[Path]]:
    """The state, and the files that it came from."""
    with open_state(source, NAME, kind=KIND, newest_format=FORMAT) as saved:
        content = saved.content
        shape, groups = tuple(map(int, content["shape"])), list(map(str, content["groups"]))
        terms = [(str(name), None if level is None else str(level)) for name, level in content["terms"]]
        members = [
            Member(
                None if m["id"] is None else str(m["id"]),
                int(m["group"]),
                str(m["digest"]),
                bool(m["telling"]),
            )
            for m in content["members"]
        ]
        positions = range(len(groups) or 1)
        if (
            len(groups) not in (0, 2)
            or not members
            or any(member.group not in positions for member in members)
        ):
            raise ValueError("the subjects do not fit the groups")
        state = RunningState(
            layout_from_record(content["layout"], saved.arrays, shape[0]),
            shape,
            list(map(str, content["features"])),
            str(content["group_by"]),
            groups,
            terms,
            members,
            [_moments(saved.arrays, position, math.prod(shape), len(terms)) for position in positions],
            bool(content["double"]),
            bool(content.get("masked")),
        )
        return state, saved.files
