"""Compile Numba kernels, and run them on threads.

Numba's own `parallel=True` changes torch's thread count, kills forked workers and aborts on concurrent calls.
So the kernels are serial and release the GIL, and a small pool of our own runs them.
"""

import os
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch

from learnfbp.files import cache_folder

Job = TypeVar("Job")

# Numba notices a change to a kernel's own file, but not to the files of the functions that it calls.
_SOURCES = f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(Path(__file__).parent.glob('*.py')))):08x}"


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code in the user's cache if there is one."""
    configured = numba.config.CACHE_DIR
    folder = configured or cache_folder(f"kernels/{_SOURCES}")
    # Numba reads the folder as it decorates. Left alone, it would write into the package.
    numba.config.CACHE_DIR = str(folder or "")
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=bool(folder))(function)
    finally:
        numba.config.CACHE_DIR = configured


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it."""
    return numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True)(function)


def aligned_zeros(count: int, dtype: Any) -> np.ndarray:
    """Return a flat array that starts on a cache line, so that no vector straddles two."""
    raw = np.zeros(count + 16, dtype)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + count]


def _renew_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="learnfbp")  # Threads start only when needed.


_pool: ThreadPoolExecutor
_renew_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_pool)


def run_jobs(work: Callable[[Job], None], jobs: Sequence[Job]) -> None:
    """Call `work` on every job, on as many threads as torch is set to use.

    Jobs must write to separate memory. Then the result does not depend on which thread takes which.
    """
    waiting = iter(jobs)

    def drain() -> None:
        for job in waiting:
            work(job)

    helpers = [_pool.submit(drain) for _ in range(min(torch.get_num_threads(), len(jobs)) - 1)]
    try:
        drain()
    finally:
        for _ in waiting:  # After an interrupt, leave the helpers nothing more to do.
            pass
        for helper in helpers:
            if not helper.cancel():
                helper.result()
