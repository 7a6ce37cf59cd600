"""A cone under an iterative model. It is solved whole, or on just the rows that some slices need."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from learnfbp.geometry import Geometry
from learnfbp.models import Reconstructor
from learnfbp.scans.imaging.passes import PassStream, Streamer
from learnfbp.scans.imaging.rounds import Rounds
from learnfbp.scans.imaging.rows import Read

_MARGIN = 8  # Slices on each side of a slab that are fully seen too. The errors at its ends die away over these.
# A slab is solved by itself only if it needs at most this share of the rows, of a volume with at least so many voxels.
_WORTHWHILE, _LEAST_VOXELS = 0.6, 2**18


class IteratedCone:
    """Reconstructs any slices of `geometry`. `read` returns some of its rows, on the CPU."""

    def __init__(
        self, model: Reconstructor, geometry: Geometry, read: Read, streamer: Streamer, device: torch.device
    ) -> None:
        self._model, self._geometry, self._read, self._streamer, self._device = model, geometry, read, streamer, device
        self._whole = PassStream(model.solver(), geometry, read, geometry.sinogram_shape[0], streamer, device)
        self._slab: tuple[range, int, PassStream] | None = None  # Its slices, the number of its own first, and itself.

    def expect(self, numbers: range, file: Path | None) -> None:
        """Prepare for a run that needs only the slices `numbers`. The state of its rounds is kept in any `file`."""
        around = range(numbers.start - _MARGIN, numbers.stop + _MARGIN)
        is_quick = self._whole.is_solved(0) or math.prod(self._geometry.image_shape) < _LEAST_VOXELS
        found, solving = None if is_quick else self._geometry.part_for(around), self._whole
        if found and len(found[1]) <= _WORTHWHILE * self._geometry.sinogram_shape[0]:
            part, rows, first = found

            def read(start: int, stop: int) -> torch.Tensor:
                return self._read(rows.start + start, rows.start + stop)

            solver = self._model.on(part).to(self._device).solver()
            solving = PassStream(solver, part, read, len(rows), self._streamer, self._device)
            self._slab = numbers, first, solving
        solving.rounds = Rounds(file)

    def each(self, numbers: range) -> Iterator[np.ndarray]:
        """Yield the slices `numbers`."""
        if self._slab and numbers[0] in self._slab[0] and numbers[-1] in self._slab[0]:
            _, first, slab = self._slab
            return slab.each(range(numbers.start - first, numbers.stop - first))
        return self._whole.each(numbers)
