"""A window in two frequencies: along the cells, and across the slices.

Its rows are samples from 0 to half a cycle a slice. Between them it is the sum of cosines through them, so n + 1 rows
make a kernel that reaches n slices to each side. Beyond its first and its last slice, a volume is mirrored.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.estimation import check_finite, power, view_spectra
from learnfbp.fbp_plans import FBPPlan, make_plan
from learnfbp.filters.closed_forms import noise_share, sharpening, streak_window
from learnfbp.filters.value import Filter
from learnfbp.geometry import Geometry
from learnfbp.operators import check_tensor
from learnfbp.system.checks import InputError, one_of
from learnfbp.system.precision import product
from learnfbp.system.progress import track

WINDOW_ROWS = 9  # Of a window that is learned or computed here.
_RIDGE = 1e-9  # Relative regularisation. It keeps the window at one where the volumes have no power.


def _to_kernel(rows: int) -> Tensor:
    """Return the matrix from a window's rows to its kernel, at the distances 0, 1, 2 and so on."""
    matrix = torch.fft.irfft(torch.eye(rows, dtype=torch.float64), dim=0)[:rows]
    matrix[-1] /= 2  # Both sides share the furthest tap.
    return matrix


def _interpolation(rows: int, frequencies: Tensor) -> Tensor:
    """Return the matrix from a window's rows to its values at some frequencies, in cycles per slice."""
    distances = torch.arange(1 - rows, rows)
    return torch.cos(2 * math.pi * frequencies[:, None] * distances) @ _to_kernel(rows)[distances.abs()]


def mirrored(numbers: np.ndarray, count: int) -> np.ndarray:
    """Return the slice that stands in for each number, in a volume of `count` slices.

    Example:
        >>> mirrored(np.arange(-2, 5), 3).tolist()
        [1, 0, 0, 1, 2, 2, 1]
    """
    folded = numbers % (2 * count)
    return np.minimum(folded, 2 * count - 1 - folded)


def kernel_across(window: Tensor) -> Tensor:
    """Turn a window's rows into its weights for the slices at the distances 0, 1, 2 and so on."""
    return product(_to_kernel(len(window)).to(window), window)


def filtered_across(values: Tensor, window: Tensor, rows: range | None = None) -> Tensor:
    """Apply a window across the slices of (..., slices, views, F), which are mirrored at their ends. Return `rows`."""
    count, reach = values.shape[-3], len(window) - 1
    rows = range(count) if rows is None else rows
    sources = torch.from_numpy(mirrored(np.arange(rows.start - reach, rows.stop + reach), count))
    around = values.index_select(-3, sources.to(values.device))
    kernel = kernel_across(window.to(values.real))
    total = around.narrow(-3, reach, len(rows)) * kernel[0]
    for distance in range(1, len(kernel)):
        below, above = (around.narrow(-3, reach + shift, len(rows)) for shift in (distance, -distance))
        total = total + (below + above) * kernel[distance]
    return total


def _wave_power(volume: Tensor, length: int) -> Tensor:
    """Return (waves, F): the power in each cosine wave across the slices, as a mean over the views."""
    waves = torch.from_numpy(scipy.fft.dct(volume.detach().cpu().double().numpy(), axis=0, norm="ortho"))
    return torch.stack([power(view_spectra(wave, length)).mean(0) for wave in waves])


class WaveSums(NamedTuple):
    """The normal equations of the best window across slices. The terms of several volumes add up.

    Attributes:
        terms: (2, F, rows, rows): the sums of P c c^T and of N c c^T over the cosine waves across the slices. P and
            N are a wave's signal and noise power, and c interpolates the window's rows at the wave's frequency.
    """

    terms: Tensor

    @classmethod
    def of(cls, clean: Tensor, noisy: Tensor, plan: FBPPlan) -> "WaveSums":
        """Measure one volume."""
        powers = torch.stack([_wave_power(clean, plan.length), _wave_power(noisy - clean, plan.length)])
        values = _interpolation(WINDOW_ROWS, torch.arange(len(clean), dtype=torch.float64) / (2 * len(clean)))
        return cls(torch.einsum("pwf,wa,wb->pfab", powers, values, values))

    def without_noise(self) -> "WaveSums":
        """Return the sums of the same volumes, had they no noise."""
        return WaveSums(torch.stack([self.terms[0], torch.zeros_like(self.terms[1])]))

    def solved(self, wanted: Tensor, signal_weight: Tensor, noise_weight: Tensor, start: float) -> Tensor:
        """Solve (signal_weight P + noise_weight N) w = `wanted`. Where both sums vanish, w is `start`."""
        normal = self.terms[0] * signal_weight[:, None, None] + self.terms[1] * noise_weight[:, None, None]
        ridge = _RIDGE * normal.diagonal(dim1=1, dim2=2).sum(1, keepdim=True).clamp(min=1e-290)
        return torch.linalg.solve(normal + ridge[..., None] * torch.eye(WINDOW_ROWS), wanted.T + start * ridge).T

    def window(self, plan: FBPPlan, over_image: bool) -> Tensor:
        """Return the window (rows, F) with the least error over the image, or over the whole plane."""
        wanted, ones = self.terms[0].sum(-1).T, torch.ones_like(plan.frequencies)  # The entries of c sum to one.
        if not over_image:
            return self.solved(wanted, ones, ones, 1.0)
        return self.solved(wanted, 1 / streak_window(plan, 0), noise_share(plan, 0), 1.0) * sharpening(plan)


def volume_filter(
    volumes: Iterable[tuple[Tensor, Tensor]], geometry: Geometry, interpolation: str = "linear", over: str = "image"
) -> Filter:
    """Return the window across slices that has the least expected error on a set of volumes.

    On a mirrored volume, the filter is diagonal in cosine waves across the slices. Each has the error of one slice:
    (1 - W)^2 P + W^2 N, as in Theorem 4.4 of Beckmann and Nickel. The sum is quadratic in the window's rows, and is
    solved at each frequency along the cells. docs/methods.md has the formula.

    Args:
        volumes: Pairs of clean and noisy sinograms (slices, views, cells), of any heights. They are read one by one.
        geometry: The rays.
        interpolation: As for `FBP`.
        over: Where the error counts: in the `image`, or in the whole `plane` as in the papers.

    Returns:
        A filter with 9 rows, for `FBP(geometry, filter, across_slices=True)`.
    """
    plan, is_finite = make_plan(geometry, interpolation), one_of("over", over, ("image", "plane")) == "image"
    terms = torch.zeros(2, len(plan.frequencies), WINDOW_ROWS, WINDOW_ROWS, dtype=torch.float64)
    for clean, noisy in track(volumes, "Summing spectra"):
        check_tensor(noisy, geometry.plane.sinogram_shape, "sinogram")
        if noisy.ndim != 3 or clean.shape != noisy.shape or not len(noisy):
            raise InputError("Give pairs of clean and noisy sinograms, both with the shape (slices, views, cells).")
        check_finite(noisy - clean)
        terms += WaveSums.of(clean, noisy, plan).terms
    if not terms.any():
        raise InputError("The volumes are empty, or there are none. Pass at least one pair that shows an object.")
    return Filter(WaveSums(terms).window(plan, is_finite), geometry.axis_spacing, across_slices=True)
