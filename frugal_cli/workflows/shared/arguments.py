"""What a workflow accepts from Python, beyond what the command line can give."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from frugal_cli.reports.report import Report

P = ParamSpec("P")


def workflow(function: Callable[P, Report]) -> Callable[P, Report]:
    """Marks the function behind a command. Its list options also take a string with commas."""
    signature = inspect.signature(function)
    lists = [name for name, one in signature.parameters.items() if "Sequence[str]" in str(one.annotation)]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Report:
        bound = signature.bind(*args, **kwargs)
        given: dict[str, Any] = bound.arguments
        for name in lists:
            if isinstance(given.get(name), str):
                given[name] = [part.strip() for part in given[name].split(",") if part.strip()]
        return function(*bound.args, **bound.kwargs)

    return call
