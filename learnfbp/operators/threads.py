"""Run jobs on as many threads as torch is set to use.

Numba's own `parallel=True` changes torch's thread count, kills forked workers and aborts on concurrent calls. So the
kernels are serial and release the GIL, and this module spreads them over threads.

After each of its operations, torch's OpenMP threads spin for some milliseconds, and would take the cores from threads
of our own. So on Linux the jobs run on torch's threads. Elsewhere, and after a fork, which GNU OpenMP does not
survive, they run on a pool.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Job = TypeVar("Job")

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_on_openmp: Any = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None) if sys.platform == "linux" else None
_pool = ThreadPoolExecutor(256)  # Its threads start only when they are needed.
_here = threading.local()


def _after_fork() -> None:
    global _on_openmp, _pool
    _on_openmp, _pool = None, ThreadPoolExecutor(256)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def run_jobs(work: Callable[[Job], None], jobs: Sequence[Job]) -> None:
    """Call `work` on every job.

    Jobs must write to separate memory. Then the result does not depend on which thread takes which. Jobs that a job
    starts run on its own thread, since the others are busy.
    """
    waiting, threads = iter(jobs), torch.get_num_threads()
    failures: list[BaseException] = []

    def drain(_: Any = None) -> None:
        _here.is_busy = True
        try:
            for job in waiting:
                if failures:
                    return
                work(job)
        except BaseException as failure:  # An exception cannot pass through C, and an interrupt must stop the others.
            failures.append(failure)
        finally:
            _here.is_busy = False

    if threads == 1 or len(jobs) <= 1 or getattr(_here, "is_busy", False):
        for job in jobs:
            work(job)
    elif _on_openmp:
        _on_openmp(_Callback(drain), None, threads, 0)
    else:
        helpers = [_pool.submit(drain) for _ in range(min(threads, len(jobs)) - 1)]
        drain()
        for helper in helpers:
            helper.result()
    if failures:
        raise failures[0]
