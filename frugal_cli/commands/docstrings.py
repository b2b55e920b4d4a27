"""A workflow's numpydoc docstring, made from its command's help so that the two cannot drift apart."""

import importlib
import inspect
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args, get_origin

from frugal_cli.commands.help import HelpText

_WIDTH = 100
_TYPES = {
    "path": "path or in-memory data",
    "Sequence[path]": "list of paths",
    "Sequence[str]": "list of str, or str with commas",
    "Sequence[int]": "list of int, or str with commas",
    "Sequence[float]": "list of float, or str with commas",
}
_SAVED = ("out", "update", "model", "adapt")
_UNITS = {"MM": " In mm.", "MM3": " In mm³."}
_DEFAULT = re.compile(r"\s*\[default: (.*)\]")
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


def _wrapped(text: str, indent: str = "") -> str:
    # textwrap would add milliseconds to every command.
    lines = re.findall(rf"\S.{{0,{_WIDTH - len(indent) - 1}}}(?=\s|$)|\S+", " ".join(text.split()))
    return "\n".join(indent + line for line in lines)


def _choices(annotation: object) -> list[object]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _type(name: str, kinds: list[str], option: inspect.Parameter | None) -> str:
    if choices := _choices(option.annotation) if option else []:
        return "{" + ", ".join(map(repr, choices)) + "}"
    if "path" in kinds and name in _SAVED:
        return "path" if name == "out" else "path or Report"
    return " or ".join(_TYPES.get(kind, kind) for kind in kinds if kind != "None")


def _help(option: inspect.Parameter | None) -> str:
    details = get_args(option.annotation)[1:] if option else ()
    for one in details:
        if text := getattr(one, "help", None):
            # The command line shows a unit in place of the value, as in --radius MM.
            return str(text) + _UNITS.get(one.metavar, "")
    return ""


def _in_python(text: str, names: Mapping[str, object]) -> str:
    """Flags become keywords: --group-by is `group_by`."""

    def keyword(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return f"`{name}`" if name in names else flag[0]

    return re.sub(r"`?--([a-z][a-z0-9-]*)`?", keyword, text)


def _entry(
    parameter: inspect.Parameter, kinds: list[str], option: inspect.Parameter | None
) -> tuple[str, str]:
    """A parameter's first line, and its description."""
    text, line = _help(option), f"{parameter.name} : {_type(parameter.name, kinds, option)}"
    if parameter.default is not parameter.empty:
        line += ", optional" if parameter.default is None else f", default={parameter.default!r}"
    return line, _DEFAULT.sub(r" Default: \1.", text)


def _example(line: str, function: Callable[..., Any], kinds: Mapping[str, list[str]]) -> str | None:
    """A command line as a call; None if it has a flag that is no keyword."""
    try:
        words = iter(shlex.split(line, comments=True)[2:])
    except ValueError:
        return None
    positional: list[str] = []
    keywords: dict[str, object] = {}
    for word in words:
        name = "out" if word == "-o" else word.removeprefix("--").replace("-", "_")
        if not word.startswith("-"):
            positional.append(word)
        elif name not in kinds or name in keywords:
            return None
        elif "bool" in kinds[name]:
            keywords[name] = True
        else:
            value = next(words, "")
            is_number = re.fullmatch(r"\d+(\.\d+)?", value) and {"int", "float"} & set(kinds[name])
            keywords[name] = (float(value) if "." in value else int(value)) if is_number else value
    if len(positional) != list(kinds).index("out") or "out" not in keywords:
        return None
    arguments = [*map(repr, [*positional, keywords.pop("out")]), *(f"{k}={v!r}" for k, v in keywords.items())]
    return f">>> report = frugal_cli.{function.__name__}({', '.join(arguments)})"


def _section(title: str, parts: list[str], between: str = "\n") -> list[str]:
    return [f"{title}\n{'-' * len(title)}\n{between.join(parts)}"] if parts else []


def docstring(function: Callable[..., Any], kinds: Mapping[str, list[str]]) -> str:
    """`kinds` are the alternatives of each parameter's annotation.

    The function's own docstring, past its summary, becomes the Notes.
    """
    name = function.__name__
    command = getattr(importlib.import_module(f"frugal_cli.commands.{name}"), name)
    options = inspect.signature(command).parameters
    paragraphs, examples, references = HelpText.of(command.__doc__)
    entries = []
    for parameter in inspect.signature(function).parameters.values():
        line, text = _entry(parameter, kinds[parameter.name], options.get(parameter.name))
        described = f"{line}\n{_wrapped(_in_python(text, kinds), '    ')}"
        entries.append(_SETTINGS if parameter.name == "settings" else described)
    notes = (inspect.getdoc(function) or "").split("\n\n")[1:]
    if any(_TYPES["path"] in entry for entry in entries):
        notes.append(_IN_MEMORY)
    calls = [call for line in examples if (call := _example(line, function, kinds))]
    sections = [
        *(_wrapped(_in_python(part, kinds)) for part in paragraphs),
        *_section("Parameters", entries),
        _RESULTS,
        *_section("Notes", [_wrapped(note) for note in notes if note], "\n\n"),
        *_section("References", [_wrapped(part) for part in references], "\n\n"),
        *_section("Examples", calls),
    ]
    return "\n\n".join(sections) + "\n"
