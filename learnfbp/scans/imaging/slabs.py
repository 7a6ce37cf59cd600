"""Stream a cone beam: filter its rows band by band, and back-project them to one slab of slices at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import require_memory
from learnfbp.devices import spare_memory_on
from learnfbp.fbp_plans import ConePlan
from learnfbp.filters import stacked
from learnfbp.memory import return_freed_memory
from learnfbp.models import FBP, FilterBank, VolumeBank
from learnfbp.progress import Progress
from learnfbp.scans.imaging.row_bands import Band, RowBands, cut
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.imaging.volume import AutoStream, Read, WindowStream

_BAND = 32  # Rows.
_SLAB_VOXELS = 2**27  # Over all filters. Back-projection holds two slabs at its peak, and on a GPU three.
_SLAB_STEP = 16  # The kernels take so many slices at once.
_MOST_SLICES = 256  # In one slab.
_VALUES_AT_ONCE = 2**26  # Of the filtered views that are in memory.
_BYTES_A_VOXEL = 16

Filtered = Callable[[range], Sequence[Tensor]]


def _filters(model: FBP | FilterBank, plan: ConePlan, read: Read, auto: AutoStream | None) -> tuple[Filtered, int]:
    """Return a function from some rows to their filtered views under each of the model's filters, and their number."""

    def under_auto(rows: range) -> list[Tensor]:
        assert auto is not None
        mixed = auto.mixed(rows.start, rows.stop)
        results = [plan.part(rows).filtered(*stacked(mixed))]
        if isinstance(model, VolumeBank):
            results.append(
                plan.part(rows).filtered(torch.stack([one.unmixed for one in mixed]), model.windows) - results[0]
            )
        return results

    def under_own(rows: range) -> list[Tensor]:
        sinograms = read(rows.start, rows.stop)
        if isinstance(model, FilterBank):
            return [plan.part(rows).filtered(sinograms, window[None]) for window in model.windows]
        return [
            plan.part(rows).filtered(sinograms, model.windows_for(sinograms) if model.window is None else model.window)
        ]

    if auto:
        return under_auto, 2 if isinstance(model, VolumeBank) else 1
    if isinstance(model, FBP) and model.across_slices and model.window is not None:
        across = WindowStream(plan, model.window, read, plan.geometry.rows)
        return lambda rows: [across.filtered(rows.start, rows.stop)], 1
    return under_own, len(model.windows) if isinstance(model, FilterBank) else 1


class SlabStream:
    """Reconstructs any slices of a cone beam, from the rows that they need. `read` returns some rows."""

    def __init__(self, model: FBP | FilterBank, read: Read, auto: AutoStream | None, device: torch.device) -> None:
        self._device = device
        assert isinstance(model.plan, ConePlan)
        self._model, self._plan, self._cone = model, model.plan, model.plan.geometry
        self._filtered, self._count = _filters(model, self._plan, read, auto)
        self._reach = model.reach if isinstance(model, VolumeBank) else 0
        voxels = self._count * self._cone.image_size**2
        require_memory(_BYTES_A_VOXEL * _SLAB_STEP * voxels, "One slab of this volume", "Lower --size.")
        fitting = (
            min(_SLAB_VOXELS, spare_memory_on(device) // (2 * _BYTES_A_VOXEL)) // voxels // _SLAB_STEP * _SLAB_STEP
        )
        self._height = min(max(fitting, _SLAB_STEP), _MOST_SLICES) - 2 * self._reach
        self._rows = RowBands(self._band, self._cone.rows, _BAND)

    def _band(self, rows: range) -> Band:
        """The views under each filter follow each other."""

        def filtered(start: int, stop: int) -> Tensor:
            with torch.no_grad():
                return torch.cat(list(self._filtered(range(start, stop))), dim=1).cpu()

        band = Band(rows, self._count * self._cone.views, self._plan.filtered_cells)
        for row, views in zip(
            rows, stream(filtered, rows, 4 * band.views * band.cells, False, self._device), strict=True
        ):
            band.write(row, 0, views)
        return band

    def _back_projected(self, slices: range, advance: Callable[[float], None]) -> list[Tensor]:
        """Return some slices under each filter. `advance` gets the share of the work that is done."""
        shape = (len(slices), *self._cone.plane.image_shape)
        if not (rows := self._plan.rows_for(slices)):
            return [torch.zeros(shape, device=self._device)] * self._count
        bands, views, slabs = self._rows.holding(rows), self._cone.views, []
        return_freed_memory()  # Filtering the rows leaves up to a gigabyte.
        step = math.ceil(views / math.ceil(len(rows) * views * self._plan.filtered_cells / _VALUES_AT_ONCE))
        for index in range(self._count):
            total = torch.zeros(shape, device=self._device)
            for first in range(0, views, step):
                some = range(first, min(first + step, views))
                filtered = torch.from_numpy(cut(bands, range(index * views + some.start, index * views + some.stop)))
                self._plan.part(rows, slices, some).add_back_projection(filtered.to(self._device), total)
                advance((index + some.stop / views) / self._count)
            slabs.append(total)
        return slabs

    @torch.no_grad()
    def _slab(self, numbers: range, advance: Callable[[float], None]) -> Iterator[Tensor]:
        slices = range(max(0, numbers.start - self._reach), min(self._cone.slices, numbers.stop + self._reach))
        slabs = self._back_projected(slices, advance)

        def bands(number: int) -> Tensor:
            return torch.stack([slab[number - slices.start] for slab in slabs], dim=-1)

        for number in numbers:
            if isinstance(self._model, VolumeBank):
                near = {other: bands(other) for other in slices if abs(other - number) <= self._reach}
                yield self._model.combined(near, number)
            elif isinstance(self._model, FilterBank):
                yield self._model.mixer.in_parts(bands(number)[None])[0]
            else:
                yield slabs[0][number - slices.start].clone()  # A view would keep its whole slab alive.

    def each(self, numbers: range) -> Iterator[np.ndarray]:
        """Yield the slices `numbers`, and show the progress within each slab too."""
        progress = Progress("Reconstructing", len(numbers))

        def advance(slab: range, share: float) -> None:
            progress.update(slab.start - numbers.start + int(share * len(slab)))

        try:
            for first in numbers[:: self._height]:
                slab = range(first, min(first + self._height, numbers.stop))
                yield from (image.cpu().numpy() for image in self._slab(slab, partial(advance, slab)))
        finally:
            progress.close()

    def images(self, start: int, stop: int) -> Tensor:
        return torch.from_numpy(np.stack(list(self.each(range(start, stop)))))
