"""Compiling kernels: serial, free of the GIL, and cached on disk wherever that is possible.

This uses private parts of numba, which is why pyproject.toml bounds its version.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from frugal_cli.runtime.files import file_lock

F = TypeVar("F", bound=Callable[..., Any])
# Lets LLVM vectorise sums, without its licence to assume that NaN and infinity never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


class _SharedCache(FunctionCache):  # type: ignore[misc]
    """A cache that many processes may fill at once, and whose failure only costs time."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError), file_lock(Path(self.cache_path) / "kernels.lock"):
            super().save_overload(signature, compiled)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import its whole compiler, and scipy.linalg. Compiled code needs only this.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:
            # A damaged entry can fail to unpickle in any way; compiling again is always right.
            with suppress(OSError):
                self.flush()
            return None


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function. Other kernels call a copy that is built without the costly entry from Python."""

    @cached_property
    def _for_kernels(self) -> Any:
        return CPUDispatcher(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        return self._for_kernels._numba_type_

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _no_garbage_collection():
            return super().compile(signature)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of small objects, which the collector would search again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def kernel(*, fast: bool = False, inline: bool = False, allocates: bool = True) -> Callable[[F], F]:
    """Compile a function with numba. `fast` lets sums be reordered; `inline` is for small helpers.

    A kernel that makes no array can say `allocates=False`, which takes reference counting out of its loops.
    The cache notices edits to a kernel's own file only, not to helpers that it calls from another.

    A first run waits about half a second for each kernel and signature, so use NumPy for small arrays.
    Making or slicing arrays inside a kernel, and `min` and `max`, each compile further functions, and
    an `inline` helper is compiled again at every call.
    """
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": _FAST_MATH if fast else False,
        "inline": "always" if inline else "never",
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }

    def compile_lazily(function: F) -> F:
        dispatcher = _Kernel(function, {}, options)
        # numba raises this when no folder is writable.
        with suppress(RuntimeError):
            dispatcher._cache = _SharedCache(function)
        return cast(F, dispatcher)

    return compile_lazily
