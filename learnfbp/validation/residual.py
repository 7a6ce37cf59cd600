"""How far the projections of an image lie from some views, as a mean squared error in the image's own unit.

By the Fourier slice theorem, the squared norm of an image x is the integral over the directions of
|v| |P(v)|^2 dv, where P is the spectrum of x's projection. So the ramp-weighted power of a residual measures the
error of the image in the directions of those views. The views' own noise adds the same to every image's score.
"""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.estimation import blur_response, deblurred
from learnfbp.geometry import Geometry
from learnfbp.operators import Radon

# Of a wide object, only part is in the image. The rest adds features that are broader than this share of the cells.
_BROAD = 1 / 8
_FADED = 0.1  # The share of the cells at each end of a truncated view over which the residual is faded out.


def field_of_view(geometry: Geometry) -> Tensor:
    """Return a mask (N, N) of the disc that the detector spans. On a leaning path, it is the whole image."""
    radius = geometry.seen_radius + geometry.pixel_size if geometry.is_circular else math.inf
    return torch.from_numpy(np.hypot(*geometry.pixel_positions()) <= radius)


class Residual:
    """Compares images with the views of `geometry`. It is differentiable.

    Args:
        geometry: The rays of those views, and the image.
        blur: The detector's blur in cells, which is undone in the views, so that a sharp image scores best.
        is_wide: Whether the object is wider than the detector.
        with_corners: Whether the image's corners count, which lie outside the field of view.

    Attributes:
        per_pixel: The F frequencies of the spectra, in cycles per pixel.
        of_white_noise: The power in those spectra of white noise with the variance 1.
    """

    def __init__(
        self,
        geometry: Geometry,
        blur: float = 0.0,
        is_wide: bool = False,
        with_corners: bool = False,
    ) -> None:
        self._radon, self._seen, self._blur = Radon(geometry, "linear"), field_of_view(geometry), blur
        self._seen |= with_corners
        self._rows = geometry.whole_rows() if geometry.couples_slices else None
        cells = geometry.detectors
        self._length = scipy.fft.next_fast_len(2 * cells, real=True)
        per_cell = torch.fft.rfftfreq(self._length, dtype=torch.float64)
        per_pixel = per_cell * geometry.pixel_size / geometry.axis_spacing
        ramp = per_cell.clamp(min=0.25 / cells) * (per_pixel <= 0.5)
        area = int(self._seen.sum()) * geometry.pixel_size**2
        weights = 2 * math.pi * ramp / (self._length * area)
        self._fade = torch.ones(cells)
        if is_wide:
            from_end = torch.minimum(torch.arange(cells), torch.arange(cells).flip(0)) / (_FADED * cells)
            self._fade = torch.sin(math.pi / 2 * from_end.clamp(max=1)) ** 2
            weights = weights * (per_cell * _BROAD * cells).clamp(max=1) ** 4
        self._gains, self.per_pixel = weights.sqrt(), per_pixel
        self.of_white_noise = weights * self._fade.square().sum()
        # The projector interpolates linearly between pixels. That blur is undone, or oversharpened images would win.
        self._sharpening = 1 / torch.sinc(per_pixel.clamp(max=0.5)) ** 2

    def _spectra(self, views: Tensor) -> Tensor:
        views = views if self._rows is None else views[..., self._rows, :, :]
        return torch.fft.rfft(views * self._fade.to(views), self._length) * self._gains.to(views)

    def response(self, blur: float) -> Tensor:
        """Return the factor by which a Gaussian `blur` of so many cells changes the spectra."""
        return torch.from_numpy(blur_response(blur, np.fft.rfftfreq(self._length))).float()

    def of_images(self, images: Tensor) -> Tensor:
        """Return the weighted spectra (..., views, F) of the images' projections."""
        return self._spectra(self._radon(images * self._seen.to(images))) * self._sharpening.to(images)

    def of_views(self, views: Tensor) -> Tensor:
        """Return the weighted spectra of measured views, to be compared with `of_images`."""
        return self._spectra(deblurred(views, self._blur))

    def __call__(self, images: Tensor, views: Tensor) -> Tensor:
        """Return the error (..., views) of each row and view."""
        return power_of(self.of_images(images) - self.of_views(views))


def power_of(spectra: Tensor) -> Tensor:
    """Sum the squares of (..., F) over the frequencies."""
    return torch.view_as_real(spectra).square().sum((-2, -1))
