"""Hand out the slices of any model one by one. Any slices come out as they do in the whole volume."""

import copy
import math
from collections.abc import Generator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.devices import CPU
from learnfbp.geometry import Geometry
from learnfbp.models import Stages
from learnfbp.progress import track
from learnfbp.scans.imaging.rows import ExaminedRows, Read, each_or_its_error, readable
from learnfbp.scans.imaging.slabs import SlabStream
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.neighbourhoods import Neighbourhoods


def _through(stages: Stages, rows: ExaminedRows, count: int) -> Read:
    """Return a function from a start and a stop to slices, each of which is the image of its own row."""

    def band_images(start: int, stop: int) -> Sequence[Tensor]:
        return stages.band_images(rows.around(start, stop), range(start, stop), stages.plan).unbind()

    around = Neighbourhoods(partial(each_or_its_error, band_images), stages.slice_reach, count)

    def images(start: int, stop: int) -> Tensor:
        bands = readable(around(start, stop), start, stop)
        return torch.stack([stages.combine(bands, number) for number in range(start, stop)])

    return images


class Slices:
    """The images of one model on `geometry`. `on_cpu` returns some sinograms of a scan, which had `shape` in its file.

    They are filtered and back-projected on the `device`, by a copy of the model, and come back to the CPU.

    Attributes:
        count: The number of all slices.
        rows: The rows as the model examines them, if it has stages.
    """

    def __init__(
        self, model: nn.Module, geometry: Geometry, on_cpu: Read, shape: tuple[int, ...], device: torch.device
    ) -> None:
        def read(start: int, stop: int) -> Tensor:
            return on_cpu(start, stop).to(device)

        self.model, self._values, rows = model, math.prod(shape[1:]) + geometry.image_size**2, shape[0]
        self._device, model = device, model if device == CPU else copy.deepcopy(model).to(device)
        self.count = geometry.slices_from(rows)
        stages: Stages | None = model.stages() if hasattr(model, "stages") and rows > 1 else None  # type: ignore[operator]
        self._wants_batches = stages is not None and stages.plan.interpolation != "fourier"
        self.rows = ExaminedRows(stages, read, rows, device) if stages else None
        self._slabs: SlabStream | None = None
        self._images: Read = lambda start, stop: model(read(start, stop))
        if stages and self.rows and geometry.couples_slices:
            self._slabs = SlabStream(stages, self.rows, device)
            self._images = self._slabs.images
        elif stages and self.rows and stages.row_reach:
            self._images = _through(stages, self.rows, rows)

    @torch.no_grad()
    def images(self, start: int, stop: int) -> Tensor:
        """Reconstruct some slices."""
        return self._images(start, stop).cpu()

    def each(self, numbers: range) -> Generator[np.ndarray, None, None]:
        """Yield some slices, on all cores, and show the progress."""
        if self._slabs:
            yield from self._slabs.each(numbers)
            return
        images = stream(self.images, numbers, self._values, self._wants_batches, self._device)
        try:
            yield from (image for _, image in zip(track(numbers, "Reconstructing"), images, strict=True))
        finally:
            images.close()
