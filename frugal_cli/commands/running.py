"""Running a command: its flags, the call of its workflow, its summary and its exit code."""

import inspect
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

import frugal_cli
from frugal_cli.options.declaration import (
    COMMON,
    FILES,
    REQUIRED,
    Option,
    Parameter,
    declaration_of,
    parameters,
)
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.settings import Settings

if TYPE_CHECKING:
    from frugal_cli.reports.report import Report


@dataclass(frozen=True, kw_only=True)
class _CommonOptions:
    """The flags of `Settings`, and those that only a terminal needs."""

    scheduler: Annotated[str | None, Option("Run on this Dask cluster.", "ADDRESS", COMMON)] = None
    seed: Annotated[int, Option("Seed of every random choice.", "N", COMMON)] = Settings.seed
    jobs: Annotated[
        int | None, Option("Cores to use.", "N", COMMON, if_none="all allowed", flags=("--jobs", "-j"))
    ] = None
    force: Annotated[bool, Option("Redo work that is already finished.", section=COMMON)] = False
    no_html: Annotated[bool, Option("Skip report.html.", section=COMMON)] = False
    as_json: Annotated[
        bool, Option("Print report.json instead of a summary.", section=COMMON, flags=("--json",))
    ] = False
    quiet: Annotated[
        bool, Option("Show only warnings and errors.", section=COMMON, flags=("--quiet", "-q"))
    ] = False
    verbose: Annotated[
        bool, Option("Show details, and tracebacks.", section=COMMON, flags=("--verbose", "-v"))
    ] = False

    @property
    def settings(self) -> Settings:
        return Settings(
            seed=self.seed, jobs=self.jobs, force=self.force, html=not self.no_html, scheduler=self.scheduler
        )


def _for_typer(parameter: Parameter) -> inspect.Parameter:
    option, types = parameter.option, parameter.types
    if option.repeatable:
        hint: Any = list[str] if Sequence[str] in types else list[Path]
    else:
        hint = types[0] if len(types) == 1 and not parameter.is_list else str
    text = f"{option.help}  [default: {option.if_none}]" if option.if_none else option.help
    if parameter.is_argument:
        details = typer.Argument(metavar=option.metavar, help=text, rich_help_panel=FILES)
    else:
        # Unless it is given a flag, Typer adds --no-NAME to a switch.
        flags = option.flags or ((parameter.flag,) if parameter.default is False else ())
        details = typer.Option(*flags, metavar=option.metavar, help=text, rich_help_panel=option.section)
    return inspect.Parameter(
        parameter.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.cli_default if parameter.default is REQUIRED else parameter.default,
        annotation=Annotated[hint, details],
    )


def comma_list(text: str | list[str]) -> list[str] | None:
    """The names in an option such as `--features t1w,fa`, which may be repeated."""
    if isinstance(text, list):
        return comma_list(",".join(text)) or None
    return [name.strip() for name in text.split(",") if name.strip()]


def _parsed(parameter: Parameter, value: Any) -> Any:
    """What Typer leaves as text: a list with commas, or a number where a file would also do."""
    if parameter.is_list and (isinstance(value, str) or (value and Sequence[str] in parameter.types)):
        return comma_list(value)
    if isinstance(value, str) and float in parameter.types:
        with suppress(ValueError):
            return float(value)
    return value


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(code)


def _call(function: Callable[[], "Report"], *, verbose: bool) -> "Report":
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return function()
    except InputError as error:
        _fail(str(error), 2)
    except KeyboardInterrupt as interruption:
        # Only a run that keeps finished work says so, in a note.
        advice = getattr(interruption, "__notes__", ["The results are not complete: run the command again."])
        _fail(f"Interrupted. {advice[0]}", 1)
    except Exception as error:
        if verbose:
            import traceback

            traceback.print_exc()
        if isinstance(error, RunError):
            _fail(str(error), 1)
        if isinstance(error, MemoryError):
            _fail("Out of memory. Run again with fewer --jobs, or with more memory.", 1)
        if isinstance(error, OSError) and error.strerror:
            _fail(f"{error.filename or 'A file'}: {error.strerror}. Put that right and run again.", 1)
        _fail(f"Unexpected {type(error).__name__}: {error}. Run with --verbose for the traceback.", 1)


def _run(command: str, arguments: dict[str, Any], common: _CommonOptions) -> None:
    import json

    from frugal_cli.commands import summaries
    from frugal_cli.runtime.progress import show_messages

    name = command.replace("-", "_")
    show_messages(quiet=common.quiet, verbose=common.verbose)
    report = _call(
        lambda: getattr(frugal_cli, name)(**arguments, settings=common.settings), verbose=common.verbose
    )
    if common.as_json:
        print(json.dumps(asdict(report), indent=2))
    elif not common.quiet:
        print(f"{getattr(summaries, name)(report)}\nResults: {arguments['out']}")
    if report.failed:
        _fail(f"These subjects failed, and the rest are saved: {', '.join(report.failed)}.", 1)


def callback(command: str) -> Callable[..., None]:
    """The function that Typer calls, with the signature from which it makes the command's flags."""
    declaration = declaration_of(command)
    own = parameters(declaration)
    common = [
        one for one in parameters(_CommonOptions) if one.name != "scheduler" or declaration.RUNS_ON_CLUSTER
    ]

    def run(**given: Any) -> None:
        arguments = {one.name: _parsed(one, given.pop(one.name)) for one in own}
        _run(command, arguments, _CommonOptions(**given))

    required_first = sorted(map(_for_typer, own + common), key=lambda one: one.default is not REQUIRED)
    run.__signature__ = inspect.Signature(required_first)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in required_first}
    run.__doc__ = declaration.__doc__
    return run
