"""Kernels that compile and load faster than `njit`'s, by way of numba's private parts.

Importing this raises ImportError if numba lacks one of them, and `jit` then falls back on `njit`.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from frugal_cli.runtime.files import file_lock

_NEEDED = [
    (FunctionCache, ["_load_overload", "cache_path", "flush"]),
    (CPUDispatcher, ["_numba_type_"]),
    (CPUTargetOptions, ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"]),
    (rtsys, ["initialize"]),
]
if _missing := [name for owner, names in _NEEDED for name in names if not hasattr(owner, name)]:
    raise ImportError(f"numba has no {', '.join(_missing)}")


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


def dispatcher(function: Callable[..., Any], options: dict[str, Any], allocates: bool) -> Any:
    private = {"nopython": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    compiled = _Kernel(function, {}, options | private)
    # numba raises this when no folder is writable.
    with suppress(RuntimeError):
        compiled._cache = _SharedCache(function)
    return compiled
