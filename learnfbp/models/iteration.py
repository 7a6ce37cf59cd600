"""The base of the iterative models: the statistics of a scan, the solver, and the grid on which it works."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.estimation import (
    LEAST_CELLS,
    LEAST_VIEWS,
    check_finite,
    deblurred,
    detector_blur,
    is_truncated,
    noise_law,
    slice_variances,
    variances,
)
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.filters import QuietAuto
from learnfbp.geometry import MAX_IMAGE_SIZE, Geometry
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.workspace import InMemory, Stack, Workspace
from learnfbp.operators import Radon, check_tensor
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, flag
from learnfbp.system.precision import full_precision

_WIDER = 1.5  # An object that is wider than the detector is worked on over this multiple of the detector's width.
_BROAD = 1 / 24  # A share of the cells. In a truncated scan, broader features are kept from the FBP.
# A ray hits the object if its line integral exceeds this share of the largest, plus so many standard deviations.
OUTSIDE, _DEVIATIONS = 0.02, 4
_SMOOTHED_CELLS = 5
_LARGEST_VALUE = 1e15  # Of a line integral. The iterations work with squares, which float32 must hold.


class ScanStatistics(NamedTuple):
    """The properties of a scan that are measured once, and hold for all its slices.

    Attributes:
        blur: The standard deviation of the detector's Gaussian blur, in cells.
        growth: c, if it is known that the noise variance at the line integral g is proportional to exp(c g).
        is_wide: Whether the object is wider than the detector, so that the views are truncated.
        leaves_image: Whether the object reaches beyond the image.
        noise: The root mean square of the noise, in the row of most variance.
        value: A typical attenuation in that row: its largest line integral over the mean width of the object.
        is_positive: Whether that row is not truncated, and has no clearly negative line integral.
        radius: The least distance from the axis to which the object is known to reach.
    """

    blur: float = 0.0
    growth: float | None = None
    is_wide: bool = False
    leaves_image: bool = False
    noise: float = 0.0
    value: float = 0.0
    is_positive: bool = True
    radius: float = 0.0


def _smoothed(rows: Tensor) -> Tensor:
    return functional.avg_pool1d(rows, _SMOOTHED_CELLS, 1, _SMOOTHED_CELLS // 2, count_include_pad=False)


def measure(rows: Tensor, geometry: Geometry, blur: float | None = None, growth: float | None = None) -> ScanStatistics:
    """Return the statistics of (rows, views, cells). Pass the `blur` and the noise's `growth` if they are known."""
    rows, plane = rows.detach().cpu(), geometry.plane
    if (largest := float(rows.abs().max())) > _LARGEST_VALUE:
        raise InputError(
            f"The line integrals reach {largest:.3g}, and the limit is {_LARGEST_VALUE:g}. Scale them down."
        )
    row = rows[slice_variances(rows).nan_to_num().argmax()]
    blur = detector_blur(rows, geometry) if blur is None else blur
    deviations = variances(row, noise_law(row, geometry, blur, growth)).sqrt()
    smooth = _smoothed(row)
    highest, (angles, offsets) = float(smooth.abs().max()), plane.lines()
    meets = smooth.abs() > OUTSIDE * highest + _DEVIATIONS * deviations / math.sqrt(_SMOOTHED_CELLS)
    half_shadows = (plane.width / 2) * (np.abs(np.cos(angles)) + np.abs(np.sin(angles)))
    misses = torch.from_numpy(np.abs(offsets) > half_shadows + _SMOOTHED_CELLS * plane.axis_spacing)
    is_wide, shadow = is_truncated(row), float(meets.sum(-1).float().mean()) * plane.axis_spacing
    return ScanStatistics(
        blur,
        growth,
        is_wide,
        is_wide or bool((meets & misses).any()),
        noise=float(deviations.square().mean().sqrt()),
        value=highest / (shadow or plane.width),
        is_positive=not is_wide and not bool((meets & (smooth < 0)).any()),
        radius=float((np.abs(offsets) * meets.numpy()).max() - _SMOOTHED_CELLS * plane.axis_spacing),
    )


