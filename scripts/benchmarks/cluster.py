"""The section of benchmark.py on `--cluster`: one and two workers of one core each, on loopback."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.large import timed_command, write_scan
from benchmarks.timing import Rows

_SLICES, _PATIENCE_SECONDS = 256, 120


def workers(rounds: int) -> Rows:
    """The whole command, from a recipe. It needs 10 GB of disk, and the extra `cluster`."""
    from distributed import Client

    with tempfile.TemporaryDirectory() as name, ExitStack() as running:
        scan, recipe, scheduler, out = (f"{name}/{own}" for own in ("scan.h5", "r.npz", "scheduler.json", "out.tif"))

        def start(kind: str, *flags: str) -> None:
            words = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--scheduler-file", scheduler, *flags]
            words += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = subprocess.Popen(words, env=os.environ | {"OMP_NUM_THREADS": "1"}, stderr=subprocess.DEVNULL)
            running.enter_context(process)
            running.callback(process.kill)

        write_scan(Path(scan), _SLICES)
        timed_command("reconstruct", scan, "--save-recipe", recipe)
        start("scheduler", "--port", "0")
        command, seconds = (
            ("reconstruct", scan, "--recipe", recipe, "--cluster", scheduler, "-o", out, "--overwrite"),
            [],
        )
        for count in (1, 2):
            start("worker", "--nthreads", "1", "--no-nanny")
            with Client(scheduler_file=scheduler, timeout=_PATIENCE_SECONDS) as client:
                client.wait_for_workers(count, _PATIENCE_SECONDS)
            seconds.append(timed_command(*command)[0])
            yield {
                "workers": count,
                "s": seconds[-1],
                "s a slice": seconds[-1] / _SLICES,
                "times one": seconds[0] / seconds[-1],
            }
