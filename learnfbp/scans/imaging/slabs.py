"""Stream a cone beam: filter its rows band by band, and back-project them to one slab of slices at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import spare_memory_on
from learnfbp.fbp_plans import VolumePlan
from learnfbp.models import Stages, rows_of
from learnfbp.operators import Piece
from learnfbp.scans.imaging.row_bands import Band, RowBands, cut
from learnfbp.scans.imaging.rows import ExaminedRows
from learnfbp.scans.imaging.streaming import stream
from learnfbp.system.checks import require_memory
from learnfbp.system.memory import return_freed_memory
from learnfbp.system.progress import Progress

_BAND = 32  # Rows.
_SLAB_VOXELS = 2**28  # Over all filters, and all copies that the back-projection holds.
_SLAB_STEP = 16  # The kernels take so many slices at once.
_MOST_SLICES = 256  # In one slab.
_VALUES_AT_ONCE = 2**26  # The most filtered values in memory.
_BYTES_A_VOXEL = 16


class SlabStream:
    """Reconstructs any slices of a cone beam, from the rows that they need."""

    def __init__(self, stages: Stages, rows: ExaminedRows, device: torch.device) -> None:
        assert isinstance(stages.plan, VolumePlan)
        later = None if stages.window is None else stages.plan.for_second_pass(stages.window)
        self._stages, self._cone = stages, stages.plan.geometry
        self._plan, self._filters_later = later or stages.plan, bool(later)
        self._examined, self._count, self._reach, self._device = rows, stages.bands, stages.slice_reach, device
        voxels = self._count * self._cone.image_size**2
        require_memory(_BYTES_A_VOXEL * _SLAB_STEP * voxels, "One slab of this volume", "Lower --size.")
        most_voxels = min(_SLAB_VOXELS, spare_memory_on(device) // _BYTES_A_VOXEL) // self._plan.slab_copies(device)
        fitting = most_voxels // voxels // _SLAB_STEP * _SLAB_STEP
        self.height = min(max(fitting, _SLAB_STEP), _MOST_SLICES) - 2 * self._reach
        self._rows = RowBands(self._band, self._cone.sinogram_shape[0], _BAND)

    def _band(self, rows: range) -> Band:
        """Filter some rows. In each row of the band, the views under the model's filters are concatenated."""

        def filtered(start: int, stop: int) -> Tensor:
            some = range(start, stop)
            if self._filters_later:
                return rows_of(self._examined.around(start, stop), some).cpu()
            plan = self._plan.part(some).without_back_projection()
            with torch.no_grad():
                return self._stages.band_images(self._examined.around(start, stop), some, plan).flatten(1, 2).cpu()

        views, cells = self._plan.filtered_shape
        band = Band(rows, self._count * views, cells)
        filtered_rows = stream(filtered, rows, 4 * band.views * band.cells, False, self._device)
        for row, values in zip(rows, filtered_rows, strict=True):
            band.write(row, 0, values)
        return band

    def _back_projected(self, slices: range, advance: Callable[[float], None]) -> list[Any]:
        """Return some slices under each filter. `advance` gets the share of the work that is done."""
        pieces, done = self._plan.pieces(slices, _VALUES_AT_ONCE), 0
        bands = self._rows.holding(pieces[0].rows) if pieces else {}
        return_freed_memory()  # Filtering the rows leaves up to a gigabyte.
        total = self._count * sum(len(run) for piece in pieces for run in piece.views)

        def read(first: int, piece: Piece) -> Tensor:
            nonlocal done
            advance(done / total)
            done += sum(map(len, piece.views))
            return torch.from_numpy(cut(bands, *(range(first + run.start, first + run.stop) for run in piece.views)))

        firsts = [index * self._plan.filtered_shape[0] for index in range(self._count)]
        return [self._plan.slab(slices, partial(read, first), _VALUES_AT_ONCE, self._device) for first in firsts]

    @torch.no_grad()
    def _slab(self, numbers: range, advance: Callable[[float], None]) -> Iterator[Tensor]:
        slices = range(max(0, numbers.start - self._reach), min(self._cone.image_shape[0], numbers.stop + self._reach))
        slabs = self._back_projected(slices, advance)

        for number in numbers:
            near = [other for other in slices if abs(other - number) <= self._reach]
            bands = {other: torch.stack([slab[other - slices.start] for slab in slabs]) for other in near}
            yield self._stages.combine(bands, number)

    def each(self, numbers: range) -> Iterator[np.ndarray]:
        """Yield the slices `numbers`, and show the progress within each slab too."""
        progress = Progress("Reconstructing", len(numbers))

        def advance(slab: range, share: float) -> None:
            progress.advance_to(slab.start - numbers.start + int(share * len(slab)))

        try:
            for first in numbers[:: self.height]:
                slab = range(first, min(first + self.height, numbers.stop))
                yield from (image.cpu().numpy() for image in self._slab(slab, partial(advance, slab)))
        finally:
            progress.close()
