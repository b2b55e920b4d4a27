"""`@workflow`, which makes a command's public function from its options and its work.

The function accepts more than the command line can give, and an option's type decides what: `PathLike` also
takes data in memory, and `Sequence` a string with commas.
"""

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from frugal_cli.options.declaration import CommandOptions, Parameter, parameters
from frugal_cli.options.docstring import docstring
from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, RunError, listing
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.runtime.stand_ins import as_given
from frugal_cli.workflows.shared.run import Run

if TYPE_CHECKING:
    from frugal_cli.io.in_memory import StandIns

P = ParamSpec("P")
Options = TypeVar("Options", bound=CommandOptions)
_AsFile = Callable[[str, Any], PathLike]


def _items(value: Any) -> list[str]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return [str(item) for item in (value if isinstance(value, Iterable) else [value])]


def _integers(flag: str, items: list[str]) -> list[int]:
    try:
        return [int(item) for item in items]
    except ValueError:
        raise InputError(f"{flag} cannot be {listing(items)}. Give whole numbers, such as 3,5,10.") from None


def _files(value: Any) -> list[Any]:
    """Several inputs. Commas separate them only in a string that is not itself a file's name."""
    if isinstance(value, str) and "," in value and not os.path.lexists(absolute(value)):
        return _items(value)
    return list(value) if isinstance(value, list | tuple) or inspect.isgenerator(value) else [value]


def _converted(parameter: Parameter, value: Any, as_file: _AsFile) -> Any:
    """The value as the command line would have given it."""
    name, types = parameter.name, parameter.types
    if Sequence[str] in types:
        return _items(value)
    if Sequence[int] in types:
        return _integers(parameter.flag, _items(value))
    if isinstance(value, numbers.Real):
        number = value.item() if hasattr(value, "item") else value
        if float in types:
            return float(number)
        if int in types or bool in types:
            return number
        if str in types:
            return str(number)
    if Sequence[PathLike] in types:
        files = _files(value)
        # A list of arrays is one array, with subjects first.
        are_arrays = {type(one).__name__ for one in files} == {"ndarray"}
        is_one = are_arrays or (len(files) == 1 and files[0] is value)
        if Path not in types or not is_one:
            return [as_file(f"{name}_{number}", one) for number, one in enumerate(files, 1)]
    return as_file(name, value) if Path in types and name != "out" else value


def _file_maker(cleanup: ExitStack, out: PathLike, settings: Settings) -> _AsFile:
    @functools.cache
    def stand_ins() -> "StandIns":
        from frugal_cli.io.in_memory import StandIns

        parent = None
        if settings.scheduler:
            # A cluster's workers share the file system of the results, but seldom the temporary folder.
            parent = next(folder for folder in (absolute(out), *absolute(out).parents) if folder.is_dir())
        return cleanup.enter_context(closing(StandIns(parent)))

    def as_file(name: str, value: Any) -> PathLike:
        if isinstance(value, Report):
            return value.folder
        return value if isinstance(value, str | os.PathLike) else stand_ins().path_for(name, value)

    return as_file


def _signature(declared: list[Parameter]) -> inspect.Signature:
    entry = inspect.Parameter
    kinds = {True: entry.POSITIONAL_OR_KEYWORD, False: entry.KEYWORD_ONLY}
    own = [
        entry(one.name, kinds[one.is_positional], default=one.default, annotation=one.hint)
        for one in declared
    ]
    settings = entry("settings", entry.KEYWORD_ONLY, default=DEFAULT_SETTINGS, annotation=Settings)
    return inspect.Signature([*own, settings], return_annotation=Report)


def workflow(
    options: Callable[P, Options],
) -> Callable[[Callable[[Run, Options], Report]], Callable[P, Report]]:
    """Turn `work(run, options)` into a function that takes the arguments of the class `options`.

    Each value is converted, and checked against its choices or its range, before the work is called inside
    its `Run`. The work's own docstring becomes the Notes of the function's.
    """
    declaration = cast(type[Options], options)
    declared = parameters(declaration)
    signature = _signature(declared)

    def decorate(work: Callable[[Run, Options], Report]) -> Callable[P, Report]:
        command = work.__name__.replace("_", "-")

        @functools.wraps(work)
        def function(*args: P.args, **kwargs: P.kwargs) -> Report:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            given = bound.arguments
            with ExitStack() as cleanup:
                as_file = _file_maker(cleanup, given["out"], given["settings"])
                try:
                    for one in declared:
                        if given[one.name] is not None:
                            given[one.name] = _converted(one, given[one.name], as_file)
                        one.check(given[one.name])
                    with Run(command, given["out"], given["settings"], given) as run:
                        return work(run, declaration(**given))
                except (InputError, RunError) as error:
                    error.args = tuple(map(as_given, error.args))
                    raise

        function.__signature__ = signature  # type: ignore[attr-defined]
        function.__annotations__ = {one.name: one.hint for one in declared} | {"return": Report}
        function.__doc__ = docstring(command, declaration, work.__doc__)
        return function

    return decorate
