"""The numpydoc docstring of a command's Python function."""

import shlex
import textwrap
from collections.abc import Sequence
from pathlib import Path

from frugal_cli.options.declaration import (
    REQUIRED,
    CommandOptions,
    Parameter,
    PathLike,
    paragraphs,
    parameters,
)

_TYPES: dict[object, str] = {
    Path: "path or in-memory data",
    Sequence[PathLike]: "list of paths",
    Sequence[str]: "list of str, or str with commas",
    Sequence[int]: "list of int, or str with commas",
}
# The command line shows a unit in place of the value, as in --radius MM.
_UNITS = {"MM": " In mm.", "MM3": " In mm³."}
_SETTINGS = """settings : Settings, optional
    What all commands share: `seed`, `jobs`, `force`, `html` and `scheduler`."""
_RESULTS = """Returns
-------
Report
    The run's `metrics`, `outputs` and `warning_codes`. Its `load` opens an output.

Raises
------
InputError
    If an input or an option cannot be used.
RunError
    If the work cannot be finished."""
_IN_MEMORY = (
    "In-memory data is a DataFrame, an array or a nibabel image, in place of the file that would hold it. "
    "A DataFrame's cells may hold images, arrays, or paths relative to the working folder."
)


def _type(parameter: Parameter) -> str:
    if parameter.choices:
        return "{" + ", ".join(map(repr, parameter.choices)) + "}"
    if parameter.types == [Path] and parameter.option.metavar in ("DIR", "MODEL"):
        return "path" if parameter.name == "out" else "path or Report"
    return " or ".join(_TYPES.get(one) or one.__name__ for one in parameter.types)


def _prose(text: str, declared: list[Parameter], indent: str = "") -> str:
    """Wrapped, and with keywords for flags: --group-by becomes `group_by`."""
    for one in sorted(declared, key=lambda one: -len(one.name)):
        text = text.replace(one.flag, f"`{one.name}`")
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False)


def _entry(parameter: Parameter, declared: list[Parameter]) -> str:
    option, heading = parameter.option, f"{parameter.name} : {_type(parameter)}"
    if parameter.default is not REQUIRED:
        heading += ", optional" if parameter.default is None else f", default={parameter.default!r}"
    text = option.help + _UNITS.get(option.metavar or "", "")
    if option.if_none:
        text += f" Default: {option.if_none}."
    return f"{heading}\n{_prose(text, declared, '    ')}"


def _as_call(example: str, declared: list[Parameter]) -> str:
    """A command line as the same call in Python."""
    by_flag = {flag: one for one in declared for flag in (one.flag, *one.option.flags)}
    arguments = (one for one in declared if one.is_argument)
    _, command, *rest = shlex.split(example)
    words = iter(rest)
    given: dict[str, list[str]] = {}
    for word in words:
        parameter = by_flag.get(word) or next(arguments)
        if bool in parameter.types:
            value = "True"
        else:
            text = word if parameter.is_argument else next(words)
            value = text if {int, float} & set(parameter.types) and text[0].isdigit() else repr(text)
        given.setdefault(parameter.name, []).append(value)
    values = {name: one[0] if len(one) == 1 else f"[{', '.join(one)}]" for name, one in given.items()}
    positional = [values.pop(one.name, "None") for one in declared if one.is_positional]
    listed = ", ".join([*positional, *(f"{name}={value}" for name, value in values.items())])
    return f">>> report = frugal_cli.{command.replace('-', '_')}({listed})"


def _section(title: str, parts: list[str], between: str = "\n") -> list[str]:
    return [f"{title}\n{'-' * len(title)}\n{between.join(parts)}"] if parts else []


def docstring(command: str, declaration: type[CommandOptions], notes: str | None) -> str:
    declared = parameters(declaration)
    entries = [*(_entry(one, declared) for one in declared), _SETTINGS]
    if any(_TYPES[Path] in entry for entry in entries):
        notes = f"{notes or ''}\n\n{_IN_MEMORY}"
    own_examples = (line for line in declaration.EXAMPLES if line.startswith(f"frugal {command} "))
    sections = [
        *(_prose(part, declared) for part in paragraphs(declaration.__doc__)),
        *_section("Parameters", entries),
        _RESULTS,
        *_section("Notes", [_prose(part, declared) for part in paragraphs(notes)], "\n\n"),
        *_section("References", [_prose(part, []) for part in paragraphs(declaration.REFERENCES)]),
        *_section("Examples", [_as_call(line, declared) for line in own_examples]),
    ]
    return "\n\n".join(sections) + "\n"
