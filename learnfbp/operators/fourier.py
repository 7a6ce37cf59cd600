"""Band-limited interpolation, by the Fourier slice theorem: what both of its back ends share.

The FFT of a view is a line through the image's 2-D spectrum. Back-projection is the sum

    image[row, column] = Re sum over views and k of  a * exp(2 pi i k (SHIFT + n * ACROSS + m * DOWN)),

with n = column - N // 2, m = row - N // 2, and a the view's FFT at k, times its WEIGHT and its gain, and scaled as for
an inverse real FFT. Frequencies that the pixels cannot hold are left out. Projection is the transpose.

A non-uniform FFT evaluates the sum: each term is spread over TAPS x TAPS points of a grid, with the "exponential of a
semicircle" of Barnett, Magland and af Klinteberg (2019), and the grid's FFT is divided by that of this kernel.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.geometry import Geometry

ACROSS, DOWN, SHIFT, WEIGHT = range(4)
TAPS, BEFORE = 6, 2  # Along each axis, and how many of them lie before the grid point below a term.
PLACES = 64  # The kernel is tabulated for this many places between two grid points, and is linear between those.
BITS = 32  # Positions on the grid are fixed-point numbers, so that all back ends round them alike.
_OVERSAMPLING = 1.25
_SHARPNESS = 0.97 * math.pi * (1 - 1 / (2 * _OVERSAMPLING)) * TAPS  # The paper's beta.
_SMALLEST_GRID = 32
_CLEARANCE = 16  # Cells between the detector and the next period of the image's shadow.


class FourierRays(NamedTuple):
    """The table of rays for the Fourier operators.

    Attributes:
        table: float64, (views, 4), always on the CPU. ACROSS, DOWN and SHIFT are in cycles for each step of k.
        gains: float64, (1 or views, length / 2 + 1), always on the CPU: a filter that is applied on the way.
        size: The pixels along each side of the image.
        cells: The cells in a view.
        length: That of a view's FFT. It is even.
    """

    table: Tensor
    gains: Tensor
    size: int
    cells: int
    length: int

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return False

    @property
    def image_shape(self) -> tuple[int, int]:
        """(N, N)."""
        return self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, cells)."""
        return self.table.shape[0], self.cells


def fourier_rays(
    geometry: Geometry, length: int | None = None, weights: Tensor | None = None, padding: int = 0
) -> FourierRays:
    """Tabulate the rays for line integrals, or for an FBP whose views stand for arcs of `weights` radians.

    The views will have `padding` more cells before their first.
    """
    size, cells, ratio = geometry.image_size, geometry.detectors, geometry.pixel_size / geometry.detector_spacing
    if length is None:
        reach = size * ratio / math.sqrt(2) + max(geometry.axis, cells - 1 - geometry.axis)
        length = 2 * scipy.fft.next_fast_len(math.ceil(max(reach + _CLEARANCE, cells) / 2), real=True)
    angles, off_centre = torch.tensor(geometry.angles, dtype=torch.float64), size // 2 - (size - 1) / 2
    across, down = ratio * angles.cos() / length, -ratio * angles.sin() / length
    shift = (geometry.axis + padding) / length + off_centre * (across + down)
    weights = torch.full_like(angles, geometry.pixel_size**2) if weights is None else weights
    table = torch.stack([across, down, shift, weights / geometry.detector_spacing], dim=1)
    return FourierRays(table, torch.ones(1, length // 2 + 1, dtype=torch.float64), size, cells, length)


def _kernel(distances: np.ndarray) -> np.ndarray:
    """Return the gridding kernel. It is shifted to end at zero, so that no weight jumps at a grid point."""
    return np.expm1(_SHARPNESS * np.sqrt(np.maximum(1 - (2 * distances / TAPS) ** 2, 0))) / np.expm1(_SHARPNESS)


WEIGHTS = _kernel(np.arange(TAPS) - BEFORE - np.arange(PLACES + 1)[:, None] / PLACES)  # (PLACES + 1, TAPS)


class Grid(NamedTuple):
    """The side of the grid, and for each row or column of the image the inverse of the kernel's transform."""

    side: int
    correction: np.ndarray


@lru_cache(maxsize=8)
def grid_for(size: int) -> Grid:
    """Return the grid of an image."""
    side = 2 * scipy.fft.next_fast_len(math.ceil(max(_OVERSAMPLING * size, _SMALLEST_GRID) / 2), real=True)
    distances = np.arange(-TAPS * PLACES // 2, TAPS * PLACES // 2) / PLACES
    frequencies = (np.arange(size) - size // 2) / side
    transform = np.cos(2 * np.pi * frequencies[:, None] * distances) @ _kernel(distances) / PLACES
    return Grid(side, 1 / (transform * np.sinc(frequencies / PLACES) ** 2))


def steps_on_grid(table: Tensor, side: int, length: int) -> Tensor:
    """Return int64 (views, 3): the steps across and down in fixed point, and the number of frequencies that count."""
    steps = table[:, :2]
    counts = (0.5 / steps.abs().amax(1) + 1e-9).floor().clamp(max=length // 2) + 1
    return torch.cat([(steps * (side * 2.0**BITS)).round(), counts[:, None]], dim=1).long()
