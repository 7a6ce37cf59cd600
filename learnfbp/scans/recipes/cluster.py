"""Hand slabs to the workers of a Dask scheduler. Each reads the scan, and writes its slices to the shared disk."""

import math
import os
import platform
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

import learnfbp
from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.devices import as_device
from learnfbp.models import Maker
from learnfbp.progress import Progress
from learnfbp.scans.imaging.writers import Unfinished, Volume
from learnfbp.scans.imaging.writers.volume import Format
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.recipes.source import Source

_CONNECT_SECONDS, _LOOK_SECONDS = 10, 0.1
_SLABS_A_WORKER = 2  # At least, so that a fast worker can take over from a slow one.
_LEAST_SLAB = 16  # The kernels take so many slices at once.
_SHARE = "Put the scan and the output on a disk that all machines share, under the same path."

# A worker makes one slab at a time, with all its threads, and keeps the scan open for the next.
_turn = threading.Lock()
_opened: dict[tuple[Path, int], Runner] = {}


class Job(NamedTuple):
    """What a worker must know: the output's hidden folder, the recipe's file, and how to make and store the slices."""

    folder: Path
    recipe: Path
    kind: type[Format]
    volume: Volume
    device: str
    network: Maker | None


def _check_seen(path: Path | str | None) -> None:
    if path and not os.access(path, os.R_OK):
        raise InputError(f"The worker on {platform.node()} cannot see {path}. {_SHARE}")


def _runner(job: Job) -> Runner:
    _check_seen(job.recipe)
    if (key := (job.recipe, job.recipe.stat().st_mtime_ns)) not in _opened:
        _opened.clear()
        recipe = Recipe.load(job.recipe, job.network)
        for name in ("path", "flats", "darks"):
            _check_seen(recipe.source.arguments.get(name))
        with warnings.catch_warnings(action="ignore", category=LearnFBPWarning):  # The client has given them.
            scan = recipe.read()
        if Source.of(scan).fingerprint != recipe.source.fingerprint:
            raise InputError(f"The worker on {platform.node()} finds another scan at {scan.data.path}. {_SHARE}")
        _opened[key] = Runner(recipe, scan, as_device(job.device))
    return _opened[key]


def _make(job: Job, slab: range, version: str) -> list[str]:
    """Run on a worker. Return the warnings."""
    from distributed import get_worker

    if version != learnfbp.__version__:
        raise InputError(
            f"The worker on {platform.node()} has learnfbp {learnfbp.__version__}. Install {version} there."
        )
    with _turn, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LearnFBPWarning)
        torch.get_num_threads()  # A thread's first call would undo the next line.
        torch.set_num_threads(get_worker().state.nthreads)
        with closing(_runner(job).each(slab)) as images:
            Unfinished(job.folder, job.kind, job.volume).fill(slab, images)
    return [str(one.message) for one in caught if one.category is LearnFBPWarning]


def _forget() -> None:
    """Run on a worker. Free the memory and the temporary files of the scan."""
    _opened.clear()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at an address, or in a scheduler file. It listens on no port."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--cluster needs Dask. Install it with: pip install 'learnfbp[cluster]'") from None
    if not address.strip():
        raise InputError("--cluster takes the address of a running scheduler, such as tcp://node1:8786.")
    place: dict[str, Any] = {"scheduler_file": address} if Path(address).is_file() else {"address": address}
    try:
        client = Client(**place, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"No Dask scheduler answers at {address} ({cause}). Check that it runs, the address, and any TLS settings."
        ) from None
    with client:
        yield client


def _slabs(missing: list[range], most: int, workers: int, depth: int) -> deque[range]:
    """A model that solves the whole volume at once has one slab. No slab divides a piece that is `depth` deep."""
    count = sum(map(len, missing))
    height = max(_LEAST_SLAB, math.ceil(count / max(math.ceil(count / most / workers), _SLABS_A_WORKER) / workers))
    height = math.ceil(height / depth) * depth
    return deque(range(first, min(first + height, run.stop)) for run in missing for first in run[::height])


def _result(future: Any, slab: range) -> list[str]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        slices = f"{slab.start}:{slab.stop}"
        raise InputError(
            f"Several workers died on the slices {slices}. Give them more memory, and run this again."
        ) from None
    except ImportError as error:
        raise InputError(f"A worker cannot import what it needs ({error}). Install the same packages there.") from None


def share_out(address: str, job: Job, work: Unfinished, slab: int, is_one_piece: bool) -> None:
    """Have the missing slices made. Each worker gets its next slab when it is free, and workers may come and go.

    If one dies, the scheduler gives its slab to another.
    """
    with connected(address) as client, closing(Progress("Reconstructing", len(job.volume.numbers))) as progress:
        try:
            if not client.nthreads():
                warnings.warn(
                    f"The scheduler at {address} has no workers yet. Waiting for one.", LearnFBPWarning, stacklevel=2
                )
                client.wait_for_workers(1)
            workers, running = len(client.nthreads()) or 1, dict[Any, tuple[str, range]]()
            todo = deque(work.missing()) if is_one_piece else _slabs(work.missing(), slab, workers, work.store.depth)
            while todo or running:
                for worker in sorted(set(client.nthreads()) - {own for own, _ in running.values()})[: len(todo)]:
                    place = {"workers": [worker], "allow_other_workers": True, "pure": False}
                    slices = todo.popleft()
                    running[client.submit(_make, job, slices, learnfbp.__version__, **place)] = worker, slices
                if not running:
                    client.wait_for_workers(1)
                time.sleep(_LOOK_SECONDS)
                for future in [one for one in running if one.done()]:
                    for message in _result(future, running.pop(future)[1]):
                        warnings.warn(message, LearnFBPWarning, stacklevel=2)
                progress.update(work.done())
            client.run(_forget, on_error="ignore")
        except (CancelledError, ConnectionError) as error:
            raise InputError(
                f"The scheduler at {address} is gone ({error}). The same command goes on from here."
            ) from None
    if work.missing():
        raise InputError(f"The workers' slices have not arrived in {job.folder}. {_SHARE}")
