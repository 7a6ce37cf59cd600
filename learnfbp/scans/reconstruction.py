"""From a scan to images: choose the geometry and the filter, then stream the slices."""

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, LearnFBPWarning, require_memory, whole_number
from learnfbp.files import PathLike
from learnfbp.filters.file import FilterFile
from learnfbp.filters.names import FilterLike, filter_path, is_filter_name, stored_filter
from learnfbp.filters.noise import is_truncated
from learnfbp.filters.value import Filter
from learnfbp.geometry import MAX_IMAGE_SIZE, ParallelGeometry
from learnfbp.models import FBP, Reconstructor, load
from learnfbp.progress import Progress
from learnfbp.scans.axis import find_axis, looks_like_full_circle
from learnfbp.scans.output import check_image_output, write_images
from learnfbp.scans.rebinning import Rebinning, is_full_circle
from learnfbp.scans.scan import Scan


class Reconstruction:
    """All that was chosen for a scan.

    A scan with the shape of a filter file's sinograms takes from that file whatever is not known or given.

    Args:
        scan: From `read_scan`.
        filter: As for `FBP`, or the file of any model.
        axis: The cell of the rotation axis. By default it is searched for.
        size: The pixels along each side. By default as many as span the detector.
        pixel_size: By default the detector spacing at the axis, which is 1 if nothing gives it.
        pad_edges: By default, views are padded if the object is wider than the detector.

    Attributes:
        geometry: The parallel rays and the image, which is centred on the axis.
        model: The reconstructor.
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
    ) -> None:
        self.scan, self.notes = scan, list(scan.notes)
        if size is not None:
            require_memory(24 * whole_number("--size", size, most=MAX_IMAGE_SIZE) ** 2, "One image", "Lower --size.")
        path = filter_path(filter) if isinstance(filter, str | os.PathLike) and not is_filter_name(filter) else None
        file = FilterFile.read(path) if path else None
        self._sample = scan.sample()
        like = file.geometry if file and file.geometry.sinogram_shape == scan.shape[1:] and not scan.fan else None

        spacing = scan.detector_spacing or (like.detector_spacing if like else pixel_size)
        rays = self._parallel_rays(1.0 if spacing is None else spacing, axis, like)
        if like and size is None and pixel_size is None:
            size, pixel_size = like.image_size, like.pixel_size
        rays = rays.replace(image_size=1, pixel_size=rays.detector_spacing if pixel_size is None else pixel_size)
        spanning = max(1, round(rays.detectors * rays.detector_spacing / rays.pixel_size))
        self.geometry = rays.replace(image_size=size or spanning)
        unit = "" if spacing else " No spacing was given, so values are per cell."
        self.notes.append(f"Geometry: {self.geometry}.{unit}")

        self.model: Reconstructor
        if path and file and file.model != "fbp":
            self.model = load(path, self.geometry)
        else:
            design = stored_filter(file) if file else filter
            if file and spacing is None and isinstance(design, Filter):
                design = replace(design, detector_spacing=1.0)
                self.notes.append("The filter is applied cell for cell. With --detector-spacing, it keeps its units.")
            self.model = self._fbp(design, file.options if file else {}, pad_edges)
        self.notes.append(f"Filter: {path or self.model.method}.")

    def _parallel_rays(self, spacing: float, axis: float | None, like: ParallelGeometry | None) -> ParallelGeometry:
        """Settle the angles and the axis, and rebin if that is needed."""
        fan, cells = self.scan.fan, self.scan.shape[2]
        if fan and self.scan.detector_spacing is None:
            raise InputError("A fan beam needs --detector-spacing, in the unit of --fan.")
        rays = ParallelGeometry(1, self._angles(self._sample, like), cells, spacing)
        rays = rays.replace(axis=self._axis(self._sample, rays, like) if axis is None else axis)
        if not 0 <= rays.axis <= cells - 1:
            raise InputError(f"The axis must lie on the detector, from 0 to {cells - 1}, not at {rays.axis:g}.")
        is_offset = abs(2 * rays.axis + 1 - cells) > 0.1 * cells and is_truncated(self._sample)
        self._rebinning = Rebinning(rays, fan) if fan or (is_offset and is_full_circle(rays.angles)) else None
        if self._rebinning is None:
            return rays
        beam = "Fan beam with distances {:g} and {:g}".format(*fan) if fan else "Offset detector"
        self.notes.append(f"{beam}: both halves of the circle are rebinned to parallel views.")
        self._sample = self._rebinning(self._sample)
        return self._rebinning.geometry

    def _fbp(self, design: FilterLike, options: dict[str, Any], pad_edges: bool | None) -> FBP:
        options = options | {"pad_edges": is_truncated(self._sample) if pad_edges is None else pad_edges}
        fbp = FBP(self.geometry, design, **options)
        if options["pad_edges"]:
            self.notes.append("The views are padded, for an object wider than the detector.")
        if (level := fbp.filter_for(self._sample[len(self._sample) // 2]).noise_level) is not None:
            self.notes.append(f"Noise level: {level:.3g}, in the middle slice.")
        return fbp

    def _angles(self, sample: Tensor, like: ParallelGeometry | None) -> np.ndarray:
        angles, origin = self.scan.angles, ""
        if angles is None and like:
            angles, origin = np.array(like.angles), " They are those of the filter file."
        elif angles is None:
            angles = np.arange(sample.shape[1]) * np.pi / sample.shape[1]
            origin = " That is assumed; --angles or --angle-range gives others."
            if looks_like_full_circle(sample) and not self.scan.fan:
                message = "The views look like a full circle, and no angles were given. Pass --angle-range or --angles."
                warnings.warn(message, LearnFBPWarning, stacklevel=3)
        self.notes.append(f"Angles: {math.degrees(angles[0]):g} to {math.degrees(angles[-1]):g} degrees.{origin}")
        return angles

    def _axis(self, sample: Tensor, rays: ParallelGeometry, like: ParallelGeometry | None) -> float:
        if self.scan.fan:
            Rebinning(rays, self.scan.fan)  # Refuses what cannot be rebinned, before any search.
            # Opposite views of a fan do not mirror each other, but the mean over the circle mirrors itself.
            weights = torch.from_numpy(rays.replace(angles=np.array(rays.angles) / 2).view_weights()).float()
            sample, angles = (weights @ sample)[:, None].expand(-1, 8, -1), np.arange(8) * np.pi / 4
        else:
            angles = np.array(rays.angles)
        fallback = like.axis if like else rays.axis
        try:
            axis = find_axis(sample, angles)
        except InputError as error:
            warnings.warn(f"{error} Cell {fallback:g} is used.", LearnFBPWarning, stacklevel=3)
            return fallback
        self.notes.append(f"Axis: found at cell {axis:.2f}.")
        return fallback if like and abs(axis - fallback) <= 0.5 else axis

    def fix_filter(self) -> None:
        """Use one filter for all slices, so that `model.save` keeps it. It is the mean of those of a few slices."""
        if isinstance(self.model, FBP) and self.model.rule:
            filters = [self.model.filter_for(sinogram) for sinogram in self._sample]
            # Slices of air would pull the mean towards zero.
            weights = self._sample.double().square().sum((1, 2)).clamp(min=1e-300)
            window = weights / weights.sum() @ torch.stack([one.window for one in filters])
            method, mean = self.model.method, replace(filters[len(filters) // 2], window=window)
            self.model = FBP(self.geometry, mean, **self.model.pipeline.options)
            self.model.method = method
            self.notes += ["All slices share one filter, so that it can be saved."] * self.scan.is_volume

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as parallel-beam line integrals on `geometry`."""
        sinograms = self.scan.sinograms(start, stop)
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
        """Reconstruct to a TIFF, HDF5 or .npy file, a few slices at a time. The file appears only when it is whole."""
        path, numbers = check_image_output(path, overwrite), self.chosen(slices)
        step = min(32, max(1, 2**25 // (math.prod(self.scan.shape[1:]) + self.geometry.image_size**2)))
        progress = Progress("Reconstructing", len(numbers))

        def stream() -> Iterator[np.ndarray]:
            for start in numbers[::step]:
                stop = min(start + step, numbers.stop)
                yield from self.images(start, stop).numpy()
                progress.update(stop - numbers.start)

        shape = (len(numbers),) * self.scan.is_volume + self.geometry.image_shape
        try:
            write_images(path, stream(), shape, self.geometry.pixel_size)
        finally:
            progress.close()
