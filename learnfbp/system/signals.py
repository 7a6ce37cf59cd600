"""Answer the signals that a user or a cluster sends to a running command."""

import os
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from learnfbp.system.checks import LearnFBPWarning

_RETRY_SECONDS = 0.02
_savers: list[Callable[[], None]] = []


def _try_again() -> None:
    timer = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGTERM])
    timer.daemon = True
    timer.start()


def _interrupt(_: int, frame: FrameType | None) -> None:
    # LLVM calls back into Python as it compiles. An exception cannot pass through it, and would be lost.
    if any("llvmlite" in outer.f_code.co_filename for outer, _ in traceback.walk_stack(frame)):
        _try_again()
    else:
        raise KeyboardInterrupt


def stop_on_signals() -> None:
    """Turn SIGTERM into `KeyboardInterrupt` for the whole process, and raise it again where Python would swallow it."""
    report = sys.unraisablehook

    def lost(details: Any) -> None:
        if issubclass(details.exc_type, KeyboardInterrupt):  # It was raised in a finaliser or a callback from C.
            _try_again()
        else:
            report(details)

    sys.unraisablehook = lost
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # A background job ignores it.
        signal.signal(signal.SIGINT, _interrupt)


def _requeue(*_: Any) -> None:
    """Save the checkpoints, and ask SLURM to requeue this job. SLURM then ends the process."""
    for save in _savers:
        save()
    is_interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if is_interactive or os.environ.get("LOCAL_RANK", "0") != "0" or os.environ.get("SLURM_PROCID", "0") != "0":
        return
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"The job was not requeued ({error}). Submit it again if it ends.", LearnFBPWarning, stacklevel=1)


@contextmanager
def requeue_on_signal() -> Iterator[None]:
    """Within a SLURM job, answer SIGUSR1 by requeuing the job. Left alone, that signal would kill it."""
    if "SLURM_JOB_ID" not in os.environ or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGUSR1, _requeue)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, before)


@contextmanager
def before_requeuing(save: Callable[[], None]) -> Iterator[None]:
    """Have `save` called if the job is requeued during the block."""
    _savers.append(save)
    try:
        yield
    finally:
        _savers.remove(save)
