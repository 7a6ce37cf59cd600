"""Hand slabs to the workers of a Dask scheduler. Each reads the scan, and writes its slices to the shared disk."""

import math
import os
import pickle
import platform
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import learnfbp
from learnfbp.devices import as_device
from learnfbp.models import Maker
from learnfbp.scans.imaging.streaming import use_threads
from learnfbp.scans.imaging.writers import Unfinished, Volume
from learnfbp.scans.imaging.writers.volume import Format
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.recipes.scheduler import Scheduler, connected
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.progress import Progress

_LOOK_SECONDS = 0.1
_PAUSE_SECONDS = 20  # If paused workers hold up all the work for so long, the run stops.
_SLABS_A_WORKER = 2  # At least, so that a fast worker can take over from a slow one.
_LEAST_SLAB = 16  # The kernels take so many slices at once.
_SHARE = "Put the scan and the output on a disk that all machines share, under the same path."

# A worker makes one slab at a time, with all its threads, and keeps the scan open for the next.
_turn = threading.Lock()
_opened: dict[tuple[Path, int], Runner] = {}


class Job(NamedTuple):
    """A worker's instructions: the output's hidden folder, the recipe's file, and how to make and store slices."""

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
        if ScanRecord.of(scan).fingerprint != recipe.source.fingerprint:
            raise InputError(f"The worker on {platform.node()} finds another scan at {scan.data.path}. {_SHARE}")
        _opened[key] = Runner(recipe, scan, as_device(job.device))
    return _opened[key]


def _make(pickled_job: bytes, slab: range, version: str) -> list[str]:
    """Run on a worker. Return the warnings."""
    from distributed import get_worker

    if version != learnfbp.__version__:
        raise InputError(
            f"The worker on {platform.node()} has learnfbp {learnfbp.__version__}. Install {version} there."
        )
    try:
        job = pickle.loads(pickled_job)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The worker on {platform.node()} cannot import the model's class ({error}). "
            "Start the workers with its folder on PYTHONPATH."
        ) from None
    with _turn, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LearnFBPWarning)
        use_threads(get_worker().state.nthreads)
        with closing(_runner(job).each(slab)) as images:
            Unfinished(job.folder, job.kind, job.volume).fill(slab, images)
    return [str(one.message) for one in caught if one.category is LearnFBPWarning]


def _forget() -> None:
    """Run on a worker. Free the memory and the temporary files of the scan."""
    _opened.clear()


def _task() -> Callable[[bytes, range, str], list[str]]:
    """Return `_make` in a form that Dask can unpickle with no import.

    A failed import ends the worker that unpickles a task, but is an ordinary error within the task.
    A local function is sent as its code, and the job is sent as bytes. So the scheduler needs no learnfbp either.
    """

    def make_slab(pickled_job: bytes, slab: range, version: str) -> list[str]:
        from learnfbp.scans.recipes.cluster import _make

        return _make(pickled_job, slab, version)

    return make_slab


def _slabs(missing: list[range], most: int, workers: int, depth: int) -> deque[range]:
    """Split the missing slices into slabs of about `most` at most, whose height is a multiple of `depth`."""
    count = sum(map(len, missing))
    height = max(_LEAST_SLAB, math.ceil(count / max(math.ceil(count / most / workers), _SLABS_A_WORKER) / workers))
    height = math.ceil(height / depth) * depth
    return deque(range(first, min(first + height, run.stop)) for run in missing for first in run[::height])


def _result(scheduler: Scheduler, future: Any, slab: range) -> list[str]:
    from distributed import KilledWorker

    try:
        return scheduler.result(future)
    except KilledWorker:
        raise InputError(
            f"Several workers died on the slices {slab.start}:{slab.stop}, and their logs say why. "
            "If memory ran out, give them more. The same command goes on from here."
        ) from None
    except ImportError as error:
        raise InputError(f"A worker cannot import what it needs ({error}). Install the same packages there.") from None


class _WorkerMonitor:
    """Watches the workers: warns if there are none, and stops a run that paused workers hold up."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._had_workers = True
        self._last_work = time.monotonic()

    def free_workers(self, running: dict[Any, tuple[str, range]]) -> list[str]:
        """Return the workers that can take a slab now."""
        workers = self._scheduler.workers()
        has_workers = bool(workers.ready or workers.paused)
        if self._had_workers and not has_workers:
            message = f"The scheduler at {self._scheduler.address} has no workers. Waiting for one."
            warnings.warn(message, LearnFBPWarning, stacklevel=2)
        self._had_workers = has_workers
        if not workers.paused or self._scheduler.is_executing(list(running)):
            self._last_work = time.monotonic()
        elif time.monotonic() - self._last_work > _PAUSE_SECONDS:
            raise InputError(
                f"No slab is being made, since Dask keeps the worker {min(workers.paused)} paused for lack of memory. "
                "Start the workers with a higher --memory-limit. The same command goes on from here."
            )
        return sorted(workers.ready - {worker for worker, _ in running.values()})

    def note_work(self) -> None:
        """Record that a slab has finished. A quick slab may never be seen running."""
        self._last_work = time.monotonic()


def share_out(address: str, job: Job, work: Unfinished, slab: int, is_one_piece: bool) -> None:
    """Have the workers make the missing slices. Each gets its next slab when it is free, and may come and go.

    If a worker dies, the scheduler gives its slab to another.
    """
    with connected(address) as client, closing(Progress("Reconstructing", len(job.volume.numbers))) as progress:
        import cloudpickle

        scheduler, pickled_job = Scheduler(client), cloudpickle.dumps(job)
        watch, running = _WorkerMonitor(scheduler), dict[Any, tuple[str, range]]()
        while not (first := watch.free_workers(running)):
            time.sleep(_LOOK_SECONDS)
        todo = deque(work.missing()) if is_one_piece else _slabs(work.missing(), slab, len(first), work.store.depth)
        while todo or running:
            for worker in watch.free_workers(running)[: len(todo)]:
                slices = todo.popleft()
                running[scheduler.submit(worker, _task(), pickled_job, slices, learnfbp.__version__)] = worker, slices
            time.sleep(_LOOK_SECONDS)
            for future in [one for one in running if one.done()]:
                for message in _result(scheduler, future, running.pop(future)[1]):
                    warnings.warn(message, LearnFBPWarning, stacklevel=2)
                watch.note_work()
            progress.advance_to(work.done())
        scheduler.try_on_all(_forget)
    if work.missing():
        raise InputError(f"The workers' slices have not arrived in {job.folder}. {_SHARE}")
