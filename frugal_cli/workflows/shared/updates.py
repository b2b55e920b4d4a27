"""The rule of --update.

A saved state supplies every option that shaped it, an option that contradicts it is refused, and no
subject is counted twice.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from frugal_cli.io.formats.tables import column_key
from frugal_cli.io.study.groups import group_key
from frugal_cli.io.study.identifiers import id_key
from frugal_cli.options.declaration import CommandOptions, flag, parameters
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike, read_own_json
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.settings import Default
from frugal_cli.runtime.withdrawal import REPORT
from frugal_cli.workflows.shared.run import Run

if TYPE_CHECKING:
    from frugal_cli.io.stacks.layouts import Layout
    from frugal_cli.io.stacks.stack import Stack

T = TypeVar("T")
Options = TypeVar("Options", bound=CommandOptions)


def _comparable(name: str, value: Any, ordered: bool) -> Any:
    """Names match as they do in tables, whatever their case. An empty list is like an option left out."""
    if isinstance(value, list | tuple):
        items = [_comparable(name, item, ordered) for item in value]
        return (items if ordered else sorted(items)) or None
    if isinstance(value, str):
        return group_key(value) if name in ("group", "groups") else column_key(value)
    return None if value is False else value


def _as_typed(name: str, value: Any) -> str:
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    return flag(name) if value is True else f"{flag(name)} {value}"


def refuse_counted(ids: Iterable[str], counted: Iterable[str], source: object, state: object) -> None:
    known = set(map(id_key, counted))
    if again := [name for name in ids if id_key(name) in known]:
        raise InputError(
            f"{source}: {state} already counts {listing(again)}. Leave out those who are already counted."
        )


class Update:
    """A saved state that a run adds subjects to. With no `files` it is a first run, and changes nothing.

    `options` are the state's, by their Python names. None, False or an empty list means that the state was
    made without that option; one that is not among them is free. `counted` are its subjects' IDs.
    """

    def __init__(
        self,
        run: Run,
        files: Sequence[Path] = (),
        options: Mapping[str, Any] | None = None,
        counted: Iterable[str] = (),
        flag: str = "--update",
    ) -> None:
        run.add_saved_state(files)
        self._run, self._flag = run, flag
        self._path = files[0] if files else None
        self._options = dict(options or {})
        self._counted = list(counted)

    @property
    def is_update(self) -> bool:
        return self._path is not None

    @property
    def has_mask(self) -> bool:
        """Whether the state was made with --mask, which then outranks the masks of a cohort."""
        return bool(self._options.get("mask"))

    def recall(self, *names: str) -> None:
        """Fill in options that an older state does not record, from the report.json beside it."""
        if self._path is not None:
            reported = read_own_json(self._path.with_name(REPORT)).get("parameters", {})
            self._options = {name: reported[name] for name in names if reported.get(name)} | self._options

    def option(self, name: str, given: T, *, ordered: bool = True) -> T:
        """The value to use, which also goes into the report. None and a `Default` mean "left out"."""
        if name not in self._options:
            return given
        saved = self._options[name]
        ours, theirs = (_comparable(name, value, ordered) for value in (saved, given))
        if given is not None and not isinstance(given, Default) and ours != theirs:
            made = f"without {flag(name)}" if ours is None else f"with {_as_typed(name, saved)}"
            raise self.contradiction(f"was made {made}", _as_typed(name, given))
        self._run.parameters[name] = saved
        return cast(T, saved)

    def inherit(self, options: Options, *names: str, ordered: bool = True) -> Options:
        """A command's options, with each of `names` as `option` settles it. Saved values are checked too."""
        settled = {name: self.option(name, getattr(options, name), ordered=ordered) for name in names}
        for parameter in parameters(type(options)):
            if parameter.name in settled:
                parameter.check(settled[parameter.name])
        return replace(options, **settled)

    def mask(self, stack: "Stack", saved: "Layout", count: int, given: PathLike | None) -> "Stack":
        """The stack within the saved --mask. `saved` lays out the state's `count` voxels or vertices."""
        positions = (
            saved.match(stack.layout, (count, stack.shape[0]), stack.path) if saved.is_spatial else None
        )
        if positions is None:
            return stack
        if given and (stack.shape[0] != count or (positions < 0).any()):
            raise self.other_mask(saved, given)
        return replace(stack, layout=saved, shape=(count, *stack.shape[1:])) if self.has_mask else stack

    def other_mask(self, saved: "Layout", given: PathLike) -> InputError:
        elements = "voxels" if saved.grid else "vertices"
        return self.contradiction(f"covers other {elements} than {given}", "--mask")

    def contradiction(self, fact: str, option: str) -> InputError:
        return InputError(
            f"{self._path} {fact}, and {self._flag} cannot change that. Leave {option} out, or start again "
            "with all the subjects."
        )

    def refuse_counted(self, ids: Iterable[str], source: object) -> None:
        """For commands that take only new subjects."""
        refuse_counted(ids, self._counted, source, self._path)

    def skip_counted(self, rows: Iterable[int], keys: Sequence[str], ids: Sequence[str]) -> list[int]:
        """For commands whose stack may grow: the new rows. The state knows row i as `keys[i]`."""
        known = set(self._counted)
        is_new = {row: keys[row] not in known for row in rows}
        if again := [ids[row] for row, new in is_new.items() if not new]:
            warn(
                "already-counted",
                f"Already counted in {self._path}, so not added again: subjects {listing(again)}.",
            )
        return [row for row, new in is_new.items() if new]
