"""Files that hold all images contiguously, between a header and a trailer.

The format's own library writes the header and the trailer. Both are kept beside the file and added last, so no program
takes an unfinished file for whole.
"""

import io
import math
from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.volume import Format

_PAGE = 2**12


class SparseFile(io.RawIOBase):
    """A file in memory that holds only the pages that were written to."""

    def __init__(self) -> None:
        self._pages: dict[int, bytearray] = {}
        self._place = self.size = 0

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self.size)[whence]
        return self._place

    def truncate(self, size: int | None = None) -> int:
        self.size = self._place if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while len(rest):
            page, start = divmod(self._place, _PAGE)
            count = min(len(rest), _PAGE - start)
            self._pages.setdefault(page, bytearray(_PAGE))[start : start + count] = rest[:count]
            rest, self._place = rest[count:], self._place + count
        self.size = max(self.size, self._place)
        return len(whole)

    def part(self, start: int, stop: int) -> bytes:
        """Return some bytes. Those that were never written are zero."""
        pages = (self._pages.get(page, bytes(_PAGE)) for page in range(start // _PAGE, stop // _PAGE + 1))
        return b"".join(pages)[start % _PAGE :][: max(0, stop - start)]

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        found = self.part(self._place, min(self.size, self._place + len(target)))
        target[: len(found)] = found
        self._place += len(found)
        return len(found)


class FlatFile(Format):
    """A format with contiguous images. A subclass only writes the header and the trailer, in `lay_out`."""

    @abstractmethod
    def lay_out(self, file: SparseFile) -> int:
        """Write all but the images, and return the byte at which those begin."""

    def _place(self, number: int) -> int:
        size = math.prod(self.volume.shape[-2:]) * self.volume.encoding.dtype.itemsize
        return self.path.with_suffix(".head").stat().st_size + (number - self.volume.numbers.start) * size

    def create(self) -> None:
        start = self.lay_out(file := SparseFile())
        self.path.with_suffix(".head").write_bytes(file.part(0, start))
        self.path.with_suffix(".tail").write_bytes(file.part(self._place(self.volume.numbers.stop), file.size))
        self.path.touch()

    def _write(self, place: int, data: Any) -> None:
        with self.path.open("r+b") as stream:
            stream.seek(place)
            stream.write(data)

    def put(self, first: int, images: np.ndarray) -> list[Path]:
        self._write(self._place(first), images.data)
        return [self.path]

    def finish(self) -> Path:
        self._write(self._place(self.volume.numbers.stop), self.path.with_suffix(".tail").read_bytes())
        self._write(0, self.path.with_suffix(".head").read_bytes())
        return self.path
