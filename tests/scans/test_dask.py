"""`--cluster`, with a real scheduler and two worker processes on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

from learnfbp.scans.imaging import slices
from learnfbp.scans.recipes import cluster

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
# A worker is killed in the middle of its slab, if it is the first to find the file `kill` beside the output.
PRELOAD = """
import os
from learnfbp.scans.imaging.writers import Unfinished

def fill(work, numbers, images, fill=Unfinished.fill):
    def dying():
        yield next(images)
        try:
            (work.folder.parent / "kill").unlink()
        except FileNotFoundError:
            yield from images
        else:
            os.kill(os.getpid(), 9)
    fill(work, numbers, dying())

Unfinished.fill = fill
"""


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """Yield a function that brings the number of workers up to two, and returns the address and those workers."""
    folder = tmp_path_factory.mktemp("dask")
    file, workers = folder / "scheduler.json", []
    (folder / "preload.py").write_text(PRELOAD)
    with ExitStack() as running:

        def start(kind, *flags):
            words = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--host", "127.0.0.1", "--no-dashboard"]
            words += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", file, *flags]
            process = running.enter_context(subprocess.Popen(words, cwd=folder, stderr=subprocess.DEVNULL))
            running.callback(process.kill)
            return process

        def two_workers():
            for _ in range(2 - sum(worker.poll() is None for worker in workers)):
                workers.append(start("worker", "--nthreads", "1", "--no-nanny", "--preload", folder / "preload.py"))
            with Client(scheduler_file=file, timeout=120) as client:
                client.wait_for_workers(2, 120)
                return client.scheduler.address, [worker for worker in workers if worker.poll() is None]

        start("scheduler", "--port", "0")
        yield two_workers


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(cluster, "_LEAST_SLAB", 2)
    monkeypatch.setattr(slices, "_SLAB", 2)


def test_all_beams_and_formats_give_the_plain_images(cli, scan_of, read_back, scheduler):
    address, _ = scheduler()
    formats = iter([".tif", ".h5", ".zarr", "", ".nii.gz", ".npy"])
    for kind in ("parallel", "cone", "helix"):
        scan, flags = scan_of(kind, f"{kind}.h5")
        for design in ("auto", "loop:2"):
            words, name = ("reconstruct", scan, "--filter", design, *flags, "--overwrite", "-o"), f"a{next(formats)}"
            cli(*words, "plain.npy")
            cli(*words, name, "--cluster", address)
            plain = np.load("plain.npy")
            np.testing.assert_allclose(read_back(name), plain, atol=1e-7, rtol=0, err_msg=f"{kind} {design}")
    assert not list(Path().rglob("*.partial"))


def test_a_worker_that_is_killed_costs_only_its_slab(cli, scan_of, scheduler, monkeypatch):
    (address, workers), (scan, _) = scheduler(), scan_of("parallel")
    listening, slabs = [], cluster._slabs

    def watched(*given):
        listening.extend(one for one in psutil.Process().net_connections() if one.status == psutil.CONN_LISTEN)
        return slabs(*given)

    monkeypatch.setattr(cluster, "_slabs", watched)
    Path("kill").touch()
    cli("reconstruct", scan, "-o", "a.npy", "--cluster", address)
    cli("reconstruct", scan, "-o", "plain.npy")
    assert sorted(worker.poll() or 0 for worker in workers) == [-9, 0] and not listening
    np.testing.assert_allclose(np.load("a.npy"), np.load("plain.npy"), atol=1e-7, rtol=0)


def test_a_scan_that_the_workers_cannot_see_is_named(cli, scan_of, scheduler, monkeypatch):
    (address, _), (scan, _), slabs = scheduler(), scan_of("parallel"), cluster._slabs
    monkeypatch.setattr(cluster, "_slabs", lambda *given: (os.unlink(scan), slabs(*given))[1])  # noqa: PTH108
    cli("reconstruct", scan, "-o", "a.npy", "--cluster", address, fails=f"cannot see {scan}")
    assert not Path("a.npy").exists()


def test_an_address_without_a_scheduler_is_refused_before_the_scan_is_read(cli, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", address, fails="No Dask scheduler answers")
    monkeypatch.setitem(sys.modules, "distributed", None)
    cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", address, fails="learnfbp[cluster]")
