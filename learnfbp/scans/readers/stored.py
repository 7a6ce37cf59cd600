"""Arrays that stay in their files until a part is asked for."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.system.cache import ScratchFile
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading
from learnfbp.system.progress import track

Key = tuple[slice, ...]
_MAPPED_BYTES = 2**27  # The system may count all pages near those that are read as memory in use.


@dataclass(frozen=True)
class Stored:
    """An array of real numbers in a file.

    Attributes:
        path: The file or folder, for messages.
        shape: The shape.
        dtype: The type in the file.
        fetch: Reads a part, given one slice for each axis.
        whole_frames: Whether `fetch` has to decode whole entries of the first axis, as in compressed files.
        parts: The files that it spans, if its own file refers to others.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Key], np.ndarray]
    whole_frames: bool = False
    parts: frozenset[Path] = frozenset()

    def __post_init__(self) -> None:
        if self.dtype.kind not in "iuf":
            raise InputError(f"{self.path} holds values of type {self.dtype}. A scan must be integers or real numbers.")

    def read(self, *key: slice) -> np.ndarray:
        """Return a part as float32. Axes without a slice are read whole."""
        with reading(self.path, "a scan"), np.errstate(over="ignore"):
            return np.array(self.fetch((*key, *[slice(None)] * (len(self.shape) - len(key)))), np.float32, order="C")

    def transposed(self, *order: int) -> "Stored":
        """Return the array with its axes in another order."""
        source = self.for_any_axis() if order[0] else self

        def fetch(key: Key) -> np.ndarray:
            return source.fetch(tuple(key[order.index(axis)] for axis in range(len(order)))).transpose(order)

        return replace(source, shape=tuple(self.shape[axis] for axis in order), fetch=fetch)

    def frames(self, indices: np.ndarray) -> "Stored":
        """Return some entries of the first axis. `indices` ascend."""

        def fetch(key: Key) -> np.ndarray:
            wanted = indices[key[0]]
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
            return np.concatenate([self.fetch((slice(run[0], run[-1] + 1), *key[1:])) for run in runs])

        return replace(self, shape=(len(indices), *self.shape[1:]), fetch=fetch)

    def with_axis(self, axis: int) -> "Stored":
        """Return the array with a new axis of length one."""

        def fetch(key: Key) -> np.ndarray:
            return np.expand_dims(self.fetch(key[:axis] + key[axis + 1 :]), axis)

        return Stored(self.path, (*self.shape[:axis], 1, *self.shape[axis:]), self.dtype, fetch)

    def for_any_axis(self) -> "Stored":
        """Return an array that is quick to read across frames, by unpacking this one to disk once if need be."""
        if not self.whole_frames:
            return self
        step = max(1, 2**22 // math.prod(self.shape[1:]))
        rest = [slice(None)] * (len(self.shape) - 1)
        starts = track(range(0, self.shape[0], step), "Unpacking")
        return unpacked(self.path, self.shape, self.dtype, (self.fetch((slice(i, i + step), *rest)) for i in starts))


@contextmanager
def logged_errors_raised(logger: logging.Logger) -> Iterator[None]:
    """Raise the errors that a library only logs, before it goes on with made-up values. Drop its lesser messages."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(re.sub(r"<.*?> ", "", record.getMessage()))
        return False

    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)


def in_memory(path: Path, array: np.ndarray) -> Stored:
    """Wrap an array that has been read already."""
    return Stored(path, array.shape, array.dtype, array.__getitem__)


def mapped(path: Path, source: Any, shape: tuple[int, ...], dtype: np.dtype, offset: int, order: Any = "C") -> Stored:
    """Wrap raw values in the file `source`. It is mapped anew for each piece that is read, so no pages pile up."""
    slowest = 0 if order == "C" else len(shape) - 1
    step = max(1, _MAPPED_BYTES * shape[slowest] // max(1, math.prod(shape) * dtype.itemsize))

    def piece(key: Key, numbers: range) -> np.ndarray:
        some = slice(numbers.start, numbers.stop if numbers.stop >= 0 else None, numbers.step)
        part = (*key[:slowest], some, *key[slowest + 1 :])
        return np.array(np.memmap(source, dtype, "r", offset, shape, order)[part])

    def fetch(key: Key) -> np.ndarray:
        numbers = range(shape[slowest])[key[slowest]]
        pieces = [piece(key, numbers[start : start + step]) for start in range(0, max(1, len(numbers)), step)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, slowest)

    return Stored(path, shape, dtype, fetch)


def unpacked(path: Path, shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[Any], order: str = "C") -> Stored:
    """Write consecutive parts to a temporary file, which vanishes with the result or with the process."""
    stream = ScratchFile(math.prod(shape) * dtype.itemsize, f"Unpacking {path}")
    with reading(path, "a scan"):
        for part in parts:
            stream.write(part if isinstance(part, bytes) else np.ascontiguousarray(part, dtype).tobytes())
    return mapped(path, stream, shape, dtype, 0, order)
