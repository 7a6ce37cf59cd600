"""An output that is being filled. It lies in a hidden folder, with marks that say which slices are safely in it.

A slice is marked only after the disk has confirmed it. So the marks hold however a run ends.
"""

import glob
import json
import math
import os
import queue
import re
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from learnfbp.scans.imaging.writers.volume import Format, Volume
from learnfbp.system.checks import InputError
from learnfbp.system.files import RESUMABLE, hidden_stem, take_back
from learnfbp.system.leases import overlap

_NAME = re.compile(rf"([0-9]+)-([0-9]+)\.[0-9a-f]+{re.escape(RESUMABLE)}")
_STORE = "volume"


def folder_for(target: Path, numbers: range, key: str) -> Path:
    """Return a new hidden folder's path. It lies in the target if that is a folder, which may be a mount point."""
    name = f"{hidden_stem(target.name)}{numbers.start}-{numbers.stop}.{key}{RESUMABLE}"
    return (target if target.is_dir() else target.parent) / name


def folders_of(target: Path, numbers: range) -> list[Path]:
    """Return the hidden folders of earlier runs that were to write any of the slices `numbers` to a target."""
    stem, found = hidden_stem(target.name), []
    for folder in (*target.parent.glob(f"{glob.escape(stem)}*"), *target.glob(f"{glob.escape(stem)}*")):
        if (own := _NAME.fullmatch(folder.name[len(stem) :])) and overlap(numbers, range(int(own[1]), int(own[2]))):
            found.append(folder)
    return found


def undo_delivery(folder: Path, target: Path) -> None:
    """If the run of a hidden folder was killed while it moved its slices to the target, take those back."""
    take_back(folder / _STORE, target)


def _confirm(paths: Iterable[Path]) -> None:
    for path in paths:
        with path.open("r+b") as stream:
            os.fsync(stream.fileno())
            if hasattr(os, "posix_fadvise"):  # The cache is better spent on the scan.
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Unfinished:
    """The hidden `folder` of one output. Several processes may `fill` other slices of it at once.

    Attributes:
        rounds: The file in which an iterative model may keep its state.
    """

    def __init__(self, folder: Path, kind: type[Format], volume: Volume) -> None:
        self.folder, self.store, self._volume = folder, kind(folder / _STORE, volume), volume
        self._marks, self._cut_off, self.rounds = folder / "done", folder / "cut-off", folder / "rounds"

    @property
    def is_begun(self) -> bool:
        """Whether it is ready to be filled."""
        return self._marks.is_dir() and self.store.path.exists()

    def begin(self) -> None:
        """Make it empty."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self._cut_off.mkdir(parents=True)
        self.store.create()
        self._marks.mkdir()

    def missing(self) -> list[range]:
        """Return the runs of slices that are not done."""
        numbers = self._volume.numbers
        is_missing = np.ones(numbers.stop, bool)
        for mark in self._marks.glob("[0-9]*-[0-9]*") if self.is_begun else ():
            is_missing[slice(*map(int, mark.name.split("-")))] = False
        edges = numbers.start + np.flatnonzero(np.diff(is_missing[numbers.start :], prepend=False, append=False))
        return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

    def done(self) -> int:
        """Return the number of slices that are done."""
        return len(self._volume.numbers) - sum(map(len, self.missing()))

    @contextmanager
    def _marking(self, start: int) -> Iterator["queue.Queue[tuple[int, list[Path]] | None]"]:
        """Yield a queue of (stop slice, files written). A thread syncs the files, and then marks the slices done."""
        written, errors = queue.Queue[tuple[int, list[Path]] | None](), []

        def mark() -> None:
            last, is_over = None, False
            while not is_over:
                news = [written.get(), *(written.get() for _ in range(written.qsize()))]
                is_over, pieces = news[-1] is None, list(filter(None, news))
                try:
                    if pieces:
                        _confirm({path for _, paths in pieces for path in paths})
                        (new := self._marks / f"{start}-{pieces[-1][0]}").touch()
                        if last:
                            last.unlink(missing_ok=True)
                        last = new
                except OSError as error:
                    errors.append(error)
                    return

        (thread := threading.Thread(target=mark)).start()
        try:
            yield written
        finally:
            written.put(None)
            thread.join()
        if errors:
            raise errors[0]

    def fill(self, numbers: range, images: Iterator[np.ndarray]) -> None:
        """Store the images of some slices, as they come."""
        encoding = self._volume.encoding
        with self._marking(numbers.start) as written:
            for first in numbers[:: self.store.depth]:
                some = list(islice(images, self.store.depth))
                values = encoding.values(np.stack(some) if len(some) > 1 else some[0][None])
                if not math.isfinite(values.sum(dtype=np.float64)):
                    raise InputError(
                        f"Slice {first} came out with NaN or infinite values. Check the scan's values and units."
                    )
                if encoding.window and not encoding.is_users:
                    self._note_what_is_cut_off(first, values, *encoding.window)
                written.put((first + len(some), self.store.put(first, encoding.stored(values))))

    def _note_what_is_cut_off(self, first: int, values: np.ndarray, low: float, high: float) -> None:
        least, most = float(values.min()), float(values.max())
        if least < low or most > high:
            (new := self._cut_off / f"{first}.new").write_text(json.dumps([least, most]))
            new.replace(new.with_suffix(".json"))

    def needed_window(self) -> tuple[float, float] | None:
        """If values were cut off by a window that the user has not chosen, return the range that holds them too."""
        ends = [end for path in self._cut_off.glob("*.json") for end in json.loads(path.read_text())]
        window = self._volume.encoding.window
        return (min(*ends, *window), max(*ends, *window)) if ends and window else None
