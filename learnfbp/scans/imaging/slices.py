"""Choose how a model is streamed, and hand out its slices one by one."""

import copy
import math
from collections.abc import Generator

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import CPU
from learnfbp.geometry import ConeGeometry
from learnfbp.models import FBP, FilterBank, Reconstructor, VolumeBank
from learnfbp.progress import track
from learnfbp.scans.imaging.slabs import SlabStream
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.imaging.volume import AutoStream, BankStream, Read, SliceStream, Stream, WindowStream


class Slices:
    """The images of one model. `on_cpu` returns some sinograms of a scan, which had the `shape` in its file.

    They are filtered and back-projected on the `device`, by a copy of the model, and come back to the CPU.

    Attributes:
        count: The number of all slices.
        auto: The stream of `auto` across the slices, if the model builds on it.
    """

    def __init__(self, model: Reconstructor, on_cpu: Read, shape: tuple[int, ...], device: torch.device) -> None:
        def read(start: int, stop: int) -> Tensor:
            return on_cpu(start, stop).to(device)

        self.model, self._values, rows = model, math.prod(shape[1:]) + model.geometry.image_size**2, shape[0]
        self._device, model = device, model if device == CPU else copy.deepcopy(model).to(device)
        self.count = model.geometry.slices if isinstance(model.geometry, ConeGeometry) else rows
        self.auto: AutoStream | None = None
        self._stream: Stream = SliceStream(model, read)
        if not isinstance(model, FBP | FilterBank):
            return
        window = model.window if isinstance(model, FBP) else None
        if model.across_slices and rows > 1 and window is None:
            self.auto = AutoStream(model.plan, read, rows, device)
        if isinstance(model.geometry, ConeGeometry):
            self._stream = SlabStream(model, read, self.auto, device)
        elif self.auto:
            self._stream = BankStream(model, self.auto, rows) if isinstance(model, VolumeBank) else self.auto
        elif model.across_slices and window is not None:
            self._stream = WindowStream(model.plan, window, read, rows)

    def images(self, start: int, stop: int) -> Tensor:
        """Reconstruct some slices."""
        return self._stream.images(start, stop).cpu()

    def each(self, numbers: range) -> Generator[np.ndarray, None, None]:
        """Yield some slices, on all cores, and show the progress."""
        if isinstance(self._stream, SlabStream):
            yield from self._stream.each(numbers)
            return
        is_direct = isinstance(self.model, FBP | FilterBank) and self.model.plan.interpolation != "fourier"
        images = stream(torch.no_grad()(self.images), numbers, self._values, is_direct, self._device)
        try:
            yield from (image for _, image in zip(track(numbers, "Reconstructing"), images, strict=True))
        finally:
            images.close()
