"""Warnings for the user. Any code may raise one; the running command shows it and puts it in its report."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from frugal_cli.runtime.stand_ins import as_given

log = logging.getLogger("frugal_cli")


class Notice(str):
    """A warning's text, with the `code` that scripts test for. The text may be reworded; the code stays."""

    code: str

    def __new__(cls, text: str, code: str = "") -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice


def _log(notice: Notice) -> None:
    log.warning(notice, extra={"code": notice.code})


_listener: ContextVar[Callable[[Notice], None]] = ContextVar("warning_listener", default=_log)


def warn(code: str, text: str) -> None:
    pass_on(Notice(as_given(text), code))


def pass_on(notice: Notice) -> None:
    """Raise again a warning from a worker, or from an earlier run."""
    _listener.get()(notice)


@contextmanager
def collect_warnings(*, forward: bool = False) -> Iterator[list[Notice]]:
    """Gather each distinct warning of the block, and with `forward` pass it on as well."""
    gathered: list[Notice] = []
    seen: set[str] = set()
    outer = _listener.get()

    def listen(notice: Notice) -> None:
        if notice not in seen:
            seen.add(notice)
            gathered.append(notice)
            if forward:
                outer(notice)

    token = _listener.set(listen)
    try:
        yield gathered
    finally:
        _listener.reset(token)
