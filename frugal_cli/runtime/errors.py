"""The two errors by which a command fails, and the checks of options that raise them."""

import math
from collections.abc import Iterable


class InputError(ValueError):
    """Unusable input or options (exit 2). The message gives the file, the cause and the cure."""


class RunError(RuntimeError):
    """Work that began on usable input and could not be finished (exit 1)."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined for a message, cut short when there are many."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"


def require_choice(option: str, value: str, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"{option} cannot be {value!r}. Choose one of: {listing(allowed)}.")


def require_range(option: str, value: float, low: float, high: float = math.inf) -> None:
    """Refuse a value outside [low, high], NaN and infinity included."""
    if not (low <= value <= high and math.isfinite(value)):
        span = f"at least {low:,}" if high == math.inf else f"between {low:,} and {high:,}"
        raise InputError(f"{option} is {value}, but it must be {span}.")


def require_positive(option: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{option} is {value}, but it must be above 0.")
