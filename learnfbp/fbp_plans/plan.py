"""Filtered back projection, as a function of the sinogram and the window."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.fbp_plans.redundancy import view_weights
from learnfbp.geometry import Geometry
from learnfbp.system.checks import flag
from learnfbp.system.precision import rounds_products

_MATRIX_CELLS = 640  # Up to this many cells, one matrix product filters a batch faster than FFTs do.
_FFT_CHUNK = 2**20  # Samples in one call of the FFT, so that its temporaries stay in the cache.
_EDGE_CELLS = 3  # Padding starts from the mean of these cells, lest one cell's noise become a streak.
_TAP_REACH = 2  # Cells beyond a pixel's own that any interpolation reads.


def ram_lak_kernel(count: int) -> Tensor:
    """Return the Ram-Lak kernel at unit spacing, for the lags below `count`.

    Its FFT is the ramp. Sampling |v| itself would lose the mean of each view, and shift the image by a constant.
    """
    lags = torch.arange(count, dtype=torch.float64)
    kernel = torch.where(lags % 2 == 1, -1 / (math.pi * lags) ** 2, 0.0)
    kernel[0] = 0.25
    return kernel


class FBPPlan(ABC):
    """The part of an FBP that does not depend on its window: the FFT's size, the ramp, the weights and the rays.

    The filter is |v| W(v). A window is W at `frequencies`, with shape (..., 1, F), or (..., views, F) for one window
    a view. Its leading dimensions broadcast against the sinogram's. `make_plan` chooses the subclass.

    Attributes:
        length: The size of the FFT. It is large enough that the convolution is linear on every cell that a pixel
            sees, even beyond the detector's ends.
        frequencies: From zero to the detector's Nyquist frequency, in cycles per unit length at the axis.
        ramp: The response of the Ram-Lak kernel at those frequencies, for unit spacing.
        at_a_voxel: The 2-D geometry of the views that reach a voxel. It determines the image's noise and streaks.
    """

    def __init__(self, geometry: Geometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> None:
        self.geometry, self.interpolation, self.at_a_voxel = geometry, interpolation, geometry.at_a_voxel
        self.angular_interpolation = flag("angular_interpolation", angular_interpolation)
        self.pad_edges = flag("pad_edges", pad_edges)
        self._margin = geometry.detectors // 2 if pad_edges else 0
        self._cells, self._axis = geometry.detectors + 2 * self._margin, geometry.axis + self._margin

        reach = geometry.reach + _TAP_REACH
        self._first, self._last = math.floor(self._axis - reach), math.ceil(self._axis + reach)
        longest_lag = max(self._last, self._cells - 1 - min(self._first, 0))
        self.length = 2 * scipy.fft.next_fast_len(longest_lag + 1, real=True)
        self.frequencies = torch.fft.rfftfreq(self.length, geometry.axis_spacing, dtype=torch.float64)
        self.ramp = self._response(ram_lak_kernel(len(self.frequencies)))

    @property
    def plane(self) -> "FBPPlan":
        """The plan for a single row, from which filters are computed. In 2-D, that is this plan."""
        return self

    def part(self, rows: range) -> Self:
        """Return the plan that filters only these `rows`. In 2-D, all rows have the same plan."""
        return self

    def for_rows(self, count: int) -> "FBPPlan":
        """Return a plan for any `count` neighbouring rows, for training on parts of a scan."""
        return self

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `make_plan`, without the geometry."""
        return {name: getattr(self, name) for name in ("interpolation", "angular_interpolation", "pad_edges")}

    def __call__(self, sinogram: Tensor, window: Tensor) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        return self.back_project(self.filtered(sinogram, window))

    def weights_at(self, angles: Tensor) -> Tensor:
        """Return the weights of a 2-D geometry's rays, with their gradient to `angles`, which hold its own."""
        return view_weights(self.geometry, angles)[:, None]

    def weighted(self, sinogram: Tensor) -> Tensor:
        """Return the views as they go into the filter."""
        return self._padded(sinogram)

    def filtered(self, sinogram: Tensor, window: Tensor) -> Tensor:
        """Return the filtered views, on all cells that the image needs."""
        return self._filter(self.weighted(sinogram), window.to(sinogram))

    @abstractmethod
    def back_project(self, filtered: Tensor) -> Tensor:
        """Turn filtered views into images."""

    def spectra(self, sinogram: Tensor) -> Tensor:
        """Return the weighted views at `frequencies`."""
        return torch.fft.rfft(self.weighted(sinogram), self.length)

    def from_spectra(self, spectra: Tensor) -> Tensor:
        """Apply the ramp to `spectra` that have been windowed already, and return the filtered views."""
        views = torch.fft.irfft(spectra * self.ramp.to(spectra.real), self.length)
        return views.roll(-self._first, -1)[..., : self._last - self._first + 1]

    def with_constant(self, sinogram: Tensor, window: Tensor) -> Tensor:
        """Reconstruct with a float64 window on the CPU that needs no derivative, which may be faster."""
        return self(sinogram, window)

    def prepare_each(self) -> None:  # noqa: B027
        """Precompute the tables of `under_each`. Only a bank needs them."""

    def under_each(self, sinogram: Tensor, windows: Tensor) -> Tensor:
        """Reconstruct under each of several windows (count, F) that all views share, to (..., count, N, N)."""
        return self(sinogram[..., None, :, :], windows[:, None])

    def kernel(self, window: Tensor, reach: int) -> Tensor:
        """Return the window's spatial kernel at unit spacing, for the lags from -reach to reach."""
        kernel = torch.fft.irfft(window * self.ramp.to(window), self.length)
        return kernel[..., torch.arange(-reach, reach + 1, device=window.device) % self.length]

    def window_of(self, kernel: Tensor) -> Tensor:
        """Return the window of a symmetric kernel at unit spacing, given for the lags 0, 1, 2 and so on."""
        return self._response(kernel) / self.ramp

    def _response(self, kernel: Tensor) -> Tensor:
        return torch.fft.hfft(kernel, self.length)[..., : len(self.frequencies)]

    def _padded(self, sinogram: Tensor, weights: Tensor | None = None) -> Tensor:
        """Continue each view from its edge values down to zero, since a step would filter into a bright rim.

        `weights` are the redundancy weights that the views have got. Where they fade out, nothing is to be continued.
        """
        if not self._margin:
            return sinogram
        fade = torch.cos(torch.arange(1, self._margin + 1) * (math.pi / 2 / (self._margin + 1))).square().to(sinogram)
        left = sinogram[..., :_EDGE_CELLS].mean(-1, keepdim=True)
        right = sinogram[..., -_EDGE_CELLS:].mean(-1, keepdim=True)
        if weights is not None:
            left = left * (weights[..., :1] / weights[..., :_EDGE_CELLS].mean(-1, keepdim=True)).to(left)
            right = right * (weights[..., -1:] / weights[..., -_EDGE_CELLS:].mean(-1, keepdim=True)).to(right)
        return torch.cat([left * fade.flip(0), sinogram, right * fade], dim=-1)

    def _filter(self, sinogram: Tensor, window: Tensor) -> Tensor:
        first, count, views = self._first, self._last - self._first + 1, sinogram.shape[-2]
        if sinogram.numel() == 0:
            shape = torch.broadcast_shapes(sinogram.shape[:-1], window.shape[:-1])
            return sinogram.new_zeros(*shape, count)
        exporting = torch.compiler.is_exporting()  # An exported program cannot branch on its batch size.
        is_small = not exporting and max(self._cells, count) <= min(_MATRIX_CELLS, sinogram.numel() // self._cells)
        if is_small and window.shape[:-1] == (1,) and not rounds_products(sinogram):
            middle = self.length // 2
            kernel = self.kernel(window[0], middle)[middle + first - self._cells + 1 : middle + self._last + 1]
            return sinogram @ kernel.unfold(0, count, 1).flip(0)

        response = window * self.ramp.to(window)
        response = response.expand(*response.shape[:-2], views, -1)
        step = views if exporting else max(1, _FFT_CHUNK // (math.prod(sinogram.shape[:-2]) * self.length))
        before, start = max(-first, 0), max(first, 0)
        parts = []
        for rows, gains in zip(sinogram.split(step, -2), response.split(step, -2), strict=True):
            spectrum = torch.fft.rfft(functional.pad(rows, (before, self.length - before - self._cells)))
            parts.append(torch.fft.irfft(spectrum * gains, self.length)[..., start : start + count])
        return torch.cat(parts, dim=-2)
