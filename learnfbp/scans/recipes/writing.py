"""Write the images of a recipe, here or on a cluster, and go on where an earlier run has stopped."""

import math
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnfbp.models import Maker
from learnfbp.scans.imaging.writers import (
    Encoding,
    Unfinished,
    check_not_mixed,
    deliver,
    folder_for,
    folders_of,
    format_of,
    outdated_entries,
)
from learnfbp.scans.recipes.cluster import Job, share_out
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.recipes.source import digest, stamps
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import ExplainedError, PathLike, cannot_write, remove_abandoned
from learnfbp.system.leases import EVERYTHING

_RECIPE, _COMMAND = "recipe.npz", "command"
_WORTH_KEEPING = 10  # Seconds. If bad input ends a new run sooner, nothing is left behind.


class WriteRequest(NamedTuple):
    """The arguments of `write`.

    Attributes:
        path: The output.
        slices: Which slices, as the user has asked for them.
        notes: The notes for the output's record.
        overwrite: Whether an old output may be replaced.
        cluster: The address of a Dask scheduler.
        network: The class of the user's own network, for its workers.
        command: A checksum of the command and its files, by which `recipe_left_by` finds the recipe again.
        tell: Gets a line when the run resumes.
        watch: Sees each image that this process makes, and yields it on.
    """

    path: PathLike
    slices: slice
    notes: list[str]
    overwrite: bool
    cluster: str | None
    network: Maker | None
    command: str
    tell: Callable[[str], None]
    watch: Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]


def recipe_left_by(command: str, path: PathLike, numbers: range, network: Maker | None) -> Recipe | None:
    """Return the recipe of an unfinished run of the same command, so that nothing is searched or trained twice."""
    for folder in folders_of(Path(path).resolve(), numbers):
        with suppress(OSError, InputError):
            if (folder / _COMMAND).read_text() == command:
                return Recipe.load(folder / _RECIPE, network)
    return None


def _identity(recipe: Recipe) -> str | None:
    """Return the recipe's checksum, or None if its model cannot be saved. Such a run cannot resume."""
    try:
        return recipe.identity()
    except InputError:
        return None


def _check_space(work: Unfinished, target: Path, others: list[Path]) -> None:
    volume = work.store.volume
    whole = volume.encoding.dtype.itemsize * math.prod(volume.shape)
    size = whole * (work.store.size - work.done() / len(volume.numbers))
    free = shutil.disk_usage(work.folder.parent).free
    if size > free:
        fix = f"Delete the unfinished {others[0]}, or use" if others else "Use"
        raise InputError(
            f"{target} would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. {fix} --slices or --size."
        )


@contextmanager
def _kept_if_it_can_resume(work: Unfinished, target: Path, can_resume: bool) -> Iterator[None]:
    """Remove the hidden folder at the end, unless an error interrupts work that is worth resuming."""
    start, was_new, keeps = time.monotonic(), not work.done(), False
    try:
        yield
    except BaseException as error:
        is_slight = isinstance(error, InputError) and was_new and time.monotonic() - start < _WORTH_KEEPING
        keeps = can_resume and not is_slight and (work.done() > 0 or work.rounds.exists())
        if isinstance(error, OSError) and not isinstance(error, ExplainedError):
            kept = f" The same command then goes on after the {work.done()} slices that are done." if keeps else ""
            raise type(error)(f"{cannot_write(target, error)}{kept}") from error
        raise
    finally:
        if not keeps:
            shutil.rmtree(work.folder, ignore_errors=True)


def _wider_encoding(work: Unfinished) -> Encoding | None:
    """Return an encoding that holds all values, if the window that was found has cut some off."""
    volume, needed = work.store.volume, work.needed_window()
    if needed is None:
        return None
    wider = volume.encoding.widened(*needed)
    if work.store.is_shared and len(volume.numbers) < volume.total:
        assert wider.window
        flag = f"--window {wider.window[0]:.6g} {wider.window[1]:.6g}"
        raise InputError(
            "These slices reach beyond the window that all jobs of this folder share, so they were not written. "
            f"Give all jobs {flag} or a wider one, or write the whole volume in one run."
        )
    return wider


def asked_for(slices: slice, numbers: range) -> range:
    """Return the slices that a run replaces. An open end includes any old slices beyond the volume's last."""
    return range(numbers.start, EVERYTHING.stop if slices.stop is None else numbers.stop)


def write(runner: Runner, order: WriteRequest) -> Encoding | None:
    """Fill the output, and give it its name. The caller holds its lease.

    Returns:
        None, unless whole numbers would cut off some values. Then nothing is written, and this encoding holds them.
    """
    recipe, kind, target = runner.recipe, format_of(order.path), Path(order.path).resolve()
    numbers = runner.chosen(order.slices)
    asked = asked_for(order.slices, numbers)
    identity = recipe.identity() if order.cluster else _identity(recipe)
    volume = runner.volume(numbers, order.notes, identity or runner.token, order.command)
    check_not_mixed(order.path, volume, asked)
    own = folder_for(target, numbers, digest(volume.identity, stamps(runner.scan)))
    earlier = folders_of(target, numbers)
    work = Unfinished(next((folder for folder in earlier if folder.name == own.name), own), kind, volume)
    others = [folder for folder in earlier if folder != work.folder]
    outdated = outdated_entries(order.path, asked)
    remove_abandoned(own.parent, target)
    _check_space(work, Path(order.path), others)
    if done := work.done():
        order.tell(f"This run resumes: {done} of {len(numbers)} slices are done already.")
    elif work.rounds.exists():
        order.tell("This run resumes from the last round that was saved.")
    elif others:
        message = f"The scan or a flag has changed since an unfinished run to {order.path}, so this one starts anew."
        warnings.warn(f"{message} The old slices are deleted when it ends.", LearnFBPWarning, stacklevel=3)

    with _kept_if_it_can_resume(work, Path(order.path), identity is not None):
        if not (done or work.rounds.exists()):
            work.begin()
        if identity:
            with suppress(*(() if order.cluster else (OSError, InputError))):  # Without it, the next run decides again.
                recipe.save(work.folder / _RECIPE)
                (work.folder / _COMMAND).write_text(order.command)
        if order.cluster:
            job = Job(work.folder, work.folder / _RECIPE, kind, volume, str(runner.device), order.network)
            share_out(order.cluster, job, work, runner.slab, runner.is_one_piece)
        runner.expect(numbers, work.rounds if identity else None)
        for missing in [] if order.cluster else work.missing():
            with closing(runner.each(missing)) as images:
                work.fill(missing, order.watch(images))
        if (wider := _wider_encoding(work)) is None:
            deliver(work.store, Path(order.path), order.overwrite, outdated)
    for folder in others:
        shutil.rmtree(folder, ignore_errors=True)
    return wider
