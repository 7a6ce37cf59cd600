"""A decided correction, as a plain value that a recipe can store and apply to any slices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block, joined
from learnfbp.scans.corrections.waiting import Around, InMemory, OnDisk, SliceFile, Waiting
from learnfbp.scans.neighbourhoods import Neighbourhoods
from learnfbp.scans.opening.scan import Scan

Reader = Callable[[int, int], Block]
_MOST_BYTES = 2**30  # If the slices that one blend needs take more, they go to a temporary file.
_PIECES = 16  # Slices on their way to that file are read in pieces, each this many times smaller than the limit.


class Operation:
    """A correction whose result for a slice does not depend on the block. Subclasses are frozen dataclasses.

    Attributes:
        holds_for_series: Whether it undoes a fault of the scanner, which the next scan has too.
    """

    holds_for_series = False

    def apply(self, block: Block) -> Block:
        """Return a corrected block. The one that is given may be changed."""
        for sinogram, number in zip(block.values, block.slices, strict=True):
            self.correct(sinogram, number)
        return block

    def correct(self, sinogram: np.ndarray, number: int) -> object:
        """Correct one slice in place. By default, it stays as it is."""
        return None

    def stalled_views(self) -> list[int]:
        """Return the views that it drops because the stage stood still in them."""
        return []

    def for_next_scan(self, scan: Scan, rays: Rays) -> Self:
        """Return an operation that `holds_for_series`, for the next scan with its own rays."""
        return self

    def shown_as(self) -> dict[str, "Operation"]:
        """Return the corrections that get an image in the report, each as this operation up to and with it."""
        return {}

    def shown_row(self) -> int | None:
        """Return the row for those images, if the operation knows one that shows its fault."""
        return None

    def after(self, read: Reader, scan: Scan) -> Reader:
        """Return a reader of corrected slices."""
        return lambda start, stop: self.apply(read(start, stop))

    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        """Return the corrected trial slices. `read` gives those before this correction."""
        return self.apply(sample)


@dataclass(frozen=True, eq=False)
class Blending(Operation):
    """An operation that, after `apply`, computes each slice from the slices within `reach` of it."""

    reach: int

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        """Return slice `number`, without changing the slices `around` it."""
        raise NotImplementedError

    def blend_all(self, around: Mapping[int, np.ndarray], numbers: Sequence[int]) -> np.ndarray:
        """Return the slices `numbers`. A subclass has either this method or `blend`."""
        return np.stack([self.blend(around, number) for number in numbers])

    def after(self, read: Reader, scan: Scan) -> Reader:
        slices, views, cells = scan.shape
        slice_bytes = views * cells * np.dtype(np.float32).itemsize
        needed_bytes = min(2 * self.reach + 1, slices) * slice_bytes
        keep: Callable[[np.ndarray, np.ndarray], Waiting] = InMemory
        step = slices
        if needed_bytes > _MOST_BYTES:
            keep = partial(OnDisk, SliceFile(needed_bytes))
            step = max(1, _MOST_BYTES // (_PIECES * slice_bytes))

        def read_apart(start: int, stop: int) -> list[Waiting]:
            blocks = (self.apply(read(first, min(first + step, stop))) for first in range(start, stop, step))
            return [keep(block.views, sinogram) for block in blocks for sinogram in block.values]

        neighbourhoods = Neighbourhoods(read_apart, self.reach, slices)

        def blended(start: int, stop: int) -> Block:
            waiting = neighbourhoods(start, stop)
            values = self.blend_all(Around(waiting), range(start, stop))
            return Block(np.arange(start, stop), waiting[start].views, values)

        return blended

    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        return read_each(self.after(read, scan), sample.slices)


def read_each(read: Reader, numbers: np.ndarray) -> Block:
    """Return one block of some ascending slices, which need not follow each other."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return joined([read(run[0], run[-1] + 1) for run in runs])


@dataclass(frozen=True, eq=False)
class Logarithm(Operation):
    """Turns counts into line integrals, as `read_scan` has chosen."""

    def after(self, read: Reader, scan: Scan) -> Reader:
        return lambda start, stop: scan.logarithm(read(start, stop))

    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        return scan.logarithm(sample)
