"""Compile Numba kernels, and allocate for them."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from learnfbp.system.cache import cache_folder

# Numba notices a change to a kernel's own file, but not to the files of the functions that it calls.
_SOURCES = f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob('*.py')))):08x}"

# Numba compiles a kernel once for each combination of its arguments' types, and the length of a tuple is a part of its
# type. So a count that is passed as the length of a tuple is known to the compiler, which unrolls its loops and drops
# the branches that it rules out. A flag is a count of zero or one. The tuple's elements give a vector its number type.
Constant = tuple[Any, ...]


def constant(count: int, number_type: Callable[[int], Any] = int) -> Constant:
    """Encode `count` as a compile-time constant: a tuple of that length."""
    return (number_type(0),) * count


class _OptionalCache(FunctionCache):
    """A cache that is full or damaged costs only the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code in the user's cache if there is one."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    configured = numba.config.CACHE_DIR
    folder = configured or cache_folder(f"kernels/{_SOURCES}")
    # Numba reads the folder as it makes the cache. Left alone, it would write into the package.
    numba.config.CACHE_DIR = str(folder or "")
    try:
        if folder:
            with suppress(RuntimeError):  # Numba found no place that it can write to.
                compiled._cache = _OptionalCache(function)
    finally:
        numba.config.CACHE_DIR = configured
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it."""
    return numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True)(function)


@register_jitable
def aligned_zeros(count: int, dtype: Any) -> np.ndarray:
    """Return a flat array that starts on a cache line, so that no vector straddles two."""
    raw = np.zeros(count + 16, dtype)
    start = -np.intp(raw.ctypes.data) % 64 // raw.itemsize
    return raw[start : start + count]
