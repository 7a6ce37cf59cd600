"""FBP of parallel rays through the Fourier slice theorem, in N^2 log N.

The views are damped by sqrt((2 + cos(2 pi v h)) / 3), which gives each frequency the power that linear interpolation
between the cells leaves it. So a window means the same under both, and a filter that was made for one serves the other.
"""

import itertools
import math

import scipy.fft
import torch
from torch import Tensor

from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.geometry import MAX_IMAGE_SIZE, Geometry
from learnfbp.operators import apply_operator, fourier_rays
from learnfbp.system.checks import InputError, require_memory

# A bank's windows are applied to an image with this margin, in pixels and as a share of its side, for their kernels.
_LEAST_MARGIN, _MARGIN_SHARE = 32, 1 / 16


class FourierPlan(FBPPlan):
    """Filters the views in the FFT that back-projection makes anyway."""

    def __init__(self, geometry: Geometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        if angular_interpolation:
            raise InputError("angular_interpolation does not apply to `fourier`. Use `linear` with it.")
        require_memory(8 * geometry.views * self.length, "The views' spectra", "Use fewer views, or a smaller image.")
        self._blur = ((2 + torch.cos(2 * math.pi * geometry.detector_spacing * self.frequencies[None])) / 3).sqrt()
        rays = fourier_rays(geometry, self.length, torch.from_numpy(geometry.view_weights()), self._margin)
        self._rays = rays._replace(cells=self._cells, gains=self._blur)

    def filtered(self, sinogram: Tensor, window: Tensor) -> Tensor:
        if sinogram.numel() == 0:
            return sinogram.new_zeros(*torch.broadcast_shapes(sinogram.shape[:-1], window.shape[:-1]), self.length)
        return self.from_spectra(self.spectra(sinogram) * window.to(sinogram))

    def from_spectra(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft(spectra * self.ramp.to(spectra.real), self.length)

    def back_project(self, filtered: Tensor) -> Tensor:
        return apply_operator(filtered, self._rays._replace(cells=self.length), forward=False)

    def with_constant(self, sinogram: Tensor, window: Tensor) -> Tensor:
        padded, gains = self._padded(sinogram), window * self.ramp * self._blur
        if window.ndim == 2:
            return apply_operator(padded, self._rays._replace(gains=gains), forward=False)
        if window.shape[:-2] != sinogram.shape[:-2] or sinogram.numel() == 0:
            return self(sinogram, window)
        places = itertools.product(*map(range, window.shape[:-2]))
        images = [apply_operator(padded[at], self._rays._replace(gains=gains[at]), forward=False) for at in places]
        return (torch.stack(images) if len(images) > 1 else images[0]).reshape(*window.shape[:-2], *images[0].shape)

    def under_each(self, sinogram: Tensor, windows: Tensor) -> Tensor:
        """Back-project once with the bare ramp, and apply each window as a radial filter on the image's spectrum."""
        wide, size = self._wide, self.geometry.image_size
        image = wide.with_constant(sinogram, torch.ones(1, len(wide.frequencies), dtype=torch.float64))
        side, margin = len(self._radii), (wide.geometry.image_size - size) // 2
        radii, windows = self._radii.to(sinogram), windows.to(sinogram)
        below = radii.long().clamp(max=windows.shape[-1] - 2)
        gains = torch.lerp(windows[:, below], windows[:, below + 1], radii - below)
        kept = slice(margin, margin + size)
        spectra = torch.fft.ifft(torch.fft.rfft2(image, (side, side))[..., None, :, :] * gains, dim=-2)[..., kept, :]
        return torch.fft.irfft(spectra, side)[..., kept]

    def prepare_each(self) -> None:
        size, pixel = self.geometry.image_size, self.geometry.pixel_size
        margin = min(max(_LEAST_MARGIN, math.ceil(_MARGIN_SHARE * size)), (MAX_IMAGE_SIZE - size) // 2)
        self._wide = FourierPlan(self.geometry.replace(image_size=size + 2 * margin), "fourier", False, self.pad_edges)
        side = 2 * scipy.fft.next_fast_len(-(-self._wide.geometry.image_size // 2), True)
        radii = torch.hypot(torch.fft.fftfreq(side, pixel)[:, None], torch.fft.rfftfreq(side, pixel))
        # For each point of the wide image's spectrum, its place in a window.
        self._radii = (radii / float(self.frequencies[1])).clamp(max=len(self.frequencies) - 1)
