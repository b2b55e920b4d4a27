"""The names of the temporary files that stand in for DataFrames, arrays and images given from Python.

A stand-in is FOLDER/TYPE-DIGEST/NAME.SUFFIX. Its path alone tells what it stands for, so a worker on another
machine describes it in the same way, and so does a later run with another temporary folder.
"""

import re
from pathlib import Path
from typing import Any, TypeVar, cast

T = TypeVar("T")
FOLDER_PREFIX = ".frugal-stand-ins-"
# Folders' names may hold spaces, so a path runs from the last root that starts a word.
_ROOT = r"""(?<![^\s'"(])(file:)?(/|\w:[/\\])"""
_STAND_IN = re.compile(
    rf"{_ROOT}((?!{_ROOT}).)*?{re.escape(FOLDER_PREFIX)}\w+"
    r"[/\\](?P<type>\w+)-(?P<digest>[0-9a-f]+)[/\\](?P<name>[\w-]+)(\.\w+)+"
)
_DESCRIPTION = r"<\g<name>: \g<type> \g<digest>>"


def is_stand_in(path: Path) -> bool:
    return FOLDER_PREFIX in str(path)


def as_given(value: T) -> T:
    """Text or JSON-like data with each stand-in's path as, for example, <stack: DataFrame 3fa9c2d1e0b7>."""
    described: Any = value
    if isinstance(value, str) and FOLDER_PREFIX in value:
        described = _STAND_IN.sub(_DESCRIPTION, value)
    elif isinstance(value, list):
        described = [as_given(item) for item in value]
    elif isinstance(value, dict):
        described = {key: as_given(item) for key, item in value.items()}
    return cast(T, described)
