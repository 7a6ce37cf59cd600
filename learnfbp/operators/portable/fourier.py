"""The Fourier operators in plain torch operations, for other devices than the CPU and for exported programs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.operators.fourier import (
    BEFORE,
    BITS,
    PLACES,
    SHIFT,
    TAPS,
    WEIGHT,
    WEIGHTS,
    FourierRays,
    grid_for,
    steps_on_grid,
)

_CHUNK = 2**25  # Terms times taps in one step. It bounds the memory, though a step never has less than one view.
_MOST_EXPORTED_STEPS = 16  # The graph has a copy of the code for each step.


class _Terms(NamedTuple):
    """The terms of some views.

    Attributes:
        views: Which.
        factors: Complex (views, F): the gain, the weight and the phase of each.
        points: (views * F * TAPS^2,): the grid points that each reaches, in the flattened grid.
        weights: (views, F, TAPS^2, 1): on those points.
    """

    views: slice
    factors: Tensor
    points: Tensor
    weights: Tensor


def _terms(rays: FourierRays, side: int, like: Tensor) -> Iterator[_Terms]:
    count, device = rays.table.shape[0], like.device
    frequencies, steps = torch.arange(rays.length // 2 + 1), steps_on_grid(rays.table, side, rays.length)
    kernel, taps = torch.tensor(WEIGHTS).to(like), torch.arange(TAPS, device=device) - BEFORE
    if torch.compiler.is_exporting():
        chunk = math.ceil(count / _MOST_EXPORTED_STEPS)
    else:
        chunk = max(1, _CHUNK // (len(like) * len(frequencies) * TAPS**2))
    # Phases are worked out in float64 on the CPU, since some devices have only float32.
    gains = rays.gains * rays.table[:, WEIGHT, None] * (frequencies < steps[:, 2:])
    phases = 2 * math.pi * rays.table[:, SHIFT, None] * frequencies
    all_factors = torch.complex((gains * phases.cos()).to(like), (gains * phases.sin()).to(like))
    steps, frequencies = steps[:, :2].T.to(device), torch.arange(len(frequencies), device=device)
    for start in range(0, count, chunk):
        views = slice(start, start + chunk)
        factors, positions = all_factors[views], steps[:, views, None] * frequencies
        places = positions % 2**BITS * PLACES
        lower, share = kernel[places // 2**BITS], (places % 2**BITS).to(like.dtype)[..., None] / 2**BITS
        across, down = lower + (kernel[places // 2**BITS + 1] - lower) * share
        columns, rows = (positions[..., None] // 2**BITS + taps) % side
        points = (rows[..., :, None] * side + columns[..., None, :]).flatten()
        yield _Terms(views, factors, points, (down[..., :, None] * across[..., None, :]).flatten(-2)[..., None])


def _grid_like(size: int, like: Tensor) -> tuple[int, Tensor]:
    side, correction = grid_for(size)
    factors = torch.tensor(correction).to(like)
    return side, factors[:, None] * factors


def back_project(sinograms: Tensor, rays: FourierRays) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    size, length = rays.size, rays.length
    side, correction = _grid_like(size, sinograms)
    # An inverse real FFT counts the frequencies at the ends once, and the others twice.
    halves = (1 + (torch.arange(length // 2 + 1) % (length // 2) > 0)).to(sinograms) / length
    grid = sinograms.new_zeros(sinograms.shape[0], side * side, 2)
    for views, factors, points, weights in _terms(rays, side, sinograms):
        terms = torch.view_as_real(torch.fft.rfft(sinograms[:, views], length) * (factors * halves))
        grid.index_add_(1, points, (terms[..., None, :] * weights).flatten(1, 3))
    images = torch.fft.ifft2(torch.view_as_complex(grid).unflatten(1, (side, side)), norm="forward").real
    return images.roll((size // 2, size // 2), (1, 2))[:, :size, :size] * correction


def project(images: Tensor, rays: FourierRays) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    size = rays.size
    side, correction = _grid_like(size, images)
    padded = torch.nn.functional.pad(images * correction, (0, side - size, 0, side - size))
    grid = torch.view_as_real(torch.fft.fft2(padded.roll((-(size // 2), -(size // 2)), (1, 2)))).flatten(1, 2)
    parts = []
    for _, factors, points, weights in _terms(rays, side, images):
        terms = torch.view_as_complex((grid[:, points].unflatten(1, weights.shape[:3]) * weights).sum(3))
        parts.append(torch.fft.irfft(terms * factors.conj(), rays.length)[..., : rays.cells])
    return torch.cat(parts, dim=1)