def depths_and_heights(rows: Tensor, variances: Tensor) -> list[Tensor]:
    """Return two measures of each row, which tell whether it has negative line integrals. Both are (rows, 1, 1).

    The depth is the median over the views of how far a view falls below zero, beyond its noise. The height is the
    largest magnitude in the row.
    """
    smooth = torch.stack([_smoothed(row) for row in rows.detach()])
    beyond_noise = -smooth - _DEVIATIONS * (variances / _SMOOTHED_CELLS).sqrt()
    return [beyond_noise.amax(2).median(1).values[:, None, None], smooth.abs().amax((1, 2), keepdim=True)]


def working_geometry(geometry: Geometry, statistics: ScanStatistics) -> Geometry:
    """Return the geometry with a grid that holds the whole object. Matter outside the grid would cause artefacts."""
    size = geometry.image_size
    if statistics.leaves_image:
        seen = 2 * geometry.seen_radius * (_WIDER if statistics.is_wide else 1)
        # The corners must stay well clear of a source.
        width = min(seen, geometry.largest_width / math.sqrt(2))
        margin = min(math.ceil((width / geometry.pixel_size - size) / 2), (MAX_IMAGE_SIZE - size) // 2)
        size += 2 * max(0, margin)
    return geometry.replace(image_size=size).with_all_slices()


class Solver(ABC):
    """An iterative method, set up for one grid and the statistics of one scan.

    Attributes:
        geometry: The grid.
        start: The FBP from which it begins.
        reach: How many slices on each side a slice depends on.
        bytes_a_pixel: The approximate working memory for each pixel.
    """

    reach = 0
    bytes_a_pixel = 96

    def __init__(self, geometry: Geometry, statistics: ScanStatistics, interpolation: str, across_slices: bool) -> None:
        self.geometry, self.statistics, self.across_slices = geometry, statistics, across_slices
        self.start = auto_for(geometry, interpolation, statistics.is_wide, across_slices)
        self.radon = Radon(geometry, interpolation)

    def cleaned(self, rows: Tensor) -> Tensor:
        """Return rows without the detector's blur."""
        return deblurred(rows, self.statistics.blur)

    def variances(self, rows: Tensor, others: Tensor | None = None) -> Tensor:
        """Return the noise variance of each sample after deblurring.

        The noise law is fitted to the measured `rows`. It is evaluated on them, or on `others` if those are given.
        """
        laws = [noise_law(row, self.geometry, self.statistics.blur, self.statistics.growth) for row in rows]
        return torch.stack(list(map(variances, rows if others is None else others, laws)))

    def residual(self, space: Workspace, rows: Stack, images: Stack) -> Stack:
        """Return rows - A images, where A is the Radon transform."""
        return space.each(lambda measured, made: [measured - made], rows, space.project(self.radon, images))[0]

    def targets(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        """Return the data that the iteration fits: the deblurred rows.

        In a truncated scan, matter outside the grid adds smooth features that no image on the grid can explain. They
        are removed by subtracting the low-pass part of the residual of `start`.
        """
        (cleaned,) = space.each(lambda some: [self.cleaned(some)], rows)
        if not self.statistics.is_wide:
            return cleaned

        def without_broad(some: Tensor, left: Tensor) -> list[Tensor]:
            width = _BROAD * self.geometry.detectors
            broad = scipy.ndimage.gaussian_filter1d(left.numpy(force=True), width, mode="nearest")
            return [some - torch.from_numpy(broad).to(some)]

        return space.each(without_broad, cleaned, self.residual(space, cleaned, start))[0]

    @abstractmethod
    def iterate(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        """Return the slices for the measured `rows`, starting from their FBP `start`."""

    def in_memory(self, scan: Tensor) -> Tensor:
        """Reconstruct a whole scan (rows, views, cells) in memory, on the solver's grid."""
        space = InMemory(len(scan), self.geometry.slices_from(len(scan)))
        return self.iterate(space, scan, self.start(self.cleaned(scan)))

    def cropped(self, images: Tensor, geometry: Geometry) -> Tensor:
        """Return the middle of each slice, which is the image of `geometry`."""
        first = (self.geometry.image_size - geometry.image_size) // 2
        return images[..., first : first + geometry.image_size, first : first + geometry.image_size]

    def first_slice(self, geometry: Geometry) -> int:
        """Return which of the grid's slices is the first of `geometry`."""
        return (self.geometry.slices_from(0) - geometry.slices_from(0)) // 2


def auto_for(geometry: Geometry, interpolation: str, pad_edges: bool, across_slices: bool) -> FBP:
    """Return `auto`, or Hann's filter for a scan that is too small to measure."""
    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return FBP(geometry, "hann", interpolation, pad_edges=pad_edges)
    return FBP(geometry, QuietAuto(), interpolation, pad_edges=pad_edges, across_slices=across_slices)


class Iterative(Reconstructor):
    """A model that measures a scan, and then iterates on it."""

    iterates = True

    def __init__(
        self, geometry: Geometry, method: str, across_slices: bool, interpolation: str | None, pad_edges: bool | None
    ) -> None:
        super().__init__(geometry, method)
        self.across_slices = flag("across_slices", across_slices)
        self.interpolation, self.pad_edges = interpolation, None if pad_edges is None else flag("pad_edges", pad_edges)
        self._statistics: ScanStatistics | None = None
        self.under_auto()  # This checks the interpolation.

    def _interpolation_on(self, geometry: Geometry) -> str:
        return self.interpolation or faster_interpolation(geometry, 1)

    @abstractmethod
    def _new_solver(self, geometry: Geometry, statistics: ScanStatistics, interpolation: str) -> Solver: ...

    @property
    def statistics(self) -> ScanStatistics | None:
        return self._statistics

    def for_scan(self, statistics: ScanStatistics | None) -> Self:
        other = self._shallow_copy()
        other._statistics = statistics
        return other

    def _with_views(self, geometry: Geometry) -> Self:
        other = self._shallow_copy()
        other.geometry = geometry
        return other

    def on(self, geometry: Geometry) -> Self:
        return super().on(geometry).for_scan(self._statistics)

    def solver(self, statistics: ScanStatistics | None = None) -> Solver:
        """Return the solver for a scan with these `statistics`, by default those from `for_scan`."""
        statistics = statistics or self.statistics or ScanStatistics()
        if self.pad_edges is not None:
            statistics = statistics._replace(
                is_wide=self.pad_edges, leaves_image=statistics.leaves_image or self.pad_edges
            )
        geometry = working_geometry(self.geometry, statistics)
        return self._new_solver(geometry, statistics, self._interpolation_on(geometry))

    def under_auto(self) -> FBP:
        is_wide = self.statistics.is_wide if self.pad_edges is None and self.statistics else bool(self.pad_edges)
        return auto_for(self.geometry, self._interpolation_on(self.geometry), is_wide, self.across_slices)

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N), or a cone's (..., rows, views, cells) to its slices."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        geometry = self.geometry
        check_tensor(sinogram, geometry.sinogram_shape, "sinogram")
        shape = (*sinogram.shape[: -len(geometry.sinogram_shape)], *geometry.image_shape)
        if sinogram.numel() == 0:
            return sinogram.new_zeros(shape)
        check_finite(sinogram)
        is_volume = sinogram.ndim > 2 and (self.across_slices or geometry.couples_slices)
        scans = sinogram.reshape(-1, sinogram.shape[-3] if is_volume else 1, *sinogram.shape[-2:])
        wants_gradient = sinogram.requires_grad or any(one.requires_grad for one in self.parameters())
        with torch.set_grad_enabled(torch.is_grad_enabled() and wants_gradient):
            return torch.stack([self._one(scan) for scan in scans]).reshape(shape)

    def _one(self, scan: Tensor) -> Tensor:
        solver = self.solver(self.statistics or measure(scan, self.geometry))
        first, count = solver.first_slice(self.geometry), self.geometry.slices_from(len(scan))
        return solver.cropped(solver.in_memory(scan)[first : first + count], self.geometry)

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        return file.options | found | given

    def for_export(self) -> Reconstructor:
        raise InputError(f"The {self.kind} model measures each scan, and no target can take that. Use it in learnfbp.")

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("across_slices", "interpolation", "pad_edges")}
