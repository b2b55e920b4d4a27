"""What every command shares: the standard options, the summary and the exit codes."""

import functools
import inspect
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TypeAlias

import typer

if TYPE_CHECKING:
    from frugal_cli.reports.report import Report

Summary: TypeAlias = tuple["Report", str]

Out = Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Folder for the results.")]


ParticipantLabel = Annotated[
    list[str] | None,
    typer.Option(metavar="ID [ID ...]", help="Only these subjects. Several runs may share one --out."),
]


def _option(name: str, kind: Any, default: Any, *flags: str, **details: Any) -> inspect.Parameter:
    annotation = Annotated[kind, typer.Option(*flags, **details)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


_SCHEDULER = _option(
    "scheduler", str | None, None, "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."
)
_STANDARD = [
    _option("seed", int, 0, "--seed", metavar="N", help="Seed of every random choice."),
    _option(
        "jobs", int | None, None, "--jobs", "-j", metavar="N", help="Cores to use.  [default: all allowed]"
    ),
    _option("force", bool, False, "--force", help="Redo work that is already finished."),
    _option("no_html", bool, False, "--no-html", help="Skip report.html."),
    _option("as_json", bool, False, "--json", help="Print report.json instead of a summary."),
    _option("quiet", bool, False, "--quiet", "-q", help="Show only warnings and errors."),
    _option("verbose", bool, False, "--verbose", "-v", help="Show details, and tracebacks."),
]


def comma_list(text: str | list[str] | None) -> list[str] | None:
    """The names in an option such as `--features t1w,fa`, which may be repeated."""
    if isinstance(text, list):
        return comma_list(",".join(text)) or None
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(code)


def _call(function: Callable[[], Summary], *, verbose: bool) -> Summary:
    from frugal_cli.runtime.errors import InputError, RunError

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


def command(*, cluster: bool = False) -> Callable[[Callable[..., Summary]], Callable[..., None]]:
    """Turn a function's `settings` parameter into the standard options; `cluster` adds --scheduler."""

    def decorate(function: Callable[..., Summary]) -> Callable[..., None]:
        @functools.wraps(function)
        def run(*, no_html: bool, as_json: bool, quiet: bool, verbose: bool, **options: Any) -> None:
            import json
            from dataclasses import asdict

            from frugal_cli.runtime.progress import show_messages
            from frugal_cli.runtime.settings import Settings

            show_messages(quiet=quiet, verbose=verbose)
            shared = {name: options.pop(name, None) for name in ("seed", "jobs", "force", "scheduler")}
            settings = Settings(html=not no_html, **shared)
            report, summary = _call(lambda: function(**options, settings=settings), verbose=verbose)
            if as_json:
                print(json.dumps(asdict(report), indent=2))
            elif not quiet:
                print(f"{summary}\nResults: {options['out']}")
            if report.failed:
                _fail(f"These subjects failed, and the rest are saved: {', '.join(report.failed)}.", 1)

        own = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(function).parameters.values()
            if parameter.name != "settings"
        ]
        parameters = [*own, *([_SCHEDULER] if cluster else []), *_STANDARD]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
