"""Filtered back projection, as a function of the sinogram and the window."""

import math
from typing import Any

import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.checks import flag, require_memory
from learnfbp.filtering.angular import AngularQuadrature
from learnfbp.geometry import ParallelGeometry
from learnfbp.operators import apply_operator, weighted_footprints

_MATRIX_CELLS = 640  # Up to this many cells, one matrix product filters a batch faster than FFTs do.
_FFT_CHUNK = 2**20  # Samples in one call of the FFT, so that its temporaries stay in the cache.
_EDGE_CELLS = 3  # A view is continued from their mean, so that the noise of one is not drawn out into a streak.


def ramp_response(length: int) -> Tensor:
    """Return the FFT of the Ram-Lak kernel at unit spacing, cut to an even `length`.

    Sampling |v| itself would lose the mean of each view, and shift the whole image by a constant.
    """
    lags = torch.arange(length // 2 + 1, dtype=torch.float64)
    kernel = torch.where(lags % 2 == 1, -1 / (math.pi * lags) ** 2, 0.0)
    kernel[0] = 0.25
    return torch.fft.hfft(kernel, length)[: length // 2 + 1]


class FBPPlan:
    """All of an FBP that is worked out before its window is known: the FFT, the ramp, the weights and the rays.

    The filter is |v| W(v). A window is W at `frequencies`, with shape (..., 1, F), or (..., views, F) for one window
    a view. Its leading dimensions broadcast against the sinogram's. The arguments are those of `FBP`.

    Attributes:
        length: The size of the FFT. It is large enough that the convolution is linear on every cell that a pixel
            sees, even beyond the detector's ends.
        frequencies: From zero to the detector's Nyquist frequency, in cycles per unit length.
        ramp: The response of the Ram-Lak kernel at those frequencies, for unit spacing.
    """

    def __init__(
        self,
        geometry: ParallelGeometry,
        interpolation: str = "linear",
        angular_interpolation: bool = False,
        pad_edges: bool = False,
    ) -> None:
        self.geometry, self.interpolation = geometry, interpolation
        self.angular_interpolation = flag("angular_interpolation", angular_interpolation)
        self.pad_edges = flag("pad_edges", pad_edges)
        self._margin = geometry.detectors // 2 if pad_edges else 0
        self._cells, axis = geometry.detectors + 2 * self._margin, geometry.axis + self._margin

        reach = geometry.width / math.sqrt(2) / geometry.detector_spacing + 2
        self._first, self._last = math.floor(axis - reach), math.ceil(axis + reach)
        longest_lag = max(self._last, self._cells - 1 - min(self._first, 0))
        self.length = 2 * scipy.fft.next_fast_len(longest_lag + 1, real=True)
        self.frequencies = torch.fft.rfftfreq(self.length, geometry.detector_spacing, dtype=torch.float64)
        self.ramp = ramp_response(self.length)

        self._quadrature = AngularQuadrature(geometry) if angular_interpolation else None
        angles = self._quadrature.angles if self._quadrature else geometry.angles
        weights = torch.from_numpy(self._quadrature.arcs if self._quadrature else geometry.view_weights())
        cells = self._last - self._first + 1
        require_memory(8 * len(angles) * cells, "The filtered sinogram", "Use fewer views, or a smaller image.")
        # A box jumps between nodes of the quadrature, so it is integrated along each arc in closed form.
        swept = angular_interpolation and interpolation == "nearest"
        self._table = weighted_footprints(geometry, interpolation, angles, weights, swept)._replace(
            cells=cells, axis=axis - self._first
        )

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, without the geometry."""
        return {name: getattr(self, name) for name in ("interpolation", "angular_interpolation", "pad_edges")}

    def __call__(self, sinogram: Tensor, window: Tensor) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        filtered = self._filter(self._padded(sinogram), window.to(sinogram))
        if self._quadrature:
            filtered = self._quadrature(filtered)
        return apply_operator(filtered, self._table, forward=False)

    def kernel(self, window: Tensor, reach: int) -> Tensor:
        """Return the window's spatial kernel at unit spacing, for the lags from -reach to reach."""
        kernel = torch.fft.irfft(window * self.ramp.to(window), self.length)
        return kernel[..., torch.arange(-reach, reach + 1, device=window.device) % self.length]

    def window_of(self, kernel: Tensor) -> Tensor:
        """Return the window of a symmetric kernel at unit spacing, given for the lags 0, 1, 2 and so on."""
        return torch.fft.hfft(kernel, self.length)[..., : len(self.ramp)] / self.ramp

    def _padded(self, sinogram: Tensor) -> Tensor:
        """Continue each view from its edge values down to zero, since a step would filter into a bright rim."""
        if not self._margin:
            return sinogram
        fade = torch.cos(torch.arange(1, self._margin + 1) * (math.pi / 2 / (self._margin + 1))).square().to(sinogram)
        left, right = (
            sinogram[..., :_EDGE_CELLS].mean(-1, keepdim=True),
            sinogram[..., -_EDGE_CELLS:].mean(-1, keepdim=True),
        )
        return torch.cat([left * fade.flip(0), sinogram, right * fade], dim=-1)

    def _filter(self, sinogram: Tensor, window: Tensor) -> Tensor:
        first, count, views = self._first, self._last - self._first + 1, sinogram.shape[-2]
        if sinogram.numel() == 0:
            shape = torch.broadcast_shapes(sinogram.shape[:-1], window.shape[:-1])
            return sinogram.new_zeros(*shape, count)
        exporting = torch.compiler.is_exporting()  # An exported program cannot branch on its batch size.
        is_small = not exporting and max(self._cells, count) <= min(_MATRIX_CELLS, sinogram.numel() // self._cells)
        if is_small and window.shape[:-1] == (1,):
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
