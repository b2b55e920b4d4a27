"""How a command is declared: a frozen dataclass, in which each field is `Annotated` with an `Option`.

The flags, `--help`, the Python function's signature and its docstring are all made from that class.
"""

import importlib
import inspect
import math
import os
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeAlias, Union, get_args, get_origin

from frugal_cli.runtime.errors import require_choice, require_positive, require_range
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings

# As in runtime.files, whose imports would slow --help down.
PathLike: TypeAlias = str | os.PathLike[str]
REQUIRED: Any = inspect.Parameter.empty

# The sections of --help that many commands have.
FILES, SUBJECTS, METHOD = "Input and output", "Subjects and groups", "Method"
SAVED, COMMON = "Building on saved results", "Common options"


class Option(NamedTuple):
    """What a field's name, type and default leave unsaid."""

    help: str
    metavar: str | None = None
    section: str = METHOD
    # What the default of None stands for, in words.
    if_none: str | None = None
    minimum: float | None = None
    maximum: float = math.inf
    positive: bool = False
    # In place of the flag that the name gives. A positional field with no flags is an argument.
    flags: tuple[str, ...] = ()
    # Whether a list's flag may be given several times.
    repeatable: bool = False
    # For a field that Python requires and the command line does not.
    cli_default: object = REQUIRED
    # For `preprocess`: its key in the record by which subjects are compared with controls, or False if it
    # changes no feature. The key starts with dwi_ if it changes only the diffusion features.
    recorded_as: str | Literal[False] | None = None


@dataclass(frozen=True, kw_only=True)
class CommandOptions:
    """The last base of every command's class, whose docstring is the command's description."""

    EXAMPLES: ClassVar[Sequence[str]] = ()
    REFERENCES: ClassVar[str] = ""
    # Whether the command takes --scheduler.
    RUNS_ON_CLUSTER: ClassVar[bool] = False

    settings: Settings = DEFAULT_SETTINGS


OUT = Option("Folder for the results.", "DIR", FILES, flags=("--out", "-o"))
Out = Annotated[PathLike, OUT]


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class Parameter(NamedTuple):
    """A field, as the command line and the Python function read it."""

    name: str
    hint: Any
    default: Any
    is_positional: bool
    option: Option

    @property
    def flag(self) -> str:
        return flag(self.name)

    @property
    def is_argument(self) -> bool:
        return self.is_positional and not self.option.flags

    @property
    def types(self) -> list[Any]:
        """The alternatives of the hint besides None, with `Path` for `PathLike`."""
        types = get_args(self.hint) if get_origin(self.hint) in (Union, UnionType) else (self.hint,)
        if os.PathLike[str] in types:
            types = tuple(Path if one is str else one for one in types if one != os.PathLike[str])
        return [one for one in types if one is not NoneType]

    @property
    def is_list(self) -> bool:
        return any(get_origin(one) is Sequence for one in self.types)

    @property
    def choices(self) -> tuple[str, ...]:
        return next((get_args(one) for one in self.types if get_origin(one) is Literal), ())

    def check(self, value: Any) -> None:
        if value is None and self.default is None:
            return
        label = f"The {self.name}" if self.is_argument else self.flag
        if self.choices:
            require_choice(label, value, self.choices)
        if self.option.minimum is not None:
            require_range(label, value, self.option.minimum, self.option.maximum)
        if self.option.positive:
            require_positive(label, value)


def parameters(declaration: type[Any]) -> list[Parameter]:
    """A class's own options, and then those of each of its bases."""
    by_name = {field.name: field for field in fields(declaration) if get_origin(field.type) is Annotated}
    names = dict.fromkeys(name for owner in declaration.__mro__ for name in inspect.get_annotations(owner))
    found = []
    for field in (by_name[name] for name in names if name in by_name):
        hint, option = get_args(field.type)
        default = REQUIRED if field.default is MISSING else field.default
        found.append(Parameter(field.name, hint, default, not field.kw_only, option))
    return found


def keywords(options: object, group: type[Any]) -> dict[str, Any]:
    """The values of one of the groups that `options` inherits, to record or to hand to another command."""
    return {field.name: getattr(options, field.name) for field in fields(group)}


def paragraphs(text: str | None) -> list[str]:
    return [" ".join(part.split()) for part in (text or "").split("\n\n") if part.strip()]


def declaration_of(command: str) -> type[CommandOptions]:
    """For `frugal fit-reference`, the class `FitReferenceOptions` in options/fit_reference.py."""
    module = importlib.import_module(f"frugal_cli.options.{command.replace('-', '_')}")
    declaration: type[CommandOptions] = getattr(module, f"{command.title().replace('-', '')}Options")
    return declaration
