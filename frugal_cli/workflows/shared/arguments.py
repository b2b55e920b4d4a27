"""What a workflow accepts from Python, beyond what the command line can give.

A parameter's annotation decides: `PathLike` also takes data in memory, and `Sequence` a string with commas.
"""

import functools
import inspect
import numbers
import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, ParamSpec

from frugal_cli.options.declaration import declaration_of
from frugal_cli.options.docstring import docstring
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.stand_ins import as_given

if TYPE_CHECKING:
    from frugal_cli.io.in_memory import StandIns

P = ParamSpec("P")


def _kinds(annotation: object) -> list[str]:
    """The alternatives of an annotation, such as ["float", "path", "None"]."""
    text = inspect.formatannotation(annotation).replace("collections.abc.", "")
    return re.sub(r"str \| os\.PathLike\[str\]|pathlib\.(_local\.)?Path", "path", text).split(" | ")


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return list(value) if isinstance(value, Iterable) else [value]


def _numbers(name: str, value: Any, kind: type) -> list[Any]:
    try:
        return [kind(str(item)) for item in _items(value)]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{name} is {value!r}. Give {wanted}, in a list or with commas.") from None


def _files(value: Any) -> list[Any]:
    """Several inputs. Commas part them only in a string that is not itself a file's name."""
    if isinstance(value, str) and not os.path.lexists(absolute(value)):
        return _items(value) if "," in value else [value]
    return list(value) if isinstance(value, list | tuple) or inspect.isgenerator(value) else [value]


def _converted(name: str, value: Any, kinds: list[str], as_file: Callable[[str, Any], PathLike]) -> Any:
    """The value as the command line would have given it."""
    if "Sequence[str]" in kinds:
        return [str(item) for item in _items(value)]
    if "Sequence[int]" in kinds or "Sequence[float]" in kinds:
        return _numbers(name, value, int if "Sequence[int]" in kinds else float)
    if isinstance(value, numbers.Real):
        number = value.item() if hasattr(value, "item") else value
        if {"int", "float", "bool"}.isdisjoint(kinds) and "str" in kinds:
            return str(number)
        if "path" not in kinds or not {"int", "float"}.isdisjoint(kinds):
            return number
    if "Sequence[path]" in kinds:
        files = _files(value)
        # A list of arrays is one array, with subjects first.
        is_one = (len(files) == 1 and files[0] is value) or {type(one).__name__ for one in files} == {
            "ndarray"
        }
        if "path" not in kinds or not is_one:
            return [as_file(f"{name}_{number}", one) for number, one in enumerate(files, 1)]
    return as_file(name, value) if "path" in kinds and name != "out" else value


def _file_maker(cleanup: ExitStack, given: dict[str, Any]) -> Callable[[str, Any], PathLike]:
    @functools.cache
    def stand_ins() -> "StandIns":
        from frugal_cli.io.in_memory import StandIns

        parent = None
        if getattr(given.get("settings"), "scheduler", None):
            # A cluster's workers share the file system of the results, but seldom the temporary folder.
            out = absolute(given["out"])
            parent = next(folder for folder in (out, *out.parents) if folder.is_dir())
        return cleanup.enter_context(closing(StandIns(parent)))

    def as_file(name: str, value: Any) -> PathLike:
        if isinstance(value, Report):
            return value.folder
        return value if isinstance(value, str | os.PathLike) else stand_ins().path_for(name, value)

    return as_file


def workflow(function: Callable[P, Report]) -> Callable[P, Report]:
    """Marks the function behind a command: it takes data in memory, and is documented from `--help`."""
    signature = inspect.signature(function)
    kinds = {name: _kinds(one.annotation) for name, one in signature.parameters.items()}

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Report:
        bound = signature.bind(*args, **kwargs)
        given: dict[str, Any] = bound.arguments
        with ExitStack() as cleanup:
            as_file = _file_maker(cleanup, given)
            try:
                for name, value in given.items():
                    if value is not None:
                        given[name] = _converted(name, value, kinds[name], as_file)
                return function(*bound.args, **bound.kwargs)
            except (InputError, RunError) as error:
                error.args = tuple(map(as_given, error.args))
                raise

    command = function.__name__.replace("_", "-")
    call.__doc__ = docstring(command, declaration_of(command), (function.__doc__ or "").partition("\n\n")[2])
    return call
