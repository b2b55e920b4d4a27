"""Tuning glibc's allocator, in the processes that are frugal's own."""

import ctypes
import sys

# From malloc.h: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_SETTINGS = {-1: 400_000_000, -3: 32 << 20, -8: 1}


def reuse_freed_memory() -> None:
    """By default each freed volume goes back to the system, and its pages fault again for the next one.

    With one arena, threads also reuse each other's memory, which lowers the peak.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, value in _SETTINGS.items():
            mallopt(setting, value)
