"""From a scan to images: run the stages in order, and then stream the slices."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError
from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, scan_power, warn_about_views
from learnfbp.files import PathLike
from learnfbp.filters import FilterLike
from learnfbp.models import FBP, FilterBank
from learnfbp.progress import Progress, track
from learnfbp.scans.corrections.chain import Chain
from learnfbp.scans.imaging.geometry import choose_image, measured_rays
from learnfbp.scans.imaging.model import Options, choose_model, richest
from learnfbp.scans.imaging.output import Volume, check_image_output, write_images
from learnfbp.scans.imaging.rebinning import choose_rebinning
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.resampling import spread_over
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.rays import Rays, settle_angles, settle_axis
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.wishes import merge_wishes, read_filter_file, with_stored_fan

Value = TypeVar("Value")


class Reconstruction:
    """All that was chosen for a scan.

    A scan with the shape of a filter file's sinograms takes from that file whatever is not known or given.

    Args:
        scan: From `read_scan`.
        filter: As for `FBP`, or the file of any model, or `learn`, which trains a bank on the scan.
        axis: The cell of the rotation axis, in the middle slice. By default it is searched for.
        size: The pixels along each side. By default as many as span the detector.
        pixel_size: By default the detector spacing at the axis, which is 1 if nothing gives it.
        pad_edges: By default, views are padded if the object is wider than the detector.
        skip: Corrections to leave out: `all`, or some of `flats`, `beam`, `dead`, `zingers`, `rings` and `tilt`.
        interpolation: By default that of a filter file, or else the faster of `linear` and `fourier`.
        seed: For `learn`. The same seed gives the same images.

    Attributes:
        geometry: The rays after any rebinning, and the image, which is centred on the axis.
        model: The reconstructor.
        views: The numbers of the scan's views that are used.
        unit: The unit of the geometry's lengths, if the file gives one.
        notes: What was read, guessed and chosen, in words.
    """

    def __init__(
        self,
        scan: Scan,
        filter: FilterLike = "auto",
        *,
        axis: float | None = None,
        size: int | None = None,
        pixel_size: float | None = None,
        pad_edges: bool | None = None,
        skip: str | Iterable[str] = (),
        interpolation: str | None = None,
        seed: int = 0,
    ) -> None:
        options = Options(pad_edges, interpolation, seed)
        options.check()
        path, file = read_filter_file(filter)
        scan = with_stored_fan(scan, file)
        self.scan, self.notes = scan, list(scan.notes)
        wishes = self._noted(merge_wishes(scan, filter, path, file, size, pixel_size))
        self.unit = wishes.unit

        self._corrections = chain = Chain(scan, skip)
        angles = self._noted(settle_angles(scan, chain.sample, wishes.like))
        rays = Rays(angles, self._noted(settle_axis(scan, chain.sample, angles, axis, wishes.like)))
        chain.finish(rays)
        self.notes += chain.notes
        self.views = chain.sample.views

        measured = measured_rays(scan, angles, rays.axis.cell, wishes)
        sample = torch.from_numpy(chain.sample.values)
        self._rebinning = self._noted(choose_rebinning(measured, scan.fan, sample))
        self._sample = self._rebinning(sample) if self._rebinning else sample
        self.geometry = self._noted(choose_image(self._rebinning.geometry if self._rebinning else measured, wishes))
        is_measurable = self.geometry.views >= LEAST_VIEWS and self.geometry.detectors >= LEAST_CELLS
        warn_about_views(self.geometry, scan_power(richest(self._sample), self.geometry) if is_measurable else None)
        self.model = self._noted(choose_model(scan, self.geometry, wishes, options, self._sample, self._spread))

    def _spread(self, count: int) -> Tensor:
        numbers = track(spread_over(self.scan.shape[0], count), "Reading slices")
        return torch.cat([self.sinograms(number, number + 1) for number in numbers])

    def _noted(self, decision: Decision[Value]) -> Value:
        self.notes += decision.note.splitlines()
        return decision.value

    def fix_filter(self) -> None:
        """Use one filter for all slices, so that `model.save` keeps it. It is the mean of those of a few slices."""
        if isinstance(self.model, FBP) and self.model.rule:
            filters = [self.model.filter_for(sinogram) for sinogram in self._sample]
            # Slices of air would pull the mean towards zero.
            weights = self._sample.double().square().sum((1, 2)).clamp(min=1e-300)
            window = weights / weights.sum() @ torch.stack([one.window for one in filters])
            method, mean = self.model.method, replace(filters[len(filters) // 2], window=window)
            self.model = FBP(self.geometry, mean, **self.model.plan.options)
            self.model.method = method
            self.notes += ["All slices share one filter, so that it can be saved."] * self.scan.is_volume

    def corrected(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals, before any rebinning."""
        numbers = range(self.scan.shape[0])[start:stop]
        if not numbers:
            return torch.empty(0, *self._corrections.sample.values.shape[1:])
        return torch.from_numpy(np.ascontiguousarray(self._corrections.read(numbers.start, numbers.stop).values))

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals on `geometry`."""
        sinograms = self.corrected(start, stop)
        return self._rebinning(sinograms) if self._rebinning else sinograms

    @torch.no_grad()
    def images(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Reconstruct some slices, to (slices, N, N)."""
        return self.model(self.sinograms(start, stop))

    def chosen(self, slices: slice) -> range:
        """Return the numbers of the slices in A:B, of which there must be some."""
        count = self.scan.shape[0]
        numbers = range(count)[slices]
        if not numbers or numbers.step != 1 or (slices.stop or 0) > count:
            raise InputError(f"The scan has the slices 0:{count}. Give --slices A:B within them, with A below B.")
        return numbers

    def write(self, path: PathLike, slices: slice = slice(None), overwrite: bool = False) -> None:
        """Reconstruct to a TIFF, HDF5 or .npy file, or to a folder of TIFF files. It appears only when it is whole."""
        check_image_output(path, overwrite)
        numbers = self.chosen(slices)
        values = math.prod(self.scan.shape[1:]) + self.geometry.image_size**2
        is_direct = isinstance(self.model, FBP | FilterBank) and self.model.plan.interpolation != "fourier"
        images, progress = stream(self.images, numbers, values, is_direct), Progress("Reconstructing", len(numbers))

        def counted() -> Iterator[np.ndarray]:
            for done, image in enumerate(images, 1):
                yield image
                progress.update(done)

        shape = (len(numbers),) * self.scan.is_volume + self.geometry.image_shape
        try:
            write_images(path, Volume(counted(), shape, numbers, self.geometry, self.unit, self.notes))
        finally:
            images.close()
            progress.close()

    def write_report(self, path: PathLike, slices: slice = slice(None), warnings: Iterable[str] = ()) -> None:
        """Write one HTML page: the notes and any `warnings`, the corrections, three slices, and the filter."""
        from learnfbp.scans.imaging.report import write_scan_report  # Matplotlib takes long to import.

        write_scan_report(self, path, self.chosen(slices), list(warnings))
