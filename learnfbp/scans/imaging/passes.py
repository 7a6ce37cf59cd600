"""Stream a volume through an iterative model that reads across its slices.

A cone is solved in one piece, since each ray ties many slices together. Other volumes are solved in segments, with
margins as wide as the model reaches, so that any slices come out as they do in the whole.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import spare_memory_on
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, Advance, Begin, InMemory, Solver
from learnfbp.scans.imaging.on_disk import DiskWorkspace, FileStack
from learnfbp.scans.imaging.rounds import Rounds
from learnfbp.scans.imaging.rows import Read
from learnfbp.scans.imaging.streaming import stream
from learnfbp.system.progress import Progress

_MOST_BYTES = 2**31  # Work that takes more goes to temporary files.
_MARGINS_A_SEGMENT = 16  # A segment is so many times as long as one margin, unless more slices fit in the memory.
Streamer = Callable[[FBP, Read, int], Any]  # (fbp, read, number of rows) to `Slices`.


class _InMemory(InMemory):
    def __init__(self, rows: int, depth: int, device: torch.device, rounds: Rounds) -> None:
        super().__init__(rows, depth)
        self._device, self._rounds = device, rounds

    def repeated(self, begin: Begin, advance: Advance, rounds: int) -> Sequence[Tensor]:
        return self._rounds.run(begin, advance, rounds, lambda items, _: torch.stack(list(items)).to(self._device))


class PassStream:
    """Reconstructs any slices of `geometry`. `read` returns some of the scan's `rows`, on the CPU.

    Attributes:
        rounds: Runs the rounds. Only those of a cone may be saved, since it is one piece.
    """

    def __init__(
        self, solver: Solver, geometry: Geometry, read: Read, rows: int, streamer: Streamer, device: torch.device
    ) -> None:
        self._solver, self._geometry, self._read, self._rows, self._device = solver, geometry, read, rows, device
        self._starts = streamer(solver.start, lambda start, stop: solver.cleaned(read(start, stop)), rows)
        self._streamer, self.rounds = streamer, Rounds()
        self._values = solver.geometry.image_size**2 + math.prod(geometry.plane.sinogram_shape)
        self._fitting = min(_MOST_BYTES, spare_memory_on(device) // 2) // (solver.bytes_a_pixel * self._values)
        self._solved: tuple[range, range, Read] | None = None

    def _each_under(self, fbp: FBP, read: Read, rows: int) -> Iterator[np.ndarray]:
        slices = self._streamer(fbp, read, rows)
        return slices.each(range(slices.count))

    def _solve(self, rows: range, slices: range) -> Read:
        """Solve `slices` from `rows`. Return read(start, stop) of their images, counted from the first of `slices`."""
        sinograms = stream(self._read, rows, self._values, False)
        starts = self._starts.each(slices)
        if max(len(rows), len(slices)) > self._fitting:
            stacks = FileStack.of(sinograms, len(rows)), FileStack.of(starts, len(slices))
            return self._solver.iterate(DiskWorkspace(self._each_under, self._device, self.rounds), *stacks).read
        tensors = [torch.from_numpy(np.stack(list(items))).to(self._device) for items in (sinograms, starts)]
        images = self._solver.iterate(_InMemory(len(rows), len(slices), self._device, self.rounds), *tensors).cpu()
        return lambda start, stop: images[start:stop]

    def _segment(self, numbers: range) -> tuple[range, range, Read]:
        """Solve one segment from the start of `numbers`. Return the valid slices, all solved slices, and a reader."""
        solver, reach = self._solver, self._solver.reach
        if self._geometry.couples_slices:
            first, solved = solver.first_slice(self._geometry), range(solver.geometry.image_shape[0])
            shifted = range(-first, len(solved) - first)
            return range(self._geometry.image_shape[0]), shifted, self._solve(range(self._rows), solved)
        own = numbers[: max(self._fitting - 2 * reach, _MARGINS_A_SEGMENT * reach, 1)]
        around = range(max(0, own.start - reach), min(self._rows, own.stop + reach))
        # Where a margin ends with the volume, its slices are right too.
        right = range(own.start if around.start else 0, own.stop if around.stop < self._rows else self._rows)
        return right, around, self._solve(around, around)

    def is_solved(self, number: int) -> bool:
        """Tell whether a slice is at hand."""
        return self._solved is not None and number in self._solved[0]

    @torch.no_grad()
    def _image(self, numbers: range) -> Tensor:
        """Return the first slice of `numbers`. A new segment is solved for as many of the others as fit."""
        if self._solved is None or not self.is_solved(numbers.start):
            self._solved = None  # Free the old segment first.
            self._solved = self._segment(numbers)
        _, around, read = self._solved
        place = numbers.start - around.start
        return self._solver.cropped(read(place, place + 1)[0], self._geometry).clone()

    def each(self, numbers: range) -> Iterator[np.ndarray]:
        """Yield the slices `numbers`."""
        progress = Progress("Slices", len(numbers))
        try:
            for done in range(len(numbers)):
                yield self._image(numbers[done:]).numpy()
                if not self.is_solved(numbers[done] + 1) or done + 1 == len(numbers):
                    progress.advance_to(done + 1)  # Only whole segments tell the pace.
        finally:
            progress.close()
