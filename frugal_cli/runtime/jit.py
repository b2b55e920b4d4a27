"""Compiling kernels: serial, free of the GIL, and cached on disk wherever that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit


def _plain_dispatcher(function: Callable[..., Any], options: dict[str, Any], allocates: bool) -> Any:
    """From numba's public interface alone. It gives the same results, and starts more slowly."""
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:
        # No folder is writable.
        return njit(function, **options)


try:
    from frugal_cli.runtime.numba_internals import dispatcher as _dispatcher
except ImportError:
    _dispatcher = _plain_dispatcher

F = TypeVar("F", bound=Callable[..., Any])
# Lets LLVM vectorise sums, without its licence to assume that NaN and infinity never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(*, fast: bool = False, inline: bool = False, allocates: bool = True) -> Callable[[F], F]:
    """Compile a function with numba. `fast` lets sums be reordered; `inline` is for small helpers.

    A kernel that makes no array can say `allocates=False`, which takes reference counting out of its loops.
    The cache notices edits to a kernel's own file only, not to helpers that it calls from another.

    A first run waits about half a second for each kernel and signature, so use NumPy for small arrays.
    Making or slicing arrays inside a kernel, and `min` and `max`, each compile further functions, and
    an `inline` helper is compiled again at every call.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": _FAST_MATH if fast else False,
        "inline": "always" if inline else "never",
    }

    def compile_lazily(function: F) -> F:
        return cast(F, _dispatcher(function, options, allocates))

    return compile_lazily
