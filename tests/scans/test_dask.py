"""`--cluster`, with a real scheduler and two worker processes on loopback."""

import importlib
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import learnfbp as lf
from learnfbp.scans import Options, Reconstruction, connected, decide, read_scan
from learnfbp.scans.imaging import slices
from learnfbp.scans.recipes import cluster

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")]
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
NETWORK = """
import learnfbp as lf

def plain(geometry):
    return lf.FBP(geometry, "hann", learnable=True)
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
    monkeypatch.setattr("learnfbp.scans.recipes.scheduler._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", address, fails="No Dask scheduler answers")
    monkeypatch.setitem(sys.modules, "distributed", None)
    cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", address, fails="learnfbp[cluster]")


def test_workers_that_lack_the_models_module_say_so_and_live(cli, scan_of, scheduler, monkeypatch):
    (address, workers), (scan, _) = scheduler(), scan_of("parallel")
    Path("only_here.py").write_text(NETWORK)
    monkeypatch.syspath_prepend(Path.cwd())
    geometry = decide(read_scan(scan), Options(filter="hann")).model.geometry
    lf.models.Network(importlib.import_module("only_here").plain, geometry).save("net.npz")
    words = "reconstruct", scan, "--filter", "net.npz", "--model", "only_here.plain", "-o", "a.npy"
    cli(*words, "--cluster", address, fails="cannot import the model's class (No module named 'only_here')")
    assert [worker.poll() for worker in workers] == [None, None]


def test_a_paused_worker_is_passed_over_and_all_paused_stop_the_run(cli, scan_of, scheduler, monkeypatch):
    def limit_memory(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    def pause(client, names, share=1e-9):
        client.run(limit_memory, share, workers=names)
        while any((name in client.sync(client.scheduler.ncores_running)) != (share == 1) for name in names):
            pass

    (address, _), (scan, _) = scheduler(), scan_of("parallel")
    cli("reconstruct", scan, "-o", "plain.npy")
    with Client(address) as client:
        names = sorted(client.nthreads())
        try:
            pause(client, names[:1])
            cli("reconstruct", scan, "-o", "a.npy", "--cluster", address)
            pause(client, names)
            monkeypatch.setattr(cluster, "_PAUSE_SECONDS", 0.2)
            cli("reconstruct", scan, "-o", "b.npy", "--cluster", address, fails="paused for lack of memory")
        finally:
            pause(client, names, share=1)
    np.testing.assert_allclose(np.load("a.npy"), np.load("plain.npy"), atol=1e-7, rtol=0)


def test_a_scheduler_that_ends_is_blamed_and_not_the_disk(scan_of, tmp_path, monkeypatch):
    scan, _ = scan_of("parallel")
    monkeypatch.setattr("learnfbp.scans.recipes.scheduler._CONNECT_SECONDS", 1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, scheduler_port=0, **local) as own:
        monkeypatch.setattr(cluster, "time", mock.Mock(wraps=time, sleep=lambda _: own.close()))
        with pytest.warns(match="has no workers"), pytest.raises(lf.InputError, match="no longer answers"):
            Reconstruction(read_scan(scan), filter="hann").write(tmp_path / "a.npy", cluster=own.scheduler_address)


@pytest.fixture
def mock_client(monkeypatch):
    """In place of Dask's client, so that nothing is sent anywhere. No name may be looked up either."""
    monkeypatch.setattr("distributed.Client", client := mock.MagicMock())
    for name in ("getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(socket, name, mock.Mock(side_effect=AssertionError("A name was looked up.")))
    monkeypatch.delenv("LEARNFBP_PLAIN_CLUSTER", raising=False)
    return client


@pytest.mark.parametrize(
    "address",
    ["tcp://node1.invalid:8786", "192.0.2.1:8786", "ws://[2001:db8::1]:80", "127.0.0.1.invalid:1", "tcp://:8786"],
)
def test_a_plain_connection_that_leaves_the_machine_must_be_asked_for(cli, mock_client, monkeypatch, address):
    Path("dask.json").write_text(json.dumps({"address": address}))
    for given in (address, "dask.json"):
        cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", given, fails="has no TLS")
    mock_client.assert_not_called()
    monkeypatch.setenv("LEARNFBP_PLAIN_CLUSTER", "1")
    with connected("dask.json"):
        assert mock_client.call_args.args == (address,)


@pytest.mark.parametrize("address", ["tls://node1.invalid:8786", "localhost:8786", "tcp://127.0.0.2:1", "[::1]:1"])
def test_tls_and_loopback_need_no_asking(mock_client, address):
    with connected(address):
        assert mock_client.call_args.args == (address,)


def test_what_names_no_scheduler_is_refused(cli, mock_client):
    Path("empty.json").write_text("{}")
    for given in ("empty.json", "absent.json", " "):
        cli("reconstruct", "absent.h5", "-o", "a.npy", "--cluster", given, fails="takes a scheduler file, or")
    mock_client.assert_not_called()
