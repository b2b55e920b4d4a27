"""The `frugal` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from frugal_cli import COMMANDS, __version__
from frugal_cli.commands.help import TaskHelp
from frugal_cli.commands.parsing import Command
from frugal_cli.commands.running import callback


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"frugal {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find subtle brain anomalies on a laptop. A research tool, not a diagnostic one.

    Start with `frugal examine T1w.nii.gz -o results`, or with `frugal demo -o demo`. For a command's options
    and examples, run `frugal COMMAND --help`.
    """


def build_app(commands: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        name="frugal",
        cls=TaskHelp,
        callback=_root,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in commands:
        app.command(name, cls=Command)(callback(name))
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's ASCII locale must not turn a finished run into a failure.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports, above all of numba and matplotlib, make many lasting objects, which the collector would search
    # again and again, and once more at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Making every command's flags would add a quarter to the time that --help takes.
    first, needed = "".join(sys.argv[1:2]), list(COMMANDS)
    if first in ("-h", "--help", "--version"):
        needed = []
    elif first in COMMANDS:
        from frugal_cli.runtime.allocator import reuse_freed_memory
        from frugal_cli.runtime.workers import ONE_THREAD

        needed = [first]
        # Before NumPy loads, so that BLAS starts no threads of its own.
        os.environ.update(ONE_THREAD)
        reuse_freed_memory()
    build_app(needed)(prog_name="frugal")
