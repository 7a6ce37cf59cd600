"""Measure the trial sinograms from which a model is chosen and adapted to a scan."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from learnfbp.estimation import (
    LEAST_CELLS,
    LEAST_VIEWS,
    blur_of_frames,
    detector_blur,
    scan_power,
    slice_variances,
)
from learnfbp.filters import Measured
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, Reconstructor, ScanStatistics, measure
from learnfbp.scans.imaging.rows import ExaminedRows, Read
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.validation import Part

Model = TypeVar("Model", bound=Reconstructor)
_TRIED = 2  # Slices that tell whether a stack is a volume.


def statistics_of(
    scan: Scan, sample: Tensor, geometry: Geometry, has_phase: bool, blur: float | None = None
) -> ScanStatistics:
    """Measure the noise and the blur in a `sample` of rows, using any flats. The detector's `blur` may be known.

    Paganin's filter blurs on purpose, so that blur is not undone. In a volume, the object is assumed to reach beyond
    the image, since it may do so in slices outside the sample.
    """
    if has_phase:
        return measure(sample, geometry, blur=0.0)._replace(leaves_image=True)
    of_flats = 0.0
    if blur is None and scan.is_counts and scan.flats and scan.flats.shape[1] > 1:
        middle = scan.shape[0] // 2
        of_flats = blur_of_frames(np.nan_to_num(scan.flats.read(slice(middle, middle + 1))))
    blur = detector_blur(sample, geometry, of_flats) if blur is None else blur
    statistics = measure(sample, geometry, blur, growth=1.0 if scan.is_counts else None)
    return statistics._replace(leaves_image=statistics.leaves_image or scan.shape[0] > 1)


def of_most_variance(sample: Tensor) -> Tensor:
    """Return the sinogram with the largest variance."""
    return sample[slice_variances(sample).argmax()]


def measure_most_varied(sample: Tensor, geometry: Geometry) -> Measured | None:
    """Measure the power spectrum of the sinogram of most variance, unless the geometry is too small."""
    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return None
    sinogram = of_most_variance(sample)
    return Measured(sinogram, scan_power(sinogram, geometry))


class PartReader(Protocol):
    """Reads parts of the scan, for tests on held-out views."""

    def for_judging(self, across_slices: bool) -> list[Part]: ...

    def single_rows(self, count: int) -> list[Part]: ...


class Sample(NamedTuple):
    """Trial sinograms on the model's geometry, their numbers, one measured spectrum, and readers of all `rows`."""

    sinograms: Tensor
    numbers: list[int]
    measured: Measured | None
    read: Read
    rows: int
    parts: PartReader

    def by_falling_variance(self) -> list[int]:
        """Return the numbers of the sinograms, by falling variance."""
        return [self.numbers[index] for index in slice_variances(self.sinograms).argsort(descending=True, stable=True)]


def reads_across_slices(geometry: Geometry, sample: Sample, options: Options) -> bool:
    """Tell whether a model should work across slices: yes, unless the user declines or the slices are unrelated."""
    if options.slice_by_slice or sample.rows == 1:
        return False
    if sample.measured is None:  # Too few views to tell.
        return True
    stages = FBP(geometry, "auto", across_slices=True).stages()
    return ExaminedRows(stages, sample.read, sample.rows).are_related(sample.by_falling_variance()[:_TRIED])


def adapted_to_scan(model: Model, scan: Scan, sample: Sample, options: Options) -> Model:
    """Measure the scan for an iterative model, and return the model for that scan."""
    return model.for_scan(statistics_of(scan, sample.sinograms, model.geometry, options.paganin is not None))


def adaptation_in_words(model: Reconstructor) -> list[str]:
    """Return the notes on a model from `adapted_to_scan`."""
    statistics = model.statistics or ScanStatistics()
    blur = f"The detector's blur of {statistics.blur:.2f} cells is undone." if statistics.blur else "No blur was found."
    across = " It reads across the slices." if model.across_slices else ""
    noise = f"Noise level: {statistics.noise:.3g}, in the slice that shows the most. {blur}"
    return [noise, model.in_words() + across]
