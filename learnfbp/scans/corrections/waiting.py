"""Hold the slices that a `Blending` still needs: in memory, or in a temporary file if they are too large."""

import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from learnfbp.system.cache import ScratchFile


class Waiting(Protocol):
    """One slice, with the numbers of its views."""

    views: np.ndarray

    def values(self) -> np.ndarray:
        """Return (views, cells), which must not be changed."""


class InMemory:
    """A slice that waits in memory."""

    def __init__(self, views: np.ndarray, values: np.ndarray) -> None:
        self.views, self._values = views, values

    def values(self) -> np.ndarray:
        return self._values


class SliceFile:
    """A temporary file for slices of one shape. It expects to hold about `size` bytes at a time."""

    def __init__(self, size: int) -> None:
        self._file = ScratchFile(size, "Keeping the neighbouring slices")
        self._lock = threading.Lock()
        self._free: list[int] = []
        self._end = 0

    def write(self, values: np.ndarray) -> int:
        """Store a slice, and return its offset in bytes."""
        with self._lock:
            offset = self._free.pop() if self._free else self._end
            self._end = max(self._end, offset + values.nbytes)
            self._file.seek(offset)
            self._file.write(np.ascontiguousarray(values).data)
        return offset

    def mapped(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Map a slice anew, so that only the parts in use are read, and no pages pile up."""
        with self._lock:  # Mapping moves the file's position.
            return np.asarray(np.memmap(self._file, dtype, "r", offset, shape))

    def free(self, offset: int) -> None:
        """Let a later slice take the place at `offset`."""
        self._free.append(offset)


class OnDisk:
    """A slice that waits in a `SliceFile`. Its place there is freed when this object vanishes."""

    def __init__(self, file: SliceFile, views: np.ndarray, values: np.ndarray) -> None:
        self.views, self._shape, self._dtype = views, values.shape, values.dtype
        self._file, self._offset = file, file.write(values)
        weakref.finalize(self, file.free, self._offset)

    def values(self) -> np.ndarray:
        return self._file.mapped(self._offset, self._shape, self._dtype)


class Around(Mapping[int, np.ndarray]):
    """The values of some slices by their numbers. Each is fetched only when it is asked for."""

    def __init__(self, slices: Mapping[int, Waiting]) -> None:
        self._slices = slices

    def __getitem__(self, number: int) -> np.ndarray:
        return self._slices[number].values()

    def __iter__(self) -> Iterator[int]:
        return iter(self._slices)

    def __len__(self) -> int:
        return len(self._slices)
