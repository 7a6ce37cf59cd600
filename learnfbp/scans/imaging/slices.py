"""Hand out the slices of any model one by one. Any slices come out as they do in the whole volume."""

import copy
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import CPU
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, Reconstructor, Stages
from learnfbp.scans.imaging.iterated_cone import IteratedCone
from learnfbp.scans.imaging.passes import PassStream
from learnfbp.scans.imaging.rows import ExaminedRows, Read, each_or_its_error, readable
from learnfbp.scans.imaging.slabs import SlabStream
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.neighbourhoods import Neighbourhoods
from learnfbp.system.checks import require_memory
from learnfbp.system.progress import track

_BYTES_A_VALUE = 256  # A guess for a network of unknown size: some dozens of channels.
_SLAB, _ITERATED_SLAB = 64, 128  # Slices. Each slab reads its margins again, and those of an iteration are wide.
_ITERATION_COST = 4  # An iterative model holds this many times as much for each slice as an FBP.


def _through(stages: Stages, rows: ExaminedRows, count: int) -> Read:
    """Return read(start, stop) of the slices, for a geometry in which each row is the sinogram of one slice."""

    def band_images(start: int, stop: int) -> Sequence[Tensor]:
        return stages.band_images(rows.around(start, stop), range(start, stop), stages.plan).unbind()

    around = Neighbourhoods(partial(each_or_its_error, band_images), stages.slice_reach, count)

    def images(start: int, stop: int) -> Tensor:
        bands = readable(around(start, stop), start, stop)
        return torch.stack([stages.combine(bands, number) for number in range(start, stop)])

    return images


def _whole_cone(model: Reconstructor, geometry: Geometry, read: Read) -> Tensor:
    """Reconstruct a whole cone in memory, for a model that has no stages and so cannot be streamed."""
    values = math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape)
    require_memory(_BYTES_A_VALUE * values, "A network on a whole cone", "Lower --size, or use a filter or a bank.")
    return model(read(0, geometry.sinogram_shape[0])[None])[0]


class Slices:
    """The images of one model on `geometry`. `on_cpu(start, stop)` reads sinograms of a scan of `shape`.

    A copy of the model reconstructs them on `device`, and the images come back to the CPU.

    Attributes:
        count: The number of all slices.
        rows: The rows as the model examines them, if it has stages.
        slab: How many slices are best made at once by one machine.
        is_one_piece: Whether any slice costs as much as all of them.
    """

    def __init__(
        self, model: Reconstructor, geometry: Geometry, on_cpu: Read, shape: tuple[int, ...], device: torch.device
    ) -> None:
        def read(start: int, stop: int) -> Tensor:
            return on_cpu(start, stop).to(device)

        self.model, self._values, rows = model, math.prod(shape[1:]) + geometry.image_size**2, shape[0]
        self._device, model = device, model if device == CPU else copy.deepcopy(model).to(device)
        self.count = geometry.slices_from(rows)
        stages: Stages | None = model.stages() if rows > 1 else None
        self._wants_batches = stages is not None and stages.plan.interpolation != "fourier"
        self.rows = ExaminedRows(stages, read, rows, device) if stages else None
        self._values *= _ITERATION_COST if model.iterates else 1
        self._images: Read = lambda start, stop: model(read(start, stop))
        self._in_order: Callable[[range], Iterable[np.ndarray]] | None = None  # Set if a stream uses all cores itself.
        self.slab, self.is_one_piece = _SLAB, False
        self._cone: IteratedCone | None = None

        def streamer(fbp: FBP, own: Read, count: int) -> Slices:
            return Slices(fbp, fbp.geometry, own, (count, *shape[1:]), device)

        if model.iterates and geometry.couples_slices:
            self._cone = IteratedCone(model, geometry, on_cpu, streamer, device)
            self._in_order, self.slab, self.is_one_piece = self._cone.each, _ITERATED_SLAB, True
        elif model.iterates and model.across_slices and rows > 1:
            self._in_order = PassStream(model.solver(), geometry, on_cpu, rows, streamer, device).each
            self.slab = _ITERATED_SLAB
        elif stages and self.rows and geometry.couples_slices:
            slabs = SlabStream(stages, self.rows, device)
            self._in_order, self.slab = slabs.each, slabs.height
        elif geometry.couples_slices:
            whole = cache(torch.no_grad()(partial(_whole_cone, model, geometry, read)))
            self._in_order = lambda numbers: whole()[numbers.start : numbers.stop].cpu().numpy()
            self.is_one_piece = True
        elif stages and self.rows and stages.row_reach:
            self._images = _through(stages, self.rows, rows)

    def expect(self, numbers: range, file: Path | None) -> None:
        """Prepare for a run that needs only the slices `numbers`, and may keep unfinished work in a `file`."""
        if self._cone:
            self._cone.expect(numbers, file)

    @torch.no_grad()
    def images(self, start: int, stop: int) -> Tensor:
        """Reconstruct some slices."""
        if self._in_order:
            return torch.from_numpy(np.stack(list(self._in_order(range(start, stop)))))
        return self._images(start, stop).cpu()

    def each(self, numbers: range) -> Generator[np.ndarray, None, None]:
        """Yield some slices, on all cores, and show the progress."""
        if self._in_order:
            yield from self._in_order(numbers)
            return
        images = stream(self.images, numbers, self._values, self._wants_batches, self._device)
        try:
            yield from (image for _, image in zip(track(numbers, "Reconstructing"), images, strict=True))
        finally:
            images.close()
